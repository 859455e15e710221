"""Carry out a config with the five verbs."""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchproxy.cli.config import Choices, Config, MarketModel, Proxies, Purchases, SecondChoices, Shares, arguments
from torchproxy.cli.products import ProductList, read_product_list
from torchproxy.cli.sources import ProxySources
from torchproxy.counterfactuals.base import as_labelled
from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.names import Names
from torchproxy.counterfactuals.parameter import Parameter
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.choices.sales import leave_out_marked, read_lines
from torchproxy.data.choices.second_choices import read_second_choices, second_choice_matrix
from torchproxy.data.ids import id_index
from torchproxy.data.io.reader import read_table
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import IdentificationError, InputError, NumericalError, listing, require_one_of, warn
from torchproxy.estimation.fit import fit, keeps_cautions, problem
from torchproxy.estimation.given import assign
from torchproxy.estimation.markets.instruments import differentiation_instruments
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Fit
from torchproxy.estimation.storage.saving import stored_data
from torchproxy.evaluation.decisions import Delist, Launch, Reprice
from torchproxy.evaluation.shop import costs_of, find_product, require_price
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.markets.model import BLP
from torchproxy.models.system import System
from torchproxy.training.settings import Tuning
from torchproxy.training.solver import solver

DEFAULT_RANK = 2
_FITTING = ("method", "effect_penalty")


@dataclass(frozen=True)
class Job:
    config: Config

    @cached_property
    def data(self) -> ChoiceData | MarketData:
        section = self.config.data
        return self._shares(section) if isinstance(section, Shares) else self._choices(section)

    @cached_property
    def observed(self) -> pd.DataFrame | None:
        if self.config.observed is None:
            return None
        counts = self._counts(self.config.observed)
        second_choice_matrix(counts, self.data.products, self.data.outside_option)
        return counts

    @property
    def gmm(self) -> GMM | None:
        return self.config.model.gmm if isinstance(self.config.model, MarketModel) else None

    @property
    def fitting(self) -> dict[str, Any]:
        """The keys of the model's section that are arguments of ``fit`` for individual choices, if given."""
        return {name: setting for name in _FITTING if (setting := getattr(self.config.model, name, None)) is not None}

    def model(self, rank: int) -> MixedLogit | BLP:
        terms: dict[str, Any] = arguments(self.config.model, "rank", "gmm", "start", "starts", *_FITTING) | {
            "rank": rank
        }
        if isinstance(self.data, MarketData):
            return BLP(self.data.products, **terms).for_data(self.data)
        return MixedLogit(self.data.products, markets=self.data.markets, **terms).for_data(self.data)

    @keeps_cautions
    def fit(self, section: Proxies | None, rank: int | None = None) -> Fit:
        model = self.model(self.rank(section) if rank is None else rank)
        start = self.config.model.start
        if section is None or not section.tuned:
            proxies = None if section is None else self.frozen(section, model.rank)
            return fit(
                model, self.data, proxies, start=start, starts=self.config.model.starts, gmm=self.gmm, **self.fitting
            )
        from torchproxy.training.finetune import finetune

        if start is not None:
            raise InputError("model.start does not apply to fine-tuning. Remove it, or set finetune: false.")
        if given := [*self.fitting, *(["starts"] if self.config.model.starts is not None else [])]:
            raise InputError(f"With fine-tuning, set {listing(given)} in proxies.tuning, not in model.")
        inputs = (
            pd.DataFrame(self._placeholder(model), id_index(model.products)).add_prefix("taste")
            if section.free
            else self._inputs(section)
        )
        encoder = self.sources(section).encoder()
        saved = section.checkpoints
        checkpoints = None if saved is None else self.config.folder / Path(saved).expanduser()
        return finetune(model, self.data, encoder, inputs, section.tuning, checkpoints=checkpoints, gmm=self.gmm)

    def frozen(self, section: Proxies, rank: int) -> pd.DataFrame:
        """Proxies without tuning: the table as given, or principal components."""
        if section.table is None:
            return self.sources(section).components(rank)
        return self._inputs(section).iloc[:, : None if self.config.compare is None else rank]

    def check(self) -> None:
        """Every check that needs neither an encoder's weights nor a fit."""
        sections = [self.config.proxies, *(self.config.compare.proxies.values() if self.config.compare else ())]
        for section in sections:
            if section is not None:
                self.sources(section).check()
        model = self.model(self.rank(sections[0]))
        given = sections[0] is None or sections[0].table is not None
        proxies = (
            self._placeholder(model) if not given or self.config.compare else sections[0] and self._inputs(sections[0])
        )
        fitting = dict(self.fitting)
        section = sections[0]
        if section is not None and section.tuned and self.solver(section) == "gradient":
            fitting["effect_penalty"] = (section.tuning or Tuning()).sampled_effect_penalty
        elif fitting.get("method") == "exact":
            model.check_exact_size("This fit")
        # It makes the same checks, where the exact method begins with a fit.
        if isinstance(self.data, ChoiceData) and model.specification.nests is None:
            require_one_of("method", fitting.get("method", "auto"), ("auto", "exact", "autograd"))
            fitting["method"] = "autograd"
        parameter_map = problem(model, self.data, proxies, self.gmm, **fitting).parameter_map
        if self.config.model.start is not None and not torch.is_tensor(proxies):
            assign(model, parameter_map.all_names, self.config.model.start, required=())
        _ = self.counterfactual_sizes, self.observed
        self.check_questions()
        self.require_savable()

    def solver(self, section: Proxies) -> str:
        model = self.model(self.rank(section))
        return solver(model, self.data, section.tuning or Tuning(), self.gmm, has_text=bool(section.sources))

    def require_savable(self) -> None:
        """So that no fit is made that could not be kept."""
        if isinstance(self.data, ChoiceData):
            stored_data(self.model(self.rank(self.config.proxies)), self.data, None, self.config.keep_ids)

    @cached_property
    def product_list(self) -> ProductList | None:
        return None if self.config.products is None else read_product_list(self.config.products, self.config.folder)

    @property
    def costs(self) -> dict[Hashable, float] | None:
        listed = self.product_list
        return None if listed is None or listed.costs is None else costs_of(listed.costs, id_index(self.data.products))

    def check_questions(self) -> None:
        """So that a misspelt product or a missing cost stops the run before it starts."""
        _ = self.costs
        section = self.config.proxies
        for question in self.config.questions:
            if isinstance(question, Launch):
                self.model(self.rank(section)).specification.require_logit("Predicting a launch")
                if section is None or not section.tuned or section.sources != ["texts"] or section.bag_of_words:
                    raise InputError(
                        "A launch is placed by its text, so it needs proxies that are tuned from texts alone."
                    )
                continue
            for wanted in question.products if isinstance(question, Delist) else question.prices:
                find_product(wanted, self.data.products, self.descriptions() or {})
            if isinstance(question, Reprice):
                require_price(self.model(self.rank(section)))

    def descriptions(self) -> dict[Hashable, str] | None:
        """Each product's name, or else its text."""
        if self.product_list is not None and self.product_list.names:
            return self.product_list.names
        return None if self.config.proxies is None else self.sources(self.config.proxies).descriptions()

    @cached_property
    def counterfactual_sizes(self) -> dict[str, int]:
        """Call each on a few rows at arbitrary parameters, so that a misspelt name stops the run before it starts."""
        model = self.model(self.rank(self.config.proxies)).requires_grad_(False)
        system: System
        if isinstance(model, BLP) and isinstance(self.data, MarketData):
            system = model.system(self.data.batch(model), model.composite(self._placeholder(model)), 0).rows(slice(1))
        else:
            assert isinstance(model, MixedLogit) and isinstance(self.data, ChoiceData)
            batch = self.data.batch(model)
            rows = torch.from_numpy(np.sort(np.unique(batch.market, return_index=True)[1]))
            system = model.system(batch.rows(rows), self._placeholder(model))
        demand = Demand(system, Names({}, [], [], []))
        sizes = {}
        for name, each in self.config.counterfactuals.items():
            try:
                with contextlib.suppress(IdentificationError, NumericalError):
                    if not isinstance(each, Parameter):
                        function = each.prepare(lambda: iter([(demand, torch.ones(len(demand), dtype=torch.float64))]))
                        sizes[name] = len(as_labelled(function(demand), len(demand)).labels)
            except InputError as error:
                instead = " For each product's closest substitutes, give 'substitutes: 10' in its place."
                too_many = name == "second_choice" and "the limit is" in str(error)
                raise InputError(f"In the counterfactual {name}: {error}{instead * too_many}") from error
        return sizes

    def _placeholder(self, model: MixedLogit | BLP) -> torch.Tensor:
        return torch.from_numpy(np.random.default_rng(0).standard_normal((len(model.products), model.rank)))

    def rank(self, section: Proxies | None) -> int:
        given = {
            rank for rank in (None if section is None else section.rank, self.config.model.rank) if rank is not None
        }
        if len(given) > 1:
            raise InputError("proxies.rank and model.rank differ. Give one of them.")
        if given or section is None:
            return given.pop() if given else DEFAULT_RANK * (self.config.compare is not None)
        return DEFAULT_RANK if section.table is None else self._inputs(section).shape[1]

    def sources(self, section: Proxies) -> ProxySources:
        texts = None if self.product_list is None else self.product_list.texts
        return ProxySources(section, self.config.folder, self.data.products, texts)

    def _inputs(self, section: Proxies) -> Any:
        return self.sources(section).inputs()

    def _first_choices(self, section: Choices | Purchases) -> ChoiceData:
        folder = self.config.folder
        if isinstance(section, Purchases):
            of_offers = replace(section, sheet=section.offers_sheet)
            offers = None if section.offers is None else of_offers.source(section.offers, folder)
            keys = arguments(section, "purchases", "offers", "offers_sheet", "second_choices")
            return ChoiceData.from_purchases(section.source(section.purchases, folder), offers, **keys)
        source = section.source(section.choices, folder)
        if section.exclude:
            lines = read_lines(read_table(source, "the table of choices", [section.choice]), None, None, None)
            leave_out_marked(lines, section.exclude, section.panel or None)
            source = lines.table.take(np.flatnonzero(lines.kept))
            for note in lines.note():
                warn(note)
        shared = ("choices", "second_choices", "exclude")
        if section.products is None:
            return ChoiceData.from_long(
                source, product=section.product or None, **arguments(section, *shared, "product", "products", "pattern")
            )
        for key in ("rank", "frequency"):
            if getattr(section, key) is not None:
                raise InputError(f"data.{key} needs a long table, with a row for each product in each choice.")
        return ChoiceData.from_wide(source, **arguments(section, *shared, "product", "rank", "frequency"))

    def _choices(self, section: Choices | Purchases) -> ChoiceData:
        data = self._first_choices(section)
        if (second := section.second_choices) is None:
            return data
        table = read_table(second.source(second.table, self.config.folder), "the second choices", [second.second])
        if section.id is None or section.id not in table:
            return data.with_second_choices(self._counts(second))
        table.frame = table.frame.assign(second=table.shown(second.second).to_numpy())
        return data.with_second_choices(table)

    def _shares(self, section: Shares) -> MarketData:
        folder = self.config.folder
        extra = ("shares", "agents", "agents_sheet", "micro", "differentiation_instruments")
        people = section if section.agents_sheet is None else replace(section, sheet=section.agents_sheet)
        agents = None if section.agents is None else people.source(section.agents, folder)
        data = MarketData.from_long(section.source(section.shares, folder), agents=agents, **arguments(section, *extra))
        if section.differentiation_instruments is not None:
            data = data.with_instruments(
                differentiation_instruments(data, **arguments(section.differentiation_instruments))
            )
        if (micro := section.micro) is not None:
            data = data.with_micro(micro.source(micro.table, folder), **arguments(micro, "table"))
        return data

    def _counts(self, section: SecondChoices) -> pd.DataFrame:
        return read_second_choices(
            section.source(section.table, self.config.folder), section.first, section.second, section.count
        )
