"""Run by test_options.py: tuning on an emulated device, with float64 and without, gives the CPU's result."""

import copy
import tempfile
import warnings

import lightning
import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.proxies import tiny
from tests.training import emulated
from tests.training.emulated import DEVICE

SHOP = tp.datasets.simulate_shop(n_products=6, n_consumers=500, shelf=4)
MODEL = tp.MixedLogit(SHOP.data.products, ["price"], rank=1)
QUIET = {"enable_progress_bar": False}
ON_DEVICE = QUIET | {"strategy": SingleDeviceStrategy(DEVICE, emulated.Accelerator())}
DEEP = {"penalty": 1, "min_gain": 0, "max_epochs": 2, "batch_size": 400, "bfloat16": False}


class Stop(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            raise ZeroDivisionError


def compare(encoder, inputs, tuning, moved, trainer, model=MODEL, data=SHOP.data, **options):
    """The kinds of number that the device multiplied."""
    expected = tp.finetune(model, data, encoder, inputs, tuning, trainer=QUIET)
    emulated.state["products"].clear()
    encoder = copy.deepcopy(encoder).to(DEVICE) if moved else encoder
    fit = tp.finetune(model, data, encoder, inputs, tuning, trainer=trainer, **options)
    assert_allclose(*(each.proxies - each.proxies.mean() for each in (fit, expected)), atol=2e-3)
    assert all(weight.device.type == "cpu" for weight in fit.tuning.network.parameters())
    return emulated.state["products"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tp.TorchproxyWarning)
    with tempfile.TemporaryDirectory() as folder:
        text, texts = tp.TextEncoder(tiny.sentence_model(folder)), tiny.texts(MODEL.products)
    linear, single = torch.nn.Linear(2, 3), {torch.float32}
    for float64 in (False, True):
        emulated.state["float64"] = float64
        assert compare(text, texts, None, True, QUIET) == single
        assert_allclose(copy.deepcopy(text).to(DEVICE).embed(texts), text.embed(texts), atol=1e-5)
        used = single | ({torch.float64} if float64 else set())
        # Held-out choices would reject the sampled run, and the encoder would then not be trained.
        for tuning in (tp.Tuning("top", method="exact", **DEEP), tp.Tuning("lora", method="sampled", folds=0, **DEEP)):
            assert compare(text, texts, tuning, False, ON_DEVICE) == used
        tuning = tp.Tuning("full", folds=0, **DEEP)
        assert compare(linear, SHOP.attributes, tuning, True, QUIET) == single
        sources, inputs = {"text": text, "facts": None}, {"text": texts, "facts": SHOP.attributes}
        with tempfile.TemporaryDirectory() as folder:
            with pytest.raises(ZeroDivisionError):
                stopping = ON_DEVICE | {"callbacks": Stop()}
                tp.finetune(MODEL, SHOP.data, sources, inputs, tuning, trainer=stopping, checkpoints=folder)
            assert compare(sources, inputs, tuning, False, ON_DEVICE, checkpoints=folder) == used
    markets = tp.datasets.simulate_markets(80)
    tuning, proxies = tp.Tuning(folds=0, max_epochs=2), markets.attributes[["e1"]]
    assert compare(None, proxies, tuning, False, ON_DEVICE, markets.model, markets.data) == {torch.float64}

    emulated.state["float64"] = False
    module = tp.ChoiceModule(MODEL, tp.ProxyNetwork(text, texts, MODEL.products, 1))
    with pytest.raises(tp.InputError, match="needs float64"):
        trainer = lightning.Trainer(logger=False, enable_checkpointing=False, **ON_DEVICE)
        trainer.fit(module, datamodule=tp.ChoiceDataModule(SHOP.data, MODEL))
    print("All agree")
