"""A checkpoint is whole and knows its job, and a stopped job does not look finished."""

import os
import shutil
import signal
from pathlib import Path

import lightning
import pytest
import torch
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.test_folders import room_for
from tests.training.saved_job import NoTraining

BARE = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
SHOP = tp.datasets.simulate_shop(n_products=5, n_consumers=600, shelf=3)


def parts(products=SHOP.data.products, variables=("price",)):
    network = tp.ProxyNetwork(None, SHOP.attributes[["roast"]], products, 1)
    return {"model": tp.MixedLogit(products, list(variables), rank=1), "network": network}


def train(module, epochs, checkpoint=None):
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, **BARE)
    trainer.fit(module, datamodule=tp.ChoiceDataModule(SHOP.data, module.model), ckpt_path=checkpoint)
    return trainer


def tune(folder=None, *callbacks):
    tuning = tp.Tuning(folds=0, max_epochs=3, penalty=1.0)
    trainer = {"enable_progress_bar": False, "callbacks": list(callbacks)}
    proxies = SHOP.attributes[["roast"]]
    return tp.finetune(parts()["model"], SHOP.data, None, proxies, tuning, trainer=trainer, checkpoints=folder)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path = tmp_path_factory.mktemp("module") / "a.ckpt"
    train(tp.ChoiceModule(**parts(), penalty=7.0, learning_rate=0.02), 2).save_checkpoint(path)
    return path


def test_a_module_comes_back_with_its_settings_unless_others_are_given(checkpoint):
    loaded = tp.ChoiceModule.load_from_checkpoint(checkpoint, **parts())
    assert loaded.penalty == 7.0
    assert loaded.learning_rate == 0.02
    assert tp.ChoiceModule.load_from_checkpoint(checkpoint, **parts(), penalty=3.0).penalty == 3.0


@pytest.mark.parametrize("other", [{"products": SHOP.data.products[::-1]}, {"variables": ["log(price)"]}], ids=str)
def test_a_checkpoint_of_another_model_of_the_same_size_is_refused(other, checkpoint):
    with pytest.raises(tp.InputError, match=f"differs from this one in its '{next(iter(other))}'"):
        tp.ChoiceModule.load_from_checkpoint(checkpoint, **parts(**other))


def test_a_run_resumes_only_under_its_own_penalty(checkpoint):
    with pytest.raises(tp.InputError, match="penalty=7"):
        train(tp.ChoiceModule(**parts()), 3, checkpoint)
    assert train(tp.ChoiceModule(**parts(), penalty=7.0), 3, checkpoint).global_step == 3


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path):
    trainer = train(tp.ChoiceModule(**parts()), 1)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(tp.InputError, match=r"a\.ckpt cannot be written"), room_for(500):
        trainer.save_checkpoint(tmp_path / "a.ckpt")
    assert torch.load(tmp_path / "a.ckpt", weights_only=True)["global_step"] == 1


def test_a_damaged_checkpoint_is_redone_and_a_damaged_mark_is_named(tmp_path):
    first = tune(tmp_path)
    last = tmp_path / "everyone" / "last.ckpt"
    whole = last.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:500] + bytes(200) + whole[700:]):
        last.write_bytes(damaged)
        assert_frame_equal(tune(tmp_path).proxies, first.proxies, check_exact=True)
    os.truncate(tmp_path / "job.json", 20)
    with pytest.raises(tp.InputError, match=r"job\.json is damaged"):
        tune(tmp_path)


@pytest.mark.parametrize("hook", ["on_train_batch_start", "on_train_end"])
@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_stops_tuning_as_it_would_stop_any_program(name, hook):
    stopper = type("Stopper", (lightning.Callback,), {hook: lambda *_: signal.raise_signal(getattr(signal, name))})
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores Ctrl-C.
    with pytest.raises(SystemExit if name == "SIGTERM" else KeyboardInterrupt) as stopped:
        tune(None, stopper())
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert getattr(stopped.value, "code", 143) == 143


def test_a_job_that_was_saved_in_format_6_resumes_without_training(tmp_path):
    kept = Path(__file__).parents[1] / "saved" / "format-7" / "choices"
    fit = tp.load(kept / "fit")
    model = tp.MixedLogit(fit.data.products, ["price"], rank=1)
    trainer = {"enable_progress_bar": False, "callbacks": [NoTraining()]}
    folder = shutil.copytree(kept / "checkpoints", tmp_path / "job")
    inputs = (fit.data, torch.nn.Identity(), fit.tuning.embeddings, tp.Tuning(folds=0, max_epochs=2))
    resumed = tp.finetune(model, *inputs, trainer=trainer, checkpoints=folder)
    assert_frame_equal(resumed.proxies, fit.proxies, atol=1e-6)
