"""The keys of a config. They mirror the arguments of the Python interface."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from torchproxy.cli.yaml_file import parse_yaml, read_text, validate, without_values
from torchproxy.counterfactuals.base import Counterfactual
from torchproxy.counterfactuals.elasticities import Elasticities, PriceDiversion
from torchproxy.counterfactuals.parameter import Parameter
from torchproxy.counterfactuals.pricing import EquilibriumPrices, Markups, WelfareChange
from torchproxy.counterfactuals.revenue import Revenue
from torchproxy.counterfactuals.shares import Shares as SharesCounterfactual
from torchproxy.counterfactuals.substitution import Diversion, SecondChoice
from torchproxy.counterfactuals.welfare import Surplus, SurplusChange, WillingnessToPay
from torchproxy.data.io.reader import File, Source
from torchproxy.datasets.tables import named_table
from torchproxy.errors import InputError, require_count, require_one_of
from torchproxy.estimation.markets.settings import GMM
from torchproxy.evaluation.decisions import Delist, Launch, Question, Reprice
from torchproxy.models.integration.rules import Integration
from torchproxy.proxies.locate import DEFAULT_ENCODER, DEFAULT_IMAGE_ENCODER
from torchproxy.training.settings import Tuning

LISTED = "products"
"""As ``proxies.texts``, it stands for the texts of the section ``products``."""

Panel = Annotated[
    str | Literal[False] | None, pydantic.BeforeValidator(lambda text: text not in ("false", "False") and text)
]
"""A column, or ``false`` to say that nobody chooses twice."""

COUNTERFACTUALS: dict[str, type[Counterfactual]] = {
    "second_choice": SecondChoice,
    "diversion": Diversion,
    "price_diversion": PriceDiversion,
    "elasticities": Elasticities,
    "shares": SharesCounterfactual,
    "surplus": Surplus,
    "surplus_change": SurplusChange,
    "willingness_to_pay": WillingnessToPay,
    "parameter": Parameter,
    "revenue": Revenue,
    "markups": Markups,
    "equilibrium_prices": EquilibriumPrices,
    "welfare_change": WelfareChange,
}


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def source(self, path: str, folder: Path) -> Source:
        if path.startswith("dataset:"):
            return named_table(path.removeprefix("dataset:"))
        return File(folder / Path(path).expanduser(), self.encoding, self.separator, self.decimal, self.sheet)


@dataclass(frozen=True, kw_only=True)
class SecondChoices(FileOptions):
    table: str
    first: str = "first"
    second: str = "second"
    count: str | None = None


@dataclass(frozen=True, kw_only=True)
class Choices(FileOptions):
    choices: str
    id: str = "choice_id"
    product: str | None = "product_id"
    choice: str = "choice"
    outside_option: bool = False
    available: str | None = None
    market: str | list[str] | None = None
    panel: Panel = None
    cluster: str | None = None
    weight: str | None = None
    rank: str | None = None
    frequency: str | None = None
    products: list[str] | None = None
    pattern: str = "{variable}_{product}"
    exclude: dict[str, list[str] | str] | None = None
    as_given: list[str] = field(default_factory=list)
    second_choices: SecondChoices | None = None


@dataclass(frozen=True, kw_only=True)
class Purchases(FileOptions):
    purchases: str
    offers: str | None = None
    offers_sheet: str | None = None
    product: str = "product_id"
    on: str | list[str] = field(default_factory=list)
    outside_option: bool = False
    id: str | None = None
    available: str | None = None
    market: str | list[str] | None = None
    panel: Panel = None
    cluster: str | None = None
    weight: str | None = None
    date: str | list[str] | None = None
    period: str | None = None
    quantity: str | None = None
    price: str | None = None
    amount: str | None = None
    order: str | None = None
    frequency: str | None = None
    exclude: dict[str, list[str] | str] | None = None
    as_given: list[str] = field(default_factory=list)
    second_choices: SecondChoices | None = None


@dataclass(frozen=True, kw_only=True)
class Products(FileOptions):
    """A product's text is its ``name`` and then its ``text``. ``group`` fills a variant's blanks from its product."""

    table: str
    id: str = "product_id"
    name: list[str] = field(default_factory=list)
    text: list[str] = field(default_factory=list)
    cost: str | None = None
    group: str | None = None


@dataclass(frozen=True, kw_only=True)
class Microdata(FileOptions):
    table: str
    moments: list[tuple[str, str]]
    market: str | list[str] = "market_ids"
    choice: str = "product_ids"
    covers: str | list[str] = "everyone"
    second: str | None = None
    pooled: bool = False


@dataclass(frozen=True, kw_only=True)
class Differentiation:
    columns: list[str]
    version: str = "local"
    price: str = "prices"


@dataclass(frozen=True, kw_only=True)
class Shares(FileOptions):
    shares: str
    market: str | list[str] = "market_ids"
    product: str | None = "product_ids"
    share: str = "shares"
    firm: str | None = None
    instruments: list[str] | None = None
    supply_instruments: list[str] | None = None
    agents: str | None = None
    agents_sheet: str | None = None
    cluster: str | None = None
    size: str | None = None
    as_given: list[str] = field(default_factory=list)
    micro: Microdata | None = None
    differentiation_instruments: Differentiation | None = None


@dataclass(frozen=True, kw_only=True)
class Proxies(FileOptions):
    table: str | None = None
    texts: str | None = None
    id: str = "product_id"
    columns: list[str] | None = None
    rank: int | None = None
    encoder: str = DEFAULT_ENCODER
    revision: str | None = None
    prompt: str | None = None
    images: str | None = None
    image_columns: list[str] | None = None
    image_encoder: str = DEFAULT_IMAGE_ENCODER
    image_revision: str | None = None
    attributes: str | None = None
    attribute_columns: list[str] | None = None
    bag_of_words: str | None = None
    max_length: int | None = None
    long_texts: str = "split"
    trust_remote_code: bool = False
    finetune: bool | None = None
    tuning: Tuning | None = None
    checkpoints: str | None = None
    free: bool = False

    def __post_init__(self) -> None:
        if (self.table is not None) + bool(self.sources) + self.free != 1:
            raise InputError("give either table, or any of texts, images and attributes, or free: true.")
        if self.free and self.finetune is False:
            raise InputError("free proxies are learned from the choices, so finetune cannot be false.")
        needs = {"image_columns": "images", "image_revision": "images", "attribute_columns": "attributes"}
        needs |= {"revision": "texts", "prompt": "texts"} | ({} if self.table else {"columns": "texts"})
        for key, source in needs.items():
            if getattr(self, key) is not None and source not in self.sources:
                raise InputError(f"{key} goes with {source}, which is not given.")
        if self.finetune is False and self.tuning is not None:
            raise InputError("tuning is given, but finetune is false.")

    @property
    def sources(self) -> list[str]:
        return [name for name in ("texts", "images", "attributes") if getattr(self, name) is not None]

    @property
    def tuned(self) -> bool:
        has_encoder = self.images is not None or (self.texts is not None and self.bag_of_words is None)
        usual = self.tuning is not None or has_encoder or self.free
        return usual if self.finetune is None else self.finetune


@dataclass(frozen=True, kw_only=True)
class _Model:
    variables: list[str] = field(default_factory=list)
    random: list[str] = field(default_factory=list)
    rank: int | None = None
    covariance: str = "diagonal"
    random_covariance: str | None = None
    attributes: list[str] = field(default_factory=list)
    demographics: list[str] = field(default_factory=list)
    interactions: list[tuple[str, str]] = field(default_factory=list)
    lognormal: dict[str, str] | None = None
    effects: list[str] = field(default_factory=lambda: ["product"])
    fixed: dict[str, float] | None = None
    nests: str | dict[str, str] | None = None
    rho: str = "common"
    integration: Integration | None = None
    start: dict[str, float] | None = None
    starts: int | None = None


@dataclass(frozen=True, kw_only=True)
class ChoiceModel(_Model):
    product_specific: list[str] = field(default_factory=list)
    method: str | None = None
    effect_penalty: float | None = None


@dataclass(frozen=True, kw_only=True)
class MarketModel(_Model):
    variables: list[str] = field(default_factory=lambda: ["prices"])
    endogenous: list[str] | None = None
    costs: list[str] | None = None
    log_costs: bool = False
    cost_effects: list[str] | None = None
    cost_floor: float | None = None
    gmm: GMM | None = None


@dataclass(frozen=True, kw_only=True)
class Comparison:
    proxies: dict[str, Proxies]
    ranks: list[int] | None = None


@dataclass(frozen=True, kw_only=True)
class _Sections:
    data: dict[str, Any]
    proxies: Proxies | None = None
    model: dict[str, Any] = field(default_factory=dict)
    counterfactuals: list[Any] | None = None
    substitutes: int | None = None
    observed: SecondChoices | None = None
    compare: Comparison | None = None
    products: Products | None = None
    questions: list[Any] | None = None
    recentre: bool = True
    keep_ids: bool = False


@dataclass(frozen=True)
class Config:
    """A checked config. Its paths are relative to ``folder``.

    ``text`` is what the user wrote, for the report. It lacks the values under ``exclude``, which may be people's ids.
    """

    folder: Path
    text: str
    data: Choices | Purchases | Shares
    proxies: Proxies | None
    model: ChoiceModel | MarketModel
    counterfactuals: dict[str, Counterfactual]
    substitutes: int | None
    observed: SecondChoices | None
    compare: Comparison | None
    products: Products | None = None
    questions: list[Question] = field(default_factory=list)
    recentre: bool = True
    keep_ids: bool = False


def read_config(path: Path) -> Config:
    text = read_text(path)
    if not isinstance(raw := parse_yaml(text, path.name), dict):
        raise InputError(f"{path.name} must have the sections data, proxies, model and counterfactuals.")
    sections = validate(_Sections, raw, "")
    by_market = "choices" not in sections.data and bool(
        {"shares", "share", "instruments", "agents"} & set(sections.data)
    )
    kind: Any = Purchases if {"purchases", "offers"} & set(sections.data) else Shares if by_market else Choices
    entries = sections.counterfactuals
    if sections.substitutes is not None:
        require_count("substitutes", sections.substitutes)
    elif entries is None and sections.questions is None:
        entries = ["second_choice"]
    return Config(
        folder=path.parent,
        text=text if sections.keep_ids else without_values(text, "data", "exclude"),
        data=validate(kind, sections.data, "data"),
        proxies=sections.proxies,
        model=validate(MarketModel, sections.model, "model")
        if by_market
        else validate(ChoiceModel, sections.model, "model"),
        counterfactuals={} if entries is None else read_counterfactuals(entries),
        substitutes=sections.substitutes,
        observed=sections.observed,
        compare=sections.compare,
        products=sections.products,
        questions=[read_question(entry) for entry in sections.questions or ()],
        recentre=sections.recentre,
        keep_ids=sections.keep_ids,
    )


def read_question(entry: Any) -> Question:
    if not isinstance(entry, dict) or len(entry) != 1:
        raise InputError(f"A question is delist, reprice or launch, with what it is about, unlike {entry!r}.")
    ((name, about),) = entry.items()
    require_one_of("A question", name, ("delist", "reprice", "launch"))
    if name == "delist":
        return validate(Delist, {"products": [about] if isinstance(about, str) else about}, "questions.delist")
    return (
        validate(Reprice, {"prices": about}, "questions.reprice")
        if name == "reprice"
        else validate(Launch, about, "questions.launch")
    )


def read_counterfactuals(entries: list[Any]) -> dict[str, Counterfactual]:
    """Each entry is a name, or a name with its arguments. A repeated name gets a number."""
    found: dict[str, Counterfactual] = {}
    for entry in entries:
        if entry == {}:
            raise InputError("A counterfactual has a colon but no arguments after it. Remove the colon.")
        if not isinstance(entry, str) and not (isinstance(entry, dict) and len(entry) == 1):
            raise InputError(f"A counterfactual is a name, or one name with its arguments, unlike {entry!r}.")
        name, arguments = (entry, {}) if isinstance(entry, str) else next(iter(entry.items()))
        require_one_of("A counterfactual", name, tuple(COUNTERFACTUALS))
        if isinstance(arguments, dict) and isinstance(arguments.get("market"), list):  # Named by several columns.
            arguments = arguments | {"market": tuple(arguments["market"])}
        earlier = sum(type(each) is COUNTERFACTUALS[name] for each in found.values())
        found[f"{name}_{earlier + 1}" if earlier else name] = validate(
            COUNTERFACTUALS[name], arguments, f"counterfactuals.{name}"
        )
    if not found:
        raise InputError("The config lists no counterfactuals.")
    return found


def arguments(section: Any, *leave_out: str) -> dict[str, Any]:
    """A section's keys as keyword arguments."""
    skipped = {*leave_out, *(each.name for each in dataclasses.fields(FileOptions))}
    return {each.name: getattr(section, each.name) for each in dataclasses.fields(section) if each.name not in skipped}
