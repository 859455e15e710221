"""Carry out a config with the five verbs."""

import contextlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchproxy.cli.config import Choices, Config, MarketModel, Proxies, SecondChoices, Shares, arguments
from torchproxy.cli.sources import ProxySources
from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.names import Names
from torchproxy.counterfactuals.parameter import Parameter
from torchproxy.data.choices import ChoiceData
from torchproxy.data.markets import MarketData
from torchproxy.data.reader import read_table
from torchproxy.data.second_choices import read_second_choices, second_choice_matrix
from torchproxy.errors import IdentificationError, InputError, NumericalError, listing
from torchproxy.estimation.fit import fit, problem
from torchproxy.estimation.given import assign
from torchproxy.estimation.markets.instruments import differentiation_instruments
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Fit
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.markets.model import BLP
from torchproxy.models.system import System
from torchproxy.training.method import is_sampled
from torchproxy.training.settings import Tuning

DEFAULT_RANK = 2
_FITTING = ("method", "effect_penalty")


@dataclass(frozen=True)
class Job:
    config: Config

    @cached_property
    def data(self) -> ChoiceData | MarketData:
        section = self.config.data
        return self._choices(section) if isinstance(section, Choices) else self._shares(section)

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
        return {name: own for name in _FITTING if (own := getattr(self.config.model, name, None)) is not None}

    def model(self, rank: int) -> MixedLogit | BLP:
        terms: dict[str, Any] = arguments(self.config.model, "rank", "gmm", "start", "starts", *_FITTING) | {
            "rank": rank
        }
        if isinstance(self.data, MarketData):
            return BLP(self.data.products, **terms).for_data(self.data)
        return MixedLogit(self.data.products, markets=self.data.markets, **terms).for_data(self.data)

    def fit(self, section: Proxies | None, rank: int | None = None) -> Fit:
        model, start = self.model(self._rank(section) if rank is None else rank), self.config.model.start
        if section is None or not section.tuned:
            proxies = None if section is None else self.frozen(section, model.rank)
            return fit(
                model, self.data, proxies, start=start, starts=self.config.model.starts, gmm=self.gmm, **self.fitting
            )
        from torchproxy.training.finetune import finetune

        if start is not None:
            raise InputError("model.start does not apply to fine-tuning. Remove it, or set finetune: false.")
        if given := [*self.fitting, *["starts"] * (self.config.model.starts is not None)]:
            raise InputError(f"With fine-tuning, set {listing(given)} in proxies.tuning, not in model.")
        inputs, encoder = self._inputs(section), self._sources(section).encoder()
        saved = section.checkpoints
        checkpoints = None if saved is None else self.config.folder / Path(saved).expanduser()
        return finetune(model, self.data, encoder, inputs, section.tuning, checkpoints=checkpoints, gmm=self.gmm)

    def frozen(self, section: Proxies, rank: int) -> pd.DataFrame:
        """Proxies without tuning: the table as given, or principal components."""
        if section.table is None:
            return self._sources(section).components(rank)
        return self._inputs(section).iloc[:, : None if self.config.compare is None else rank]

    def check(self) -> None:
        """Every check that needs neither an encoder's weights nor a fit."""
        sections = [self.config.proxies, *(self.config.compare.proxies.values() if self.config.compare else ())]
        for section in sections:
            if section is not None:
                self._sources(section).check()
        model, given = self.model(self._rank(sections[0])), sections[0] is None or sections[0].table is not None
        proxies = (
            self._placeholder(model) if not given or self.config.compare else sections[0] and self._inputs(sections[0])
        )
        fitting, section = self.fitting, sections[0]
        if section is not None and section.tuned and is_sampled(model, self.data, section.tuning or Tuning(), self.gmm):
            fitting = {"effect_penalty": (section.tuning or Tuning()).sampled_effect_penalty, "method": "autograd"}
        layout = problem(model, self.data, proxies, self.gmm, **fitting).layout
        if self.config.model.start is not None and not torch.is_tensor(proxies):
            assign(model, layout.all_names, self.config.model.start, required=())
        self.check_counterfactuals()
        _ = self.observed

    def check_counterfactuals(self) -> None:
        """Call each on a few rows at arbitrary parameters, so that a misspelt name stops the run before it starts."""
        model = self.model(self._rank(self.config.proxies)).requires_grad_(False)
        system: System
        if isinstance(model, BLP) and isinstance(self.data, MarketData):
            system = model.system(self.data.batch(model), model.composite(self._placeholder(model)), 0).rows(slice(1))
        else:
            assert isinstance(model, MixedLogit) and isinstance(self.data, ChoiceData)
            batch = self.data.batch(model)
            rows = torch.from_numpy(np.sort(np.unique(batch.market, return_index=True)[1]))
            system = model.system(batch.rows(rows), self._placeholder(model))
        demand = Demand(system, Names({}, [], [], []))
        for name, each in self.config.counterfactuals.items():
            try:
                with contextlib.suppress(IdentificationError, NumericalError):
                    if not isinstance(each, Parameter):
                        each.prepare(lambda: iter([(demand, torch.ones(len(demand), dtype=torch.float64))]))(demand)
            except InputError as error:
                raise InputError(f"In the counterfactual {name}: {error}") from error

    def _placeholder(self, model: MixedLogit | BLP) -> torch.Tensor:
        return torch.from_numpy(np.random.default_rng(0).standard_normal((len(model.products), model.rank)))

    def _rank(self, section: Proxies | None) -> int:
        given = {
            rank for rank in (None if section is None else section.rank, self.config.model.rank) if rank is not None
        }
        if len(given) > 1:
            raise InputError("proxies.rank and model.rank differ. Give one of them.")
        if given or section is None:
            return given.pop() if given else DEFAULT_RANK * (self.config.compare is not None)
        return DEFAULT_RANK if section.table is None else self._inputs(section).shape[1]

    def _sources(self, section: Proxies) -> ProxySources:
        return ProxySources(section, self.config.folder, self.data.products)

    def _inputs(self, section: Proxies) -> Any:
        return self._sources(section).inputs()

    def _choices(self, section: Choices) -> ChoiceData:
        source, shared = section.source(section.choices, self.config.folder), ("choices", "second_choices")
        if section.products is None:
            data = ChoiceData.from_long(source, **arguments(section, *shared, "products", "pattern"))
        elif section.rank is not None:
            raise InputError("data.rank needs a long table, with a row for each product in each choice.")
        else:
            data = ChoiceData.from_wide(source, **arguments(section, *shared, "product", "rank"))
        if (second := section.second_choices) is None:
            return data
        table = read_table(second.source(second.table, self.config.folder), "the second choices", [second.second])
        if section.id not in table:
            return data.with_second_choices(self._counts(second))
        table.frame = table.frame.rename(columns={table.columns[table.position(second.second)]: "second"})
        return data.with_second_choices(table)

    def _shares(self, section: Shares) -> MarketData:
        folder, extra = self.config.folder, ("shares", "agents", "micro", "differentiation_instruments")
        agents = None if section.agents is None else section.source(section.agents, folder)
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
