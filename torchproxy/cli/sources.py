"""The inputs and encoders that a config's ``proxies`` section names."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from torch import nn

from torchproxy.cli.config import LISTED, Proxies
from torchproxy.data.products.images import align_images, read_images
from torchproxy.data.products.tables import align_proxies, align_texts, read_products, read_texts
from torchproxy.errors import InputError
from torchproxy.proxies.encoder import TextEncoder
from torchproxy.proxies.image_encoder import ImageEncoder
from torchproxy.proxies.locate import encoder_source
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.proxies.sources import AnyEncoder
from torchproxy.proxies.words import bag_of_words


@dataclass(frozen=True)
class ProxySources:
    section: Proxies
    folder: Path
    products: Sequence[Hashable]
    listed_texts: Mapping[Hashable, str] | None = None

    def inputs(self) -> Any:
        """The products' numbers, texts or images, checked against the data. For several sources, a dict of them."""
        section = self.section
        if section.table is not None:
            return self._numbers(section.table, section.columns)
        if section.free:
            raise InputError("Free proxies have no inputs. They can only be tuned.")
        return self._by_source(self._input)

    def encoder(self) -> Any:
        return self._by_source(self._encoder) if self.section.sources else None

    def components(self, rank: int) -> pd.DataFrame:
        """The proxies that tuning would start from."""
        inputs = self.inputs()
        return ProxyNetwork(self.encoder(), inputs, self.products, rank).to_frame()

    def check(self) -> None:
        """What needs no encoder's weights."""
        section = self.section
        if not section.free:
            self.inputs()
        if self._has_encoder:
            encoder_source(self._name(section.encoder))
        if section.images is not None:
            encoder_source(self._name(section.image_encoder))

    def counts(self) -> dict[str, int]:
        """How many texts and images the encoders get."""
        names = [name for name in self.section.sources if name == "images" or (name == "texts" and self._has_encoder)]
        return {name: sum(map(len, self._input(name).values())) for name in names}

    def descriptions(self) -> dict[Hashable, str] | None:
        """Each product's first text."""
        return None if self.section.texts is None else {product: texts[0] for product, texts in self._texts().items()}

    @property
    def _has_encoder(self) -> bool:
        return self.section.texts is not None and self.section.bag_of_words is None

    def _texts(self) -> dict[Hashable, list[str]]:
        if self.section.texts == LISTED and self.listed_texts is not None:
            return align_texts(self.listed_texts, self.products)
        source = self.section.source(str(self.section.texts), self.folder)
        return align_texts(read_texts(source, self.section.id, self.section.columns), self.products)

    def _by_source(self, make: Any) -> Any:
        found = {name: make(name) for name in self.section.sources}
        return found if len(found) > 1 or "attributes" in found else found.popitem()[1]

    def _input(self, name: str) -> Any:
        section = self.section
        path = getattr(self.section, name)
        if name == "attributes":
            return self._numbers(path, section.attribute_columns)
        if name == "images":
            return self._images(path)
        return self._texts() if section.bag_of_words is None else bag_of_words(self._texts(), section.bag_of_words)

    def _numbers(self, path: str, columns: list[str] | None) -> pd.DataFrame:
        table = read_products(self.section.source(path, self.folder), self.section.id, columns)
        return align_proxies(table, self.products)

    def _images(self, path: str) -> dict[Hashable, list[Any]]:
        section = self.section
        images = self.folder / Path(path).expanduser()
        if section.image_columns is not None:
            images = read_images(section.source(path, self.folder), section.id, section.image_columns)
        elif not images.is_dir():
            raise InputError(
                f"proxies.images is not a folder: {path!r}. For a table, name its paths with image_columns."
            )
        return {
            product: [each.source for each in pictures]
            for product, pictures in align_images(images, self.products).items()
        }

    def _encoder(self, name: str) -> AnyEncoder:
        section = self.section
        if name == "attributes":
            return None
        if name == "images":
            source = self._name(section.image_encoder)
            trusted = section.trust_remote_code
            return ImageEncoder(source, revision=section.image_revision, trust_remote_code=trusted)
        if section.bag_of_words is not None:
            return nn.Identity()
        keys = ("max_length", "long_texts", "trust_remote_code", "revision", "prompt")
        return TextEncoder(self._name(section.encoder), **{key: getattr(section, key) for key in keys})

    def _name(self, encoder: str) -> Path | str:
        folder = self.folder / encoder
        return folder if folder.is_dir() or encoder.startswith(".") else encoder
