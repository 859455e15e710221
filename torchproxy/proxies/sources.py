"""Bind any kind of encoder to its products' inputs: texts, images, a user's module, or several side by side."""

import copy
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchproxy.data.ids import locate, unique_ids
from torchproxy.data.products.tables import align_proxies
from torchproxy.errors import IdentificationError, InputError, listing
from torchproxy.proxies.base import Encoder
from torchproxy.proxies.catalogue import Catalogue
from torchproxy.proxies.depth import set_depth, weights_reached
from torchproxy.proxies.encoder import TextEncoder
from torchproxy.proxies.image_encoder import ImageEncoder
from torchproxy.proxies.sentence_models import is_library_model

Given: TypeAlias = nn.Module | str | os.PathLike[str] | None
AnyEncoder: TypeAlias = Given | Mapping[str, Given]


_TRIED = 64
"""Products that a user's module gets, to see whether it passes gradients."""


class Bound(Protocol):
    """Gives its products' ``[J, width]`` embeddings."""

    @property
    def products(self) -> list[Hashable]: ...

    def __call__(self, sharded: bool, bfloat16: bool | None) -> Tensor: ...

    def some(self, rows: Tensor, bfloat16: bool | None) -> Tensor:
        """Only for the products at these positions."""


@dataclass(frozen=True)
class Depth:
    """``caches`` says that every step will embed the whole catalogue, so that keeping what is frozen pays."""

    name: str = "head"
    layers: int = 2
    lora_rank: int = 8
    caches: bool = True


class AbsentModule(nn.Module):
    """Keeps the saved weights of a user's module whose class was not supplied."""

    def __init__(self, saved: dict[str, Any]) -> None:
        super().__init__()
        self.saved = saved


class Attributes(nn.Identity):
    """Numeric columns that each have units of their own."""


class Sources(nn.Module):
    """Several encoders side by side, each scaled to the same total variance over the first products that it meets.

    Attributes:
        columns: For each source that is a table, the columns that it had then.
    """

    scale: Tensor | None

    def __init__(self, parts: Mapping[str, nn.Module], scale: Tensor | None = None, columns: Any = None) -> None:
        super().__init__()
        self.names = list(parts)
        self.parts = nn.ModuleList(parts.values())
        self.columns: dict[str, list[Hashable]] = columns or {}
        self.scale = scale  # Not a buffer: it is float64, and stays on the CPU wherever the encoders go.

    def items(self) -> list[tuple[str, nn.Module]]:
        return list(zip(self.names, self.parts, strict=True))

    def join(self, blocks: list[Tensor]) -> Tensor:
        blocks = [block.cpu().double() for block in blocks]
        if self.scale is None:
            self.scale = torch.cat(
                [self._scale(*item, block) for item, block in zip(self.items(), blocks, strict=True)]
            )
        return torch.cat(blocks, 1) * self.scale

    def _scale(self, name: str, part: nn.Module, block: Tensor) -> Tensor:
        variance = block.detach().var(0)
        varies = variance > 1e-12 * block.detach().square().mean(0)  # Beyond float32 rounding.
        if isinstance(part, Attributes) and not varies.all():
            same = [column for column, is_varied in zip(self.columns[name], varies, strict=True) if not is_varied]
            raise IdentificationError(f"Attribute {listing(same)} is the same for every product. Leave it out.")
        if not varies.any():
            raise IdentificationError(f"The source {name!r} gives every product the same embedding.")
        return (
            variance * len(variance) if isinstance(part, Attributes) else variance.sum().expand_as(variance)
        ).rsqrt()


def own_encoder(given: AnyEncoder) -> nn.Module | None:
    """A module that is ours to change."""
    if isinstance(given, Mapping):
        if not given or not all(
            isinstance(name, str) and not isinstance(encoder_given, Mapping) for name, encoder_given in given.items()
        ):
            raise InputError("Give several encoders as a dict from each source's name to its encoder.")
        parts = {name: own_encoder(encoder_given) for name, encoder_given in given.items()}
        return Sources({name: Attributes() if part is None else part for name, part in parts.items()})
    if not isinstance(given, nn.Module | str | os.PathLike | None):
        raise InputError(
            f"The encoder must be a name, a folder, an nn.Module, a dict of those or None, not {type(given).__name__}."
        )
    if is_library_model(given) and _sees_only_images(given):
        return ImageEncoder(given)  # type: ignore[arg-type]
    if given is not None and (is_library_model(given) or not isinstance(given, nn.Module)):
        return TextEncoder(given)
    return copy.deepcopy(given)


def _sees_only_images(model: Any) -> bool:
    return getattr(model, "modalities", None) == ["image"] or getattr(model, "main_input_name", None) == "pixel_values"


def bind(encoder: nn.Module | None, inputs: Any, products: Sequence[Hashable] | None, depth: Depth) -> Bound:
    """It sets which weights train. Without ``products``, it takes all that have inputs."""
    if isinstance(encoder, AbsentModule):
        raise InputError(
            "This fit tuned your own module, and code is never saved. Open it with tp.load(folder, encoder=...)."
        )
    if isinstance(encoder, Sources):
        return _Joint(encoder, inputs, products, depth)
    if not isinstance(encoder, Encoder):
        return _Module(encoder, inputs, products, depth)
    pieces = encoder.prepare(inputs, products)
    if isinstance(encoder, TextEncoder) and products is not None:
        encoder.has_split = len(pieces.item) > len(pieces.product)

    def trial() -> Tensor:
        batch = pieces.batches()[-1][-1:]
        return encoder.combine(pieces, pieces.sum_by_item([batch], [encoder.pool(encoder.features(pieces, batch))]))

    frozen = set_depth(encoder, trial, depth.name, depth.layers, depth.lora_rank)
    return Catalogue(encoder, pieces, frozen if depth.caches else (), trains=depth.name != "head" and depth.caches)


class _Module:
    """A user's module gets its products all at once: as one stacked tensor, or else as a list."""

    def __init__(
        self, module: nn.Module | None, inputs: Any, products: Sequence[Hashable] | None, depth: Depth
    ) -> None:
        self._module = nn.Identity() if module is None else module
        self.products, self._batch = _module_inputs(inputs, products)
        if depth.name == "head":
            self._module.requires_grad_(False)
        elif depth.name != "full":
            raise InputError(
                f"depth={depth.name!r} needs a TextEncoder or ImageEncoder. For your own module use 'head' or 'full'."
            )
        elif not weights_reached(self._module, lambda: self.some(torch.arange(min(len(self.products), _TRIED)), False)):
            raise InputError(
                f"No gradient reaches any weight of the {type(module).__name__}, so depth='full' would train nothing. "
                "Look for .encode(), .detach(), torch.no_grad() or requires_grad=False, or use depth='head'."
            )

    def __call__(self, sharded: bool, bfloat16: bool | None) -> Tensor:
        return self._run(self._batch)

    def some(self, rows: Tensor, bfloat16: bool | None) -> Tensor:
        batch = self._batch
        return self._run(batch[rows] if torch.is_tensor(batch) else [batch[row] for row in rows.tolist()])

    def _run(self, batch: Any) -> Tensor:
        count = len(batch)
        weight = next(self._module.parameters(), None)
        if torch.is_tensor(batch) and weight is not None:
            batch = (batch.to(weight.dtype) if batch.is_floating_point() else batch).to(weight.device)
        vectors = self._module(batch)
        if not torch.is_tensor(vectors) or vectors.dim() != 2 or len(vectors) != count or not vectors.isfinite().all():
            raise InputError(f"The encoder must return a finite tensor with a row for each of the {count} products.")
        return vectors


class _Joint:
    def __init__(self, sources: Sources, inputs: Any, products: Sequence[Hashable] | None, depth: Depth) -> None:
        if not isinstance(inputs, Mapping) or set(inputs) != set(sources.names):
            raise InputError(
                f"With several encoders, give the inputs as a dict with the keys {listing(sources.names)}."
            )
        self._sources = sources
        self._parts = []
        trained = [name for name, part in sources.items() if next(part.parameters(), None) is not None]
        if depth.name != "head" and not trained:
            raise InputError(f"No source has weights, so depth={depth.name!r} would train nothing.")
        for name, part in sources.items():
            given = inputs[name]
            if isinstance(part, Attributes) and not isinstance(given, pd.DataFrame):
                raise InputError(f"The source {name!r} has no encoder, so give it a DataFrame of numbers.")
            if isinstance(given, pd.DataFrame) and not isinstance(part, Encoder | AbsentModule):
                columns = sources.columns.setdefault(name, list(given.columns))
                given = given.iloc[:, locate(columns, given.columns, "column", f"the source {name!r}")]
            self._parts.append(bind(part, given, products, depth if name in trained else Depth()))
            products = self._parts[0].products
        self.products = self._parts[0].products

    def __call__(self, sharded: bool, bfloat16: bool | None) -> Tensor:
        return self._sources.join([part(sharded, bfloat16) for part in self._parts])

    def some(self, rows: Tensor, bfloat16: bool | None) -> Tensor:
        return self._sources.join([part.some(rows, bfloat16) for part in self._parts])


def _module_inputs(inputs: Any, products: Sequence[Hashable] | None) -> tuple[list[Hashable], Any]:
    if isinstance(inputs, pd.DataFrame):
        products = list(inputs.index if products is None else products)
        return products, torch.tensor(align_proxies(inputs, products).to_numpy())
    if not isinstance(inputs, Mapping | pd.Series):
        raise InputError(
            f"Give the inputs as a dict, Series or DataFrame keyed by product id, not {type(inputs).__name__}."
        )
    ids, values = zip(*inputs.items(), strict=True)
    products = list(unique_ids(ids, "The ids of the encoder's inputs") if products is None else products)
    ordered = [values[row] for row in locate(products, ids, "product", "the encoder's inputs")]
    if all(isinstance(value, Tensor | np.ndarray) for value in ordered):
        return products, torch.stack([torch.as_tensor(value) for value in ordered])
    return products, ordered
