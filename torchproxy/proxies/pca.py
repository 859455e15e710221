"""Principal components of product embeddings."""

import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.products.tables import align_proxies
from torchproxy.errors import IdentificationError, require_count

_SMALLEST_COMPONENT = 1e-6
_SINGLE_ROUNDING = 1e-7
"""Embeddings come in float32, so identical texts can differ by this share of their length."""


def principal_map(embeddings: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """``mean`` and ``[width, rank]`` ``weights``: ``(embeddings - mean) @ weights`` has sample variance one.

    Each component's sign makes its largest value positive, so it does not depend on the order of products.
    """
    require_count("rank", rank)
    embeddings = embeddings.detach().double()
    mean = embeddings.mean(0)
    left, values, right = torch.linalg.svd(embeddings - mean, full_matrices=False)
    usable = int((values > _SMALLEST_COMPONENT * values[0] + _SINGLE_ROUNDING * embeddings.norm()).sum())
    if rank > usable:
        raise IdentificationError(
            f"The embeddings of these {len(embeddings)} products do not have {rank} components. "
            f"The largest usable rank is {usable}."
        )
    signs = left.gather(0, left.abs().argmax(0, keepdim=True))[0, :rank].sign()
    return mean, right[:rank].T * signs * (len(embeddings) - 1) ** 0.5 / values[:rank]


def component_names(rank: int) -> list[str]:
    return [f"pc{index + 1}" for index in range(rank)]


def pca(embeddings: pd.DataFrame, rank: int) -> pd.DataFrame:
    """The first ``rank`` principal components of a table indexed by product id, with mean 0 and sample sd 1.

    Args:
        embeddings: A numeric table with a row for each product.
        rank: The number of components.

    Returns:
        The components, indexed as the embeddings are.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> tp.pca(tp.bag_of_words(shop.texts), rank=2).shape
        (6, 2)
    """
    aligned = align_proxies(embeddings, list(embeddings.index))
    values = torch.tensor(aligned.to_numpy())
    mean, weights = principal_map(values, rank)
    return pd.DataFrame(((values - mean) @ weights).numpy(), embeddings.index, component_names(rank))
