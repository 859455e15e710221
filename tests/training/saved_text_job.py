"""The jobs with a text encoder whose fits and half-finished checkpoints are kept under tests/saved/format-1."""

import torchproxy as tp
from tests.proxies import tiny

SHOP = tp.datasets.simulate_shop(n_products=6, n_consumers=300, shelf=4)
TEXTS = tiny.texts(SHOP.data.products, shortest=7)  # Most need several windows.


def run(start, depth, folder, *callbacks):
    model, encoder = tp.MixedLogit(SHOP.data.products, ["price"], rank=1), tp.TextEncoder(start, max_length=10)
    tuning = tp.Tuning(depth, folds=0, max_epochs=4, bfloat16=False, encoder_learning_rate=0.01)
    options = {"callbacks": list(callbacks), "enable_progress_bar": False}
    return tp.finetune(model, SHOP.data, encoder, TEXTS, tuning, trainer=options, checkpoints=folder)
