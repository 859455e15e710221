"""What text and image encoders share: run a model's stages on pieces, and average those into products."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from torchproxy.data.choices.choice_sets import runs
from torchproxy.devices import device_of, precision
from torchproxy.errors import InputError, NumericalError, listing
from torchproxy.folders import new_folder
from torchproxy.progress import advance, showing
from torchproxy.proxies.sentence_models import EMBEDDING, Features, save_model

BATCH_TOKENS = 2048


@dataclass(frozen=True, eq=False)
class Pieces:
    """A product has one or several items, which are texts or images. A long text is cut into several pieces.

    Attributes:
        sizes: Each piece's length, in tokens.
        item: Each piece's item.
        share: Each piece's share of its item.
        product: Each item's position in ``products``.
    """

    products: list[Hashable]
    sizes: list[int]
    item: Tensor
    share: Tensor
    product: Tensor

    def batches(self, shard: int = 0, shards: int = 1) -> list[list[int]]:
        """A shard's pieces, in batches of similar length."""
        batches: list[list[int]] = []
        for piece in sorted(range(len(self.sizes)), key=lambda index: -self.sizes[index])[shard::shards]:
            if not batches or (len(batches[-1]) + 1) * self.sizes[batches[-1][0]] > BATCH_TOKENS:
                batches.append([])
            batches[-1].append(piece)
        return batches

    def part(self, rows: Tensor) -> tuple["Pieces", list[int]]:
        """The layout of the products at these positions, and where its pieces are in this one."""
        items, product = _members(self.product, rows)
        pieces, item = _members(self.item, items)
        places = pieces.tolist()
        products = [self.products[row] for row in rows.tolist()]
        return Pieces(products, [self.sizes[place] for place in places], item, self.share[pieces], product), places

    def sum_by_item(self, batches: list[list[int]], pooled: list[Tensor]) -> Tensor:
        """``[items, width]``: what the given batches add to their items."""
        which = [piece for batch in batches for piece in batch]
        vectors = torch.cat(pooled)
        total = vectors.new_zeros(len(self.product), vectors.shape[1])
        return total.index_add(0, self.item[which].to(vectors.device), vectors * self.share[which, None].to(vectors))


@dataclass(frozen=True, eq=False)
class Whole(Pieces):
    """Items that are not cut, and that the model's own preprocessing takes as they are."""

    values: list[Any]

    @classmethod
    def of(cls, aligned: dict[Hashable, list[Any]], sizes: list[int]) -> "Whole":
        values = [value for items in aligned.values() for value in items]
        return cls(list(aligned), sizes, torch.arange(len(values)), torch.ones(len(values)), owners(aligned), values)


def _members(owner: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The positions in the sorted ``owner`` of each of ``wanted``, and which of those each belongs to."""
    starts = torch.searchsorted(owner, wanted)
    sizes = torch.searchsorted(owner, wanted, right=True) - starts
    return runs(starts, sizes), torch.repeat_interleave(sizes)


def owners(aligned: dict[Hashable, list[Any]]) -> Tensor:
    return torch.tensor([index for index, items in enumerate(aligned.values()) for _ in items])


class Encoder(nn.Module):
    """Pieces pass through the ``early`` stages of ``model``, and their items through the ``late`` ones."""

    def __init__(self, model: nn.Module, name: str, early: Sequence[str], late: Sequence[str]) -> None:
        super().__init__()
        self.model: Any = model
        self.name = name
        self._early = list(early)
        self._late = list(late)
        self.eval()

    @property
    def first_stage(self) -> Any:
        return self.model.get_submodule(self._early[0])

    @property
    def transformer(self) -> Any:
        """The network that has the layers."""
        return getattr(self.first_stage, "model", self.first_stage)

    @property
    def has_folder(self) -> bool:
        """Whether ``save`` can write it."""
        return hasattr(self.model, "save")

    def prepare(self, inputs: Any, products: Sequence[Hashable] | None = None) -> Pieces:
        """The inputs of ``products``, joined by id and checked, for any number of calls."""
        raise NotImplementedError

    def features(self, pieces: Pieces, batch: list[int]) -> Features:
        """What the first stage takes."""
        raise NotImplementedError

    def forward(self, windows: Pieces) -> Tensor:
        """``[J, width]`` embeddings with gradients, from the ``windows`` that ``tokenize`` gives."""
        batches = windows.batches()
        pooled = []
        for batch in batches:
            advance()
            pooled.append(self.pool(self.features(windows, batch)))
        return self.combine(windows, windows.sum_by_item(batches, pooled))

    def pool(self, features: Features, bfloat16: bool = False) -> Tensor:
        """``[pieces, width]``. Only the first stage may run in bfloat16."""
        device = device_of(self)
        features = {
            name: feature.to(device) if torch.is_tensor(feature) else feature for name, feature in features.items()
        }
        with precision(device, bfloat16):
            features = self.first_stage(features)
        features = {name: feature.float() if _is_half(feature) else feature for name, feature in features.items()}
        return self._through(self._early[1:], features)

    def combine(self, pieces: Pieces, by_item: Tensor) -> Tensor:
        """``[J, width]``: finish each item's embedding, and average each product's."""
        vectors = self._through(self._late, {EMBEDDING: by_item})[:, : getattr(self.model, "truncate_dim", None)]
        total = vectors.new_zeros(len(pieces.products), vectors.shape[1])
        return total.index_add(0, pieces.product.to(total.device), vectors) / pieces.product.bincount()[:, None].to(
            total
        )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a new ``folder`` that both this class and sentence-transformers load."""
        with new_folder(folder) as draft:
            self.write(draft)

    def write(self, draft: Path) -> None:
        """Into a folder that is part of a larger draft."""
        if not self.has_folder:
            raise InputError("A folder holds no code, so it cannot keep your own module. Save its state_dict().")
        save_model(self.model, draft, self.probe())

    def probe(self) -> Any:
        """An input that a saved copy must embed as this one does."""
        raise NotImplementedError

    @torch.no_grad()
    @showing("Embedding")
    def _embed(self, inputs: Any) -> pd.DataFrame:
        pieces = self.prepare(inputs)
        training = self.training
        vectors = self.eval()(pieces).cpu()
        self.train(training)
        require_finite(vectors, pieces.products)
        return pd.DataFrame(vectors.double().numpy(), pd.Index(pieces.products))

    def _through(self, stages: list[str], features: Features) -> Tensor:
        with precision(device_of(self), bfloat16=False):
            for name in stages:
                features = self.model.get_submodule(name)(features)
        embeddings: Tensor = features[EMBEDDING]
        return embeddings


def require_finite(vectors: Tensor, products: Sequence[Hashable]) -> None:
    if bad := [product for product, fine in zip(products, vectors.isfinite().all(1).tolist(), strict=True) if not fine]:
        raise NumericalError(f"The encoder's embedding is not finite for product {listing(bad)}.")


def _is_half(value: Any) -> bool:
    return torch.is_tensor(value) and value.dtype == torch.bfloat16
