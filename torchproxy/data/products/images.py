"""Find each product's images, and open them."""

import os
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from PIL import Image, ImageOps

from torchproxy.data.io.reader import File, Source
from torchproxy.data.products.tables import align_items, is_missing, read_texts
from torchproxy.errors import InputError
from torchproxy.limits import LIMITS, check_limit

Images: TypeAlias = str | os.PathLike[str] | Mapping[Hashable, Any] | pd.Series | pd.DataFrame
"""A folder, or product id to one path or PIL image or several."""

_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF")
"""Pillow knows more, and reads some of those by running another program."""

SUFFIXES = {".jpg", ".jpeg", ".jfif", ".png", ".webp", ".gif", ".bmp", ".tif", ".tiff", ".avif", ".heic", ".svg"}
"""The last two cannot be read. They are listed so that they get an error, and are not passed over."""

_PIXELS = "pixels in an image"


@dataclass(frozen=True, eq=False)
class Picture:
    product: Hashable
    source: Path | Image.Image

    def __str__(self) -> str:
        return f"the image {f'{str(self.source)!r} ' * isinstance(self.source, Path)}of product {self.product!r}"

    def check(self) -> None:
        """From the header alone."""
        with self._opened():
            pass

    def pixels(self) -> Image.Image:
        """Upright and in RGB, with white where it was transparent. Of several frames, the first."""
        with self._opened() as image:
            image = ImageOps.exif_transpose(image)
            if image.mode.startswith("I;16"):
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            elif image.mode in ("I", "F"):
                raise InputError(f"The range of brightness is unknown in {self}. Save it with 8 or 16 bits.")
            if image.has_transparency_data:
                image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
            return image.convert("RGB")

    @contextmanager
    def _opened(self) -> Iterator[Image.Image]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # Our own limit is lower.
                known = [name for name in _FORMATS if name in Image.registered_extensions().values()]
                image = Image.open(self.source, formats=known) if isinstance(self.source, Path) else self.source
            try:
                check_limit(_PIXELS, image.width * image.height, f"Shrink {self}.")
                yield image
            finally:
                if image is not self.source:
                    image.close()
        except InputError:
            raise
        except Image.DecompressionBombError:
            raise InputError(f"There are over {LIMITS[_PIXELS]:,} {_PIXELS}, the limit. Shrink {self}.") from None
        except Image.UnidentifiedImageError:
            raise InputError(f"Cannot read {self}: it is none of {', '.join(_FORMATS)}.") from None
        except (OSError, SyntaxError, ValueError) as error:
            raise InputError(f"Cannot read {self}: {getattr(error, 'strerror', None) or error}.") from error


def read_images(source: Source, id: str, columns: Sequence[str]) -> pd.DataFrame:
    """Read columns of images' paths. They are relative to the table's file.

    Args:
        source: A DataFrame or a path.
        id: The column of product ids.
        columns: The columns of paths.

    Returns:
        A DataFrame of paths, indexed by product id.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"sku": ["tea", "cola"], "photo": ["tea.jpg", "cola.png"]})
        >>> tp.read_images(table, "sku", ["photo"]).shape
        (2, 1)
    """
    path = source.path if isinstance(source, File) else source
    folder = Path(path).expanduser().parent if isinstance(path, str | os.PathLike) else Path()

    def resolved(cell: object) -> object:
        return cell if is_missing(cell) or _is_address(cell) else str(folder / Path(str(cell).strip()).expanduser())

    return read_texts(source, id, columns).map(resolved)


def align_images(images: Images, products: Sequence[Hashable] | None = None) -> dict[Hashable, list[Picture]]:
    """Each product's images, joined by id, with their headers checked."""
    given = _in_folder(Path(images).expanduser()) if isinstance(images, str | os.PathLike) else images
    return align_items(given, products, "image", _picture)


def _in_folder(folder: Path) -> dict[Hashable, list[Path]]:
    """A product's images are ``ID.jpg`` or the like, and those in a folder ``ID``."""
    if not folder.is_dir():
        raise InputError(f"There is no folder of images {str(folder)!r}. For a table of paths, use tp.read_images.")
    found: dict[Hashable, list[Path]] = {}
    for entry in sorted(folder.iterdir()):
        for file in sorted(entry.iterdir()) if entry.is_dir() else [entry]:
            if file.suffix.lower() in SUFFIXES and not file.name.startswith("."):
                found.setdefault(entry.name if entry.is_dir() else entry.stem, []).append(file)
    if not found:
        raise InputError(f"The folder {str(folder)!r} has no images.")
    return found


def _picture(cell: object, product: Hashable) -> Picture | None:
    if is_missing(cell):
        return None
    if _is_address(cell):
        raise InputError(f"The image of product {product!r} is a web address. Download it, and give the file's path.")
    if not isinstance(cell, str | os.PathLike | Image.Image):
        raise InputError(f"Product {product!r} has a {type(cell).__name__} where a path or a PIL image is expected.")
    picture = Picture(product, cell if isinstance(cell, Image.Image) else Path(cell).expanduser().absolute())
    picture.check()
    return picture


def _is_address(cell: object) -> bool:
    return isinstance(cell, str) and cell.strip().lower().startswith(("http://", "https://"))
