"""Write a tuned fit's map from text to proxies as a sentence-transformers model, with a model card."""

import os
from pathlib import Path

import numpy as np
import torch
from scipy.stats import spearmanr
from torch import Tensor
from torch.nn.functional import normalize

from torchproxy import __version__
from torchproxy.errors import InputError, held_warnings, warn
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.substitutes import diversion_blocks
from torchproxy.folders import new_folder
from torchproxy.formats import write_csv
from torchproxy.inference.methods import require_fit
from torchproxy.proxies.network import ProxyNetwork

_CHECKED = 100
_LEAST_AGREEMENT = 0.5

_CARD = """\
---
library_name: sentence-transformers
pipeline_tag: sentence-similarity
tags: [sentence-transformers, torchproxy]
---

# Proxies for substitution between products

Written by torchproxy {version}, from the encoder `{encoder}` and a demand model of {data}.

{tuning}.

## Use

`encode` gives a product the {rank} proxies that `torchproxy.embed` gives a new one. `similarity` is `{similarity}`, and
ranks products by how much of each other's demand they would take, relative to their size. For {checked} of the products
that it was tuned on, its mean rank correlation with the demand model's own answer is {agreement:.2f}.
That is in sample.

## What it leaves out

- **What sales showed of a product beyond its text.** The catalogue's own proxies are in `proxies.csv`.
- **Popularity, prices and what is on offer.** A popular product takes more of any other's demand. For those
  figures use `torchproxy.substitutes`, and for intervals `torchproxy.correct`.
- **Long and several texts.** A text is cut at the model's limit. A product's texts are not averaged.
- **Other catalogues.** It was tuned on one, and is no longer a general model of similar meaning. Without prices or
  choice sets that vary, products that the same people buy may be complements.

The licence of `{encoder}` applies. The weights and `proxies.csv` are derived from your sales data.
"""


def export(fit: Fit, folder: str | os.PathLike[str]) -> None:
    """Write a folder for ``SentenceTransformer``, whose ``encode`` gives the proxies of ``tp.embed`` for new products.

    Its ``similarity`` is the one of dot, cosine and euclidean that best ranks the fit's own substitutes. The model card
    says how well, and what the model leaves out. ``proxies.csv`` has the catalogue's own proxies.

    Args:
        fit: From ``finetune`` or ``ChoiceLoss.to_fit``, with one text or image encoder.
        folder: A new or empty folder.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=8, n_consumers=5000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> fit = tp.finetune(model, shop.data, "sentence-transformers/all-MiniLM-L6-v2", shop.texts)
        >>> tp.export(fit, "substitutes")
        >>> from sentence_transformers import SentenceTransformer
        >>> SentenceTransformer("substitutes").encode(["A very dark roast."]).shape
        (1, 2)
    """
    require_fit(fit)
    if fit.tuning is None:
        raise InputError("Only a fit from tp.finetune has an encoder to export.")
    with new_folder(folder) as draft:
        with held_warnings() as cautions:
            _write(fit, fit.tuning.network, draft, cautions)
        for caution in cautions:
            warn(caution)


def _write(fit: Fit, network: ProxyNetwork, folder: Path, cautions: list[str]) -> None:
    """``cautions`` collects the warnings on the way, which the model card keeps."""
    encoder = network.exported(head=True)
    rows = np.random.default_rng(13).permutation(len(fit.proxies))[:_CHECKED].tolist()
    agreements = _agreements(fit, rows, network.place(network.frozen_embeddings))
    similarity = encoder.model.similarity_fn_name = max(agreements, key=lambda name: agreements[name])
    if agreements[similarity] < _LEAST_AGREEMENT:
        warn(
            f"The export's similarity has a rank correlation of only {agreements[similarity]:.2f} with the fit's own "
            "substitutes. For the catalogue's products, use tp.substitutes."
        )
    encoder.write(folder)
    write_csv(fit.proxies.rename_axis("product_id").reset_index(), folder / "proxies.csv")
    facts = {"version": __version__, "encoder": Path(encoder.name).name, "data": fit.data, "tuning": fit.tuning}
    scores = {"similarity": similarity, "agreement": agreements[similarity], "checked": len(rows)}
    card = _CARD.format(**facts, **scores, rank=fit.proxies.shape[1])
    if listed := "".join(f"- {text}\n" for text in dict.fromkeys([*cautions, *fit.cautions])):
        card += f"\n## Cautions\n\n{listed}"
    (folder / "README.md").write_text(card, encoding="utf-8")


def _agreements(fit: Fit, rows: list[int], proxies: Tensor) -> dict[str, float]:
    """Each similarity's mean rank correlation with a diversion over the mean diversion to that product."""
    diversions = torch.cat([values for _, values in diversion_blocks(fit, rows)])[:, : len(proxies)]
    lifts = diversions / (diversions.sum(0) / (diversions > 0).sum(0))
    similarities = {
        "dot": proxies[rows] @ proxies.T,
        "cosine": normalize(proxies[rows]) @ normalize(proxies).T,
        "euclidean": -torch.cdist(proxies[rows], proxies),
    }

    def agreement(lift: Tensor, similarity: Tensor) -> float:
        pair = [each[lift > 0].numpy() for each in (lift, similarity)]
        return float(spearmanr(*pair).statistic) if all(len(np.unique(each)) > 1 for each in pair) else 0.0

    return {name: float(np.mean(list(map(agreement, lifts, values)))) for name, values in similarities.items()}
