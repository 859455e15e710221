"""Carry out a config with the five verbs."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from torchproxy.cli.config import Config, Proxies, SecondChoices, arguments
from torchproxy.data.choices import ChoiceData
from torchproxy.data.products import align_proxies, align_texts, read_products, read_texts
from torchproxy.data.reader import read_table
from torchproxy.data.second_choices import read_second_choices, second_choice_matrix
from torchproxy.errors import InputError
from torchproxy.estimation.fit import Fit
from torchproxy.estimation.verbs import fit
from torchproxy.models.mixed_logit import MixedLogit
from torchproxy.proxies.encoder import TextEncoder
from torchproxy.proxies.pca import pca

DEFAULT_RANK = 2


@dataclass(frozen=True)
class Job:
    config: Config

    @cached_property
    def data(self) -> ChoiceData:
        section, folder = self.config.data, self.config.folder
        source, shared = section.source(section.choices, folder), ("choices", "second_choices")
        if section.products is None:
            data = ChoiceData.from_long(source, **arguments(section, *shared, "products", "pattern"))
        else:
            data = ChoiceData.from_wide(source, **arguments(section, *shared, "product"))
        if (second := section.second_choices) is None:
            return data
        table = read_table(second.source(second.table, folder), "the second choices", [second.second])
        if section.id not in table:
            return data.with_second_choices(self._counts(second))
        table.frame = table.frame.rename(columns={table.columns[table.position(second.second)]: "second"})
        return data.with_second_choices(table)

    @cached_property
    def observed(self) -> pd.DataFrame | None:
        if self.config.observed is None:
            return None
        counts = self._counts(self.config.observed)
        second_choice_matrix(counts, self.data.products, self.data.outside_option)
        return counts

    def inputs(self, section: Proxies) -> pd.DataFrame | dict:
        """The products' numbers or texts, checked against the data."""
        if section.texts is not None:
            texts = read_texts(section.source(section.texts, self.config.folder), section.id, section.columns)
            return align_texts(texts, self.data.products)
        table = read_products(section.source(section.table or "", self.config.folder), section.id, section.columns)
        return align_proxies(table, self.data.products)

    def model(self, rank: int) -> MixedLogit:
        return MixedLogit(
            self.data.products, rank=rank, markets=self.data.markets, **arguments(self.config.model, "rank")
        )

    def rank(self, section: Proxies, inputs: pd.DataFrame | dict) -> int:
        given = {rank for rank in (section.rank, self.config.model.rank) if rank is not None}
        if len(given) > 1:
            raise InputError("proxies.rank and model.rank differ. Give one of them.")
        return given.pop() if given else inputs.shape[1] if isinstance(inputs, pd.DataFrame) else DEFAULT_RANK

    def fit(self) -> Fit:
        section = self.config.proxies
        if section is None:
            return fit(self.model(self.config.model.rank or 0), self.data)
        inputs = self.inputs(section)
        model = self.model(self.rank(section, inputs))
        encoder = None if section.texts is None else self.encoder(section)
        if not section.tuned:
            return fit(model, self.data, inputs if encoder is None else pca(encoder.embed(inputs), model.rank))
        from torchproxy.training.finetune import finetune

        checkpoints = None if section.checkpoints is None else self.config.folder / section.checkpoints
        return finetune(model, self.data, encoder, inputs, section.tuning, checkpoints=checkpoints)

    def encoder(self, section: Proxies) -> TextEncoder:
        folder = self.config.folder / section.encoder
        return TextEncoder(
            folder if folder.is_dir() else section.encoder,
            max_length=section.max_length,
            long_texts=section.long_texts,
            trust_remote_code=section.trust_remote_code,
        )

    def _counts(self, section: SecondChoices) -> pd.DataFrame:
        table = read_table(section.source(section.table, self.config.folder), "the second choices", [section.first])
        count = section.count or ("count" if "count" in table else None)
        return read_second_choices(table, section.first, section.second, count)
