"""Run by test_options.py: two forked processes, as a notebook has, give the result of one."""

import tempfile
import warnings

from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.proxies import tiny

if __name__ == "__main__":
    warnings.simplefilter("ignore", tp.TorchproxyWarning)
    shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
    model, texts = tp.MixedLogit(shop.data.products, ["price"], rank=1), tiny.texts(shop.data.products)
    with tempfile.TemporaryDirectory() as folder:
        encoder = tp.TextEncoder(tiny.sentence_model(folder))
    for method in ("exact", "sampled"):
        tuning = tp.Tuning("full", penalty=1, min_gain=0, max_epochs=4, batch_size=999, bfloat16=False, method=method)
        one, two = (
            tp.finetune(model, shop.data, encoder, texts, tuning, trainer={"enable_progress_bar": False} | options)
            for options in ({}, {"strategy": "ddp_notebook", "devices": 2})
        )
        assert one.tuning.epochs == two.tuning.epochs > 0
        assert_frame_equal(two.tuning.history, one.tuning.history, rtol=1e-4)
        assert_frame_equal(*(fit.proxies - fit.proxies.mean() for fit in (two, one)), atol=1e-3)  # A shift is free.
    print("All agree")
