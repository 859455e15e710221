"""An image encoder that passes gradients."""

import copy
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import pandas as pd
import torch
from PIL import Image
from torch import nn

from torchproxy.data.products.images import Images, Picture, align_images
from torchproxy.errors import InputError
from torchproxy.proxies.base import Encoder, Pieces, Whole
from torchproxy.proxies.locate import DEFAULT_IMAGE_ENCODER
from torchproxy.proxies.sentence_models import EMBEDDING, Features, is_library_model, load_model, name_of, stages_in_use

_TOKENS_IN_AN_IMAGE = 256
"""About what a vision transformer makes of one. It sets the size of a batch."""

_EXAMPLE_SIZE = (64, 64)


class ImageEncoder(Encoder):
    """A product's embedding is the mean of its images' embeddings.

    A transformers model gives what sentence-transformers makes of it, which is the mean of its last hidden states.

    Args:
        name: A hub name, a folder, or a live transformers model or ``SentenceTransformer``. Or any module from a
            batch of images to ``[images, width]`` vectors or ``[images, width, height, breadth]`` maps, which are
            averaged. A live model is copied.
        preprocess: For your own module, a function from one RGB PIL image to its tensor. For a live transformers
            model, its image processor; by default the one stored where it was loaded from.
        revision: A branch, tag or commit of a model on the hub.
        trust_remote_code: Let the model run its own Python code.

    Example:
        >>> import numpy as np
        >>> import torch
        >>> from PIL import Image
        >>> module = torch.nn.Conv2d(3, 12, 3)
        >>> encoder = tp.ImageEncoder(module, lambda image: torch.tensor(np.array(image)).permute(2, 0, 1) / 255)
        >>> encoder.embed({"tea": Image.new("RGB", (8, 8), "green"), "cola": Image.new("RGB", (8, 8), "red")}).shape
        (2, 12)
    """

    def __init__(
        self,
        name: str | os.PathLike[str] | nn.Module = DEFAULT_IMAGE_ENCODER,
        preprocess: Any = None,
        *,
        revision: str | None = None,
        trust_remote_code: bool = False,
    ) -> None:
        if isinstance(name, nn.Module) and not is_library_model(name):
            if not callable(preprocess) or revision is not None:
                raise InputError("Your own module takes preprocess=, from a PIL image to a tensor, and no revision.")
            super().__init__(nn.Sequential(_OwnStage(copy.deepcopy(name), preprocess)), name_of(name), ["0"], [])
            return
        if preprocess is not None and not hasattr(preprocess, "save_pretrained"):
            raise InputError("For a transformers model, preprocess is its image processor.")
        model = load_model(name, preprocess, revision, trust_remote_code)
        super().__init__(model, name_of(name), *stages_in_use(model, Image.new("RGB", _EXAMPLE_SIZE), name_of(name)))

    def embed(self, images: Images) -> pd.DataFrame:
        """Frozen embeddings, indexed by product id.

        Args:
            images: A folder of files such as ``ID.jpg``, or of a folder ``ID`` for each product. Or a dict, Series or
                DataFrame from product id to one path or PIL image, or several.
        """
        return self._embed(images)

    def prepare(self, inputs: Any, products: Sequence[Hashable] | None = None) -> Pieces:
        aligned = align_images(inputs, products)
        return Whole.of(aligned, [_TOKENS_IN_AN_IMAGE] * sum(map(len, aligned.values())))

    def probe(self) -> Image.Image:
        return Image.linear_gradient("L").convert("RGB")

    def features(self, pieces: Pieces, batch: list[int]) -> Features:
        """One image is open at a time, since a large one takes far more memory than its tensor."""
        assert isinstance(pieces, Whole)
        pictures: list[Picture] = [pieces.values[index] for index in batch]
        prompt = self.model.prompts.get(self.model.default_prompt_name) if self.has_folder else None
        rows = [self.first_stage.preprocess([picture.pixels()], prompt=prompt) for picture in pictures]
        tensors = [name for name, feature in rows[0].items() if torch.is_tensor(feature)]
        for picture, row in zip(pictures, rows, strict=True):
            if any(row[name].shape[1:] != rows[0][name].shape[1:] for name in tensors):
                raise InputError(f"Preprocessing gives {picture} another shape than {pictures[0]}. Resize both to one.")
        return dict(rows[0]) | {name: torch.cat([row[name] for row in rows]) for name in tensors}


class _OwnStage(nn.Module):
    """A user's module and its preprocessing, in the form of sentence-transformers' first stages."""

    def __init__(self, model: nn.Module, prepare: Callable[[Image.Image], Any]) -> None:
        super().__init__()
        self.model = model.float()
        self._prepare = (prepare,)  # In a tuple, so that it stays on the CPU as a module.

    def preprocess(self, images: list[Image.Image], prompt: None) -> Features:
        return {"pixels": torch.stack([torch.as_tensor(self._prepare[0](image)).float() for image in images])}

    def forward(self, features: Features) -> Features:
        output = self.model(features["pixels"])
        if not torch.is_tensor(output) or output.dim() not in (2, 4) or len(output) != len(features["pixels"]):
            found = f"shape {tuple(output.shape)}" if torch.is_tensor(output) else f"a {type(output).__name__}"
            raise InputError(f"The module must return a vector or a feature map for each image, and gave {found}.")
        return {EMBEDDING: output if output.dim() == 2 else output.float().mean((2, 3))}
