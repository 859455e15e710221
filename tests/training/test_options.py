"""Each argument of Lightning's Trainer works with a true record, or is refused by name before any training."""

import inspect
import shutil
import subprocess
import sys

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import SingleDeviceStrategy
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.training import saved_text_job
from tests.training.test_lightning import HERE, LOOPBACK, ROOT

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore:The held-out fit was still improving")]

SHOP = tp.datasets.simulate_shop(n_products=6, n_consumers=6000, shelf=4)
MODEL = tp.MixedLogit(SHOP.data.products, ["price"], rank=1)
POOR = SHOP.attributes[["roast"]] + np.random.default_rng(1).normal(0, 1, (6, 1))


class Steps(lightning.Callback):
    """The steps of each run, and the state that each run began with."""

    def __init__(self):
        self.by_run, self.began_with, self.seen = [], [], 0

    def on_fit_start(self, *_):
        self.by_run.append(0)
        self.began_with.append(self.seen)

    def on_train_batch_end(self, *_):
        self.by_run[-1] += 1
        self.seen += 1

    def state_dict(self):
        return {"seen": self.seen}

    def load_state_dict(self, state):
        self.seen = state["seen"]


def tune(trainer, checkpoints=None, **settings):
    """A fold has two steps in an epoch, and the last run three."""
    tuning = tp.Tuning(**{"folds": 2, "max_epochs": 4, "batch_size": 2000, "min_gain": 0} | settings)
    trainer = {"enable_progress_bar": False} | trainer
    return tp.finetune(MODEL, SHOP.data, None, POOR, tuning, trainer=trainer, checkpoints=checkpoints)


HARMLESS = {
    "accelerator": "cpu",
    "strategy": SingleDeviceStrategy("cpu"),
    "devices": 1,
    "num_nodes": 1,
    "precision": "bf16-mixed",
    "logger": True,
    "min_epochs": 2,
    "min_steps": 3,
    "max_time": {"hours": 1},
    "limit_train_batches": 1.0,
    "limit_val_batches": 50,
    "limit_test_batches": 0,
    "limit_predict_batches": 0,
    "val_check_interval": 1,
    "num_sanity_val_steps": 1,
    "log_every_n_steps": 7,
    "enable_checkpointing": True,
    "enable_progress_bar": True,
    "enable_model_summary": True,
    "gradient_clip_val": 1e9,
    "gradient_clip_algorithm": "value",
    "deterministic": True,
    "benchmark": False,
    "inference_mode": False,
    "use_distributed_sampler": False,
    "profiler": "simple",
    "detect_anomaly": True,
    "plugins": [TorchCheckpointIO()],
    "sync_batchnorm": False,
    "reload_dataloaders_every_n_epochs": 1,
    "enable_autolog_hparams": False,
}
REFUSED = [
    ("fast_dev_run", True),
    ("overfit_batches", 1),
    ("barebones", True),
    ("max_epochs", 3),
    ("max_steps", 0),
    ("limit_train_batches", 0.5),
    ("limit_val_batches", 1),
    ("limit_val_batches", 0),
    ("check_val_every_n_epoch", 2),
    ("val_check_interval", "00:00:01:00"),
    ("val_check_interval", 3),
    ("precision", "64-true"),
    ("strategy", "fsdp"),
    ("accelerator", "abacus"),
    ("max_step", 3),
]


def test_every_argument_is_covered():
    elsewhere = {"self", "callbacks", "accumulate_grad_batches", "default_root_dir", "model_registry"}
    assert set(inspect.signature(lightning.Trainer.__init__).parameters) <= {*HARMLESS, *dict(REFUSED), *elsewhere}


@pytest.mark.parametrize("method", ["exact", "sampled"])
def test_options_that_should_change_nothing_do_not(method, tmp_path):
    settings = {"method": method, "penalty": 1}
    own, expected = tune(HARMLESS | {"default_root_dir": tmp_path}, **settings), tune({}, **settings)
    assert expected.tuning.epochs and not torch.are_deterministic_algorithms_enabled()
    assert_frame_equal(own.tuning.history, expected.tuning.history, rtol=1e-6)
    assert_frame_equal(own.proxies, expected.proxies, atol=1e-5)


@pytest.mark.parametrize(("name", "value"), REFUSED)
def test_the_others_are_refused_by_name_before_training(name, value):
    steps = Steps()
    with pytest.raises(tp.InputError, match=f"(?i){name}"):
        tune({name: value, "callbacks": steps})
    assert not steps.by_run


def test_accumulated_batches_give_the_steps_of_whole_ones():
    own, expected = tune({"accumulate_grad_batches": 3}, folds=0), tune({}, folds=0, batch_size=6000)
    assert_frame_equal(own.proxies, expected.proxies, atol=1e-8)


@pytest.mark.parametrize("method", ["exact", "sampled"])
def test_a_limit_on_steps_leaves_a_true_record(method):
    fit = tune({"max_steps": 6}, folds=0, method=method)
    assert fit.tuning.epochs == len(fit.tuning.history) == 2
    with pytest.warns(tp.TorchproxyWarning, match="within epoch 2 of 4"):
        fit = tune({"max_steps": 4}, folds=0, method=method)
    assert fit.tuning.history["train_loss"].isna().tolist() == [False, True]
    with pytest.warns(tp.TorchproxyWarning, match="after epoch 2 of 3.*not known"):
        fit = tune({"max_steps": 6}, method=method, penalty=1)
    assert fit.tuning.epochs == 2 and fit.tuning.held_out_gain is None
    with pytest.raises(tp.InputError, match=r"max_steps.* within its first epoch"):
        tune({"max_steps": 1}, method=method, penalty=1)


@pytest.mark.parametrize("monitor", ["train_loss", "val_loss"])
def test_callbacks_start_afresh_in_each_run(monitor):
    steps, expected = Steps(), tune({})
    fit = tune({"callbacks": [steps, EarlyStopping(monitor, patience=3), tp.LM1Monitor(2, held_out=True)]})
    assert_frame_equal(fit.tuning.history, expected.tuning.history)
    assert steps.began_with == [0, 0, 0] and steps.by_run == [8, 8, 3 * fit.tuning.epochs]
    with pytest.raises(tp.InputError, match="EarlyStopping needs held-out people"):
        tune({"callbacks": EarlyStopping("val_loss")}, folds=0)


def test_a_logger_tells_the_folds_apart(tmp_path):
    logger = CSVLogger(tmp_path)
    history = tune({"logger": logger}).tuning.history.query("epoch > 0")
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv").groupby("step").first()
    assert_allclose(logged[["fold", "train_loss", "val_loss"]], history[["fold", "train_loss", "held_out_loss"]])
    assert logged["run"].tolist() == (history["fold"] % 3).tolist()


def test_both_kinds_of_checkpoint_are_kept_and_a_home_folder_resumes(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    own, again = ModelCheckpoint(tmp_path / "own"), Steps()
    first = tune({"callbacks": [own]}, "~/job")
    assert own.best_model_path.startswith(str(tmp_path / "own" / "epoch="))
    assert sorted(path.parent.name for path in (tmp_path / "own").rglob("*.ckpt")) == [
        "fold-1-of-2",
        "fold-2-of-2",
        "own",
    ]
    assert_frame_equal(tune({"callbacks": again}, "~/job").proxies, first.proxies)
    assert not any(again.by_run) and sorted(path.name for path in tmp_path.iterdir()) == ["job", "own"]
    with pytest.raises(tp.InputError, match="enable_checkpointing"):
        tune({"enable_checkpointing": False}, "~/job")


@pytest.mark.parametrize("depth", ["top", "lora", "full"])
def test_an_earlier_releases_text_encoder_resumes_to_its_result(depth, tmp_path):
    kept, steps = ROOT / "tests" / "saved" / "format-1" / "text", Steps()
    fit = saved_text_job.run(kept / "start", depth, shutil.copytree(kept / depth, tmp_path / "job"), steps)
    assert steps.by_run == [2]
    assert_allclose(fit.proxies.iloc[:, 0], pd.read_csv(kept / "proxies.csv")[depth], atol=2e-3)
    saved = tp.load(kept / "fit")
    assert_allclose(tp.embed(saved, saved_text_job.TEXTS), saved.proxies, atol=1e-4)


@pytest.mark.parametrize("script", ["notebook_run.py", "device_run.py"])
def test_in_a_process_of_its_own(script):
    environment = {name: value for name, value in LOOPBACK.items() if name != "OMP_NUM_THREADS"}
    done = subprocess.run([sys.executable, HERE / script], env=environment, capture_output=True, text=True, timeout=600)
    assert done.stdout.endswith("All agree\n"), done.stderr[-3000:]
