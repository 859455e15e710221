"""Default fine-tuning on real tastes and in a large simulated catalogue, beside xlogit's fit of the books."""

from collections.abc import Callable

import torch
from choices import books, peer_task
from measure import Table, measure

import torchproxy as tp

QUIET = {"enable_progress_bar": False}
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
SIZES = [(10_000, 1_000_000)]


def tastes_task(name: str) -> Callable[[], None]:
    """From the choices and the texts to the fit, loading and running the encoder included."""
    tastes, finetune = tp.datasets.load_tastes(name), tp.finetune
    tp.TextEncoder(ENCODER)  # Its imports are not timed.
    data = tastes.training()

    def run() -> None:
        finetune(tp.MixedLogit(tastes.products, rank=16), data, ENCODER, tastes.texts, trainer=QUIET)

    return run


def simulated_task(products: int, choices: int) -> Callable[[], tuple]:
    """From the DataFrame to the fit. It returns what scoring needs, so that the scoring is not timed."""
    drawn, finetune = tp.datasets.simulate_catalogue(products, choices // 10), tp.finetune

    def run() -> tuple:
        data = tp.ChoiceData.from_long(drawn.choices, panel="person")
        model = tp.MixedLogit(drawn.products, ["price"], rank=8)
        fit = finetune(model, data, torch.nn.Identity(), drawn.embeddings, trainer=QUIET)
        return fit.model, fit.proxies

    return run


def share_of_true_gain(products: int, choices: int, model: tp.MixedLogit, proxies: object) -> str:
    """On 100,000 other people's second choices, over a plain logit."""
    drawn = tp.datasets.simulate_catalogue(products, choices // 10)
    rule = tp.Integration(draws=512)
    true_model = tp.MixedLogit(drawn.products, ["price"], rank=8, integration=rule)
    model.integration = rule
    fits = [
        tp.fit_at(model, drawn.data, proxies, effect_penalty=1),
        tp.fit_at(true_model, drawn.data, drawn.attributes, drawn.parameters, effect_penalty=1),
    ]
    tuned, true = (1000 * tp.score(fit, drawn.held_out).loc["second", "gain"] for fit in fits)
    return f"{tuned:.1f} of {true:.1f}: {tuned / true:.0%}"


def report() -> None:
    table = Table("Catalogues", "Gain, of the true model's")
    table.add("xlogit, the books, 100 draws", measure(peer_task, books(), "xlogit", 100, repeats=5))
    for name in ("cuisines", "candy", "polis"):
        table.add(name.capitalize(), measure(tastes_task, name))
    for products, choices in SIZES:
        row = measure(simulated_task, products, choices)
        table.add(f"{products:,} products, {choices:,} choices", row, share_of_true_gain(products, choices, *row.value))
