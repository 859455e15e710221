import copy
import os
import signal
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.training import killed_run, sampled_run
from torchproxy.errors import held_warnings

pytestmark = pytest.mark.heavy

HERE, ROOT = Path(__file__).parent, Path(__file__).parents[2]
QUIET = {"enable_progress_bar": False}
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
LOOPBACK = ONE_THREAD | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.fixture
def model(shop):
    return tp.MixedLogit(shop.data.products, ["price"], rank=2)


@pytest.fixture
def noisy(shop):
    return shop.attributes + np.random.default_rng(0).normal(size=(8, 2))


def test_two_processes_give_the_gradients_and_the_validation_loss_of_one(tmp_path):
    for count in ("1", "2"):
        subprocess.run(
            [sys.executable, HERE / "distributed_step.py", count, tmp_path / count],
            env=LOOPBACK,
            check=True,
            timeout=300,
        )
    one, two = (torch.load(tmp_path / count) for count in ("1", "2"))
    assert any("layer.5" in name for name in one["gradients"]) and one["gradients"].keys() == two["gradients"].keys()
    for name, gradient in one["gradients"].items():
        assert_allclose(two["gradients"][name], gradient, atol=1e-4 * gradient.abs().max() + 1e-9, err_msg=name)
    for name in ("train_loss", "val_loss"):
        assert two["metrics"][name].item() == pytest.approx(one["metrics"][name].item(), rel=1e-5)


@pytest.mark.filterwarnings("ignore:The held-out fit was still improving")
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    killed = subprocess.run([sys.executable, HERE / "killed_run.py", tmp_path, "6"], check=False, timeout=300)
    assert killed.returncode == -signal.SIGKILL
    counters = killed_run.Kill(100), killed_run.Kill(100)
    resumed, whole = killed_run.run(tmp_path, counters[0]), killed_run.run(None, counters[1])
    assert counters[0].left - counters[1].left == 6 and whole.tuning.epochs > 0
    assert_frame_equal(resumed.tuning.history, whole.tuning.history, check_exact=True)
    assert_frame_equal(resumed.proxies, whole.proxies, check_exact=True)
    assert_frame_equal(killed_run.run(tmp_path, killed_run.Kill(0)).to_frame(), whole.to_frame(), check_exact=True)
    assert max(path.stat().st_size for path in tmp_path.rglob("*.ckpt")) < 30e6


@pytest.mark.filterwarnings("ignore:The held-out fit was still improving")
@pytest.mark.parametrize("learned", [False, True])
def test_two_processes_give_the_result_of_one_by_gradient_steps(learned, tmp_path):
    subprocess.run(
        [sys.executable, HERE / "sampled_run.py", "ddp", tmp_path / "fit", str(learned)],
        env=LOOPBACK,
        check=True,
        timeout=300,
    )
    one, two = sampled_run.run(None, learned, devices=1), tp.load(tmp_path / "fit")
    assert one.tuning.epochs == two.tuning.epochs > 0 and one.tuning.penalties == pytest.approx(
        two.tuning.penalties, rel=1e-4
    )
    assert (one.tuning.sampled.block_size is not None) == learned
    assert_frame_equal(two.tuning.history, one.tuning.history, rtol=1e-5)
    assert_frame_equal(two.proxies, one.proxies, atol=1e-4)
    assert_allclose(two.parameters, one.parameters, atol=1e-3)
    if not learned:
        assert_allclose(two.tuning.encoder.held_out_errors, one.tuning.encoder.held_out_errors, rtol=1e-4)
        assert_allclose(two.tuning.embeddings, one.tuning.embeddings, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The held-out fit was still improving")
@pytest.mark.parametrize("learned", [False, True])
def test_a_killed_run_of_gradient_steps_resumes_to_the_same_result(learned, tmp_path):
    killed = subprocess.run(
        [sys.executable, HERE / "sampled_run.py", "kill", tmp_path, "4", str(learned)], env=ONE_THREAD, timeout=300
    )
    assert killed.returncode == -signal.SIGKILL
    counters = killed_run.Kill(100), killed_run.Kill(100)
    resumed, whole = (
        sampled_run.run(own, learned, callbacks=each) for own, each in zip((tmp_path, None), counters, strict=True)
    )
    assert counters[0].left - counters[1].left == 4 and whole.tuning.epochs > 0
    assert_frame_equal(resumed.tuning.history, whole.tuning.history, rtol=1e-6)
    assert_frame_equal(resumed.proxies, whole.proxies, atol=1e-5)
    assert_frame_equal(
        sampled_run.run(tmp_path, learned, callbacks=killed_run.Kill(0)).proxies, resumed.proxies, check_exact=True
    )


def test_checkpoints_of_another_job_are_refused(shop, model, noisy, tmp_path):
    tp.finetune(model, shop.data, None, noisy, tp.Tuning(folds=0, max_epochs=1), trainer=QUIET, checkpoints=tmp_path)
    with pytest.raises(tp.InputError, match="differs in 'penalty'"):
        tp.finetune(model, shop.data, None, noisy, tp.Tuning(folds=0, max_epochs=1, penalty=2), checkpoints=tmp_path)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "saved").glob("format-*/last.ckpt")), ids=lambda path: path.parent.name
)
def test_checkpoints_of_earlier_releases_resume(path):
    fit = tp.load(path.parent / "choices" / "fit")
    model, saved = fit.model, torch.load(path, weights_only=True)
    network = tp.ProxyNetwork(torch.nn.Identity(), fit.tuning.embeddings, model.products, model.rank)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=saved["global_step"] + 1, logger=False, enable_checkpointing=False, **QUIET
    )
    trainer.fit(
        tp.ChoiceModule(model, network),
        datamodule=tp.ChoiceDataModule(fit.data, model),
        ckpt_path=path,
        weights_only=True,
    )
    assert trainer.global_step == saved["global_step"] + 1
    assert 0 < (network.head.weight - saved["state_dict"]["network.head.weight"]).abs().max() < 0.06


def test_a_logger_gets_losses_lm1_and_hit_rates(shop, model, noisy, tmp_path):
    logger, callbacks = CSVLogger(tmp_path), [tp.LM1Monitor(every=5), tp.HitRateMonitor(shop.second_choices, every=10)]
    tuning = tp.Tuning(folds=0, max_epochs=20)
    tp.finetune(model, shop.data, None, noisy, tuning, trainer=QUIET | {"logger": logger, "callbacks": callbacks})
    logged = pd.read_csv(Path(logger.log_dir) / "metrics.csv")
    assert logged[["train_loss", "lm1", "hit_rate_corrected"]].count().tolist() == [20, 4, 2]
    assert logged["rmse_naive"].dropna().is_monotonic_decreasing


def test_lm1_can_be_the_criterion_and_the_penalty_can_be_chosen(shop, model, noisy):
    tuning = tp.Tuning(folds=1, criterion="lm1", patience=3, max_epochs=60)
    fit = tp.finetune(model, shop.data, None, noisy, tuning, trainer=QUIET)
    curve = fit.tuning.history.query("fold == 0").set_index("epoch")["held_out_loss"]
    assert fit.tuning.epochs == curve.idxmin() and curve.max() < 200
    chosen = tp.finetune(
        model, shop.data, None, noisy, tp.Tuning(folds=1, penalty=[1e4, 1.0], patience=5), trainer=QUIET
    )
    held_back = tp.finetune(
        model, shop.data, None, noisy, tp.Tuning(folds=0, penalty=1e4, max_epochs=40), trainer=QUIET
    )
    assert chosen.tuning.penalty == 1.0
    assert (held_back.proxies - noisy).abs().max(axis=None) < 0.2 * (chosen.proxies - noisy).abs().max(axis=None)


def test_a_precision_that_would_round_the_likelihood_is_refused(shop, model, noisy):
    with pytest.raises(tp.InputError, match="bf16-true"):
        tp.finetune(model, shop.data, None, noisy, tp.Tuning(folds=0), trainer={"precision": "bf16-true"})


def test_the_lightning_cli_recipe_trains_and_corrects(tmp_path):
    command = [
        sys.executable,
        ROOT / "recipes" / "lightning_cli.py",
        "--config",
        ROOT / "configs" / "lightning" / "shop.yaml",
    ]
    printed = subprocess.run(
        [*command, "--trainer.max_epochs=2"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "LM1" in printed.stdout and list(tmp_path.rglob("*.ckpt")) and list(tmp_path.rglob("metrics.csv"))


BARE = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False, **QUIET}


def test_a_loader_on_its_own_has_a_new_order_in_each_pass_or_the_one_it_is_told(shop, model):
    loader = tp.ChoiceDataModule(shop.data, model, batch_size=1000).train_dataloader()
    first, second = (next(iter(loader)).chosen for _ in range(2))
    assert not torch.equal(first, second)
    loader.sampler.set_epoch(0)
    assert torch.equal(next(iter(loader)).chosen, first)
    assert torch.equal(next(iter(loader)).chosen, first)


def test_a_loader_made_before_the_processes_gives_each_its_own_people(shop, model, monkeypatch):
    loader = tp.ChoiceDataModule(shop.data, model, batch_size=1000).train_dataloader()
    loader.sampler.set_epoch(0)
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 2)
    people = []
    for rank in range(2):
        monkeypatch.setattr(torch.distributed, "get_rank", lambda rank=rank: rank)
        people += torch.cat(list(loader.sampler)).tolist()
    assert sorted(people) == list(range(5000))


def test_the_module_trains_alike_from_a_loader_and_can_be_tested(shop, model, noisy):
    kept, held_out = next(shop.data.folds(5, seed=0))
    found = []
    for alone in (False, True):
        module = tp.ChoiceModule(copy.deepcopy(model), tp.ProxyNetwork(None, noisy, model.products, 2))
        data = tp.ChoiceDataModule(kept, module.model, held_out, batch_size=1500)
        trainer = lightning.Trainer(max_epochs=2, **BARE)
        trainer.fit(module, data.train_dataloader() if alone else data)
        found.append(module.network.to_frame())
    assert_frame_equal(*found)
    expected = module.model.loss(held_out.batch(module.model), module.network()).item()
    assert trainer.test(module, data, verbose=False)[0]["test_loss"] == pytest.approx(expected, rel=1e-6)


def test_your_own_module_may_ask_for_double_precision(shop, model, noisy):
    class Own(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = copy.deepcopy(model)

        def training_step(self, batch):
            return self.model.loss(batch, torch.tensor(noisy.to_numpy()))

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.1)

    modules = {"32-true": Own(), "64-true": Own()}
    for precision, module in modules.items():
        trainer = lightning.Trainer(max_epochs=3, precision=precision, **BARE)
        trainer.fit(module, datamodule=tp.ChoiceDataModule(shop.data, module.model))
    assert_allclose(*(module.model.coefficients.detach() for module in modules.values()))
    assert modules["64-true"].model.coefficients.item() < -0.2


def test_a_callback_that_would_carry_its_state_into_the_next_fold_gets_a_warning(shop, model, noisy):
    class Patient(lightning.Callback):
        waited = 0

        def on_train_epoch_end(self, trainer, module):
            self.waited += 1

    with pytest.warns(tp.TorchproxyWarning, match="Patient carries 'waited'"), pytest.warns(match="still improving"):
        tp.finetune(model, shop.data, None, noisy, tp.Tuning(folds=2, max_epochs=1), trainer={"callbacks": Patient()})


@pytest.mark.parametrize(
    "tuning", [tp.Tuning(), tp.Tuning(folds=0, max_epochs=1), tp.Tuning(method="sampled", max_epochs=1)]
)
def test_checkpoints_of_other_embeddings_with_the_same_components_are_refused(tuning, shop, model, noisy, tmp_path):
    spare = np.linalg.qr(np.c_[np.ones(8), noisy, np.random.default_rng(1).normal(size=(8, 2))])[0][:, 3:] / 10
    tp.finetune(model, shop.data, torch.nn.Identity(), noisy.assign(c=spare[:, 0]), tuning, checkpoints=tmp_path)
    with pytest.raises(tp.InputError, match="differs in 'embeddings'"):
        tp.finetune(model, shop.data, torch.nn.Identity(), noisy.assign(c=spare[:, 1]), tuning, checkpoints=tmp_path)


def test_the_monitors_work_where_a_product_was_never_chosen():
    drawn = tp.datasets.simulate_catalogue(n_products=30, n_people=8, rank=2, held_out=2)
    assert not drawn.data.times_chosen().all()
    second = pd.DataFrame({"first": [0, 1, 2], "second": [3, 4, 5]})
    logged = {}

    class Read(lightning.Callback):
        def on_train_end(self, trainer, module):
            logged.update(trainer.callback_metrics)

    trainer = QUIET | {"callbacks": [tp.HitRateMonitor(second, 1, corrected=False), tp.LM1Monitor(), Read()]}
    model, tuning = tp.MixedLogit(drawn.products, ["price"], rank=2), tp.Tuning(folds=0, max_epochs=2)
    with held_warnings():
        tp.finetune(model, drawn.data, torch.nn.Identity(), drawn.embeddings, tuning, trainer=trainer)
    assert logged["lm1"] > 0
    assert 0 <= logged["mrr_naive"] <= 1
    assert "mrr_corrected" not in logged
