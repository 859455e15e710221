"""The replication runner, and quick versions of the simulation studies in recipes/studies."""

import argparse
import importlib
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import distributed
import joblib
import numpy as np
import pandas as pd
import pytest
from joblib.parallel import ThreadingBackend
from numpy.testing import assert_allclose
from scipy import stats

import torchproxy as tp
from tests.economies import build

pytestmark = pytest.mark.heavy

STUDIES = Path(__file__).parents[2] / "recipes" / "studies"


def test_replications_resume_and_failures_keep_their_row(tmp_path):
    calls = []

    def replication(seed):
        calls.append(seed)
        return {"value": np.float64(6 // (seed - 2))}

    for count in (3, 5):
        with pytest.warns(tp.TorchproxyWarning, match=f"1 of {count} replications failed.*ZeroDivisionError"):
            table = tp.replicate(replication, count, tmp_path, jobs=1, progress=False)
    assert calls == [0, 1, 2, 3, 4]
    assert_allclose(table["value"], [-3, -6, np.nan, 6, 3])


def test_any_picklable_result_is_kept_and_resumed(tmp_path):
    def replication(seed):
        return {("a", 1): seed, np.int64(7): {seed}, "frame": pd.DataFrame({"x": [seed]}), "row": pd.Series({"y": 2})}

    tp.replicate(replication, 2, tmp_path, jobs=1, progress=False)
    row = tp.replicate(None, 2, tmp_path, jobs=1, progress=False).loc[1].to_dict()
    assert (row["a", 1], row[7], row["frame"]["x"].item(), row["row"]["y"]) == (1, {1}, 1, 2)
    assert tp.replicate(complex, 3, jobs=1, progress=False)["result"].tolist() == [0j, 1 + 0j, 2 + 0j]


def test_the_number_of_workers_comes_from_joblibs_config():
    with joblib.parallel_config(n_jobs=1):
        assert set(tp.replicate(lambda _: os.getpid(), 4, progress=False)["result"]) == {os.getpid()}


def test_two_dask_workers_give_the_same_table(tmp_path):
    def replication(seed):
        time.sleep(0.2)  # So that one worker cannot take them all.
        return {"value": np.random.default_rng(seed).normal(), "worker": distributed.get_worker().address}

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        table = tp.replicate(replication, 12, tmp_path / "study", progress=False)
    assert table["value"].tolist() == [np.random.default_rng(seed).normal() for seed in range(12)]
    assert table["worker"].nunique() == 2 and len(list((tmp_path / "study").iterdir())) == 12


def test_workers_give_the_same_table():
    def replication(seed):
        return {"value": np.random.default_rng(seed).normal()}

    pd.testing.assert_frame_equal(*(tp.replicate(replication, 4, jobs=jobs, progress=False) for jobs in (1, 2)))


def test_a_backend_that_cannot_stream_results_serves_too(tmp_path):
    class Batched(ThreadingBackend):
        supports_retrieve_callback = supports_return_generator = False

    with joblib.parallel_config(Batched()):
        table = tp.replicate(lambda seed: {"square": seed**2}, 11, tmp_path, jobs=2, progress=False)
    assert list(table["square"]) == [seed**2 for seed in range(11)] and len(list(tmp_path.glob("*.json"))) == 11


def test_a_killed_study_resumes_where_it_stopped(tmp_path):
    script = f"""
import os, signal, torchproxy as tp
run = lambda seed: {{"run": 1}} if seed < 3 else os.kill(os.getpid(), signal.SIGKILL)
tp.replicate(run, 5, {str(tmp_path)!r}, jobs=1)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == -signal.SIGKILL
    assert list(tp.replicate(lambda seed: {"run": 2}, 5, tmp_path, jobs=1, progress=False)["run"]) == [1, 1, 1, 2, 2]


@pytest.fixture
def recipe(monkeypatch):
    monkeypatch.syspath_prepend(STUDIES)
    return importlib.import_module


def test_the_summary_counts_failures_as_misses(recipe):
    rows = pd.DataFrame(
        {"naive": 0.4, "corrected": [0.11, 0.06, 0.16, np.nan], "se": 0.02, "truth": 0.1, "warnings": ""}
    )
    rows = rows.assign(error=["", "", "", "boom"], study="s", target="t", level=0.3)
    row = recipe("summary").summarise(rows, {("s", "t", 0.3): 0.9}).iloc[0]
    expected = {"failed": 1, "coverage": 0.25, "too low": 0.25, "logit coverage": 0.5, "bias": 0.01, "published": 0.9}
    assert row[list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "studies", "size"),
    [("paper_choices", ["paper"], 3000), ("paper_markets", ["paper", "proxy instruments"], 200)],
)
def test_the_papers_designs_run_at_a_small_size(recipe, name, studies, size, tmp_path):
    module, summary = recipe(name), recipe("summary")
    options = argparse.Namespace(studies=studies, levels=[0.1], replications=2, jobs=1)
    rows = summary.run(lambda *cell: module.replication(*cell, size), module.STUDIES, options, tmp_path)
    table = summary.summarise(rows, {})
    assert len(table) == 2 * len(studies) and not table["failed"].any() and (table["rmse"] < 3 * table["mean se"]).all()
    assert len(summary.draw(rows, rows[:0], (0.1, 0.3), "Diversion").axes) == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper_choices", "paper_markets"])
def test_without_proxy_error_the_papers_designs_cover(recipe, name, tmp_path):
    module, summary = recipe(name), recipe("summary")
    options = argparse.Namespace(studies=["paper"], levels=[0.0], replications=200, jobs=-1)
    table = summary.summarise(summary.run(module.replication, module.STUDIES, options, tmp_path), {})
    assert not table["failed"].any() and (table["coverage"] > 0.9).all()


@pytest.mark.parametrize("name", ["demographics, markets, weights", "lognormal", "panel"])
def test_redrawn_choices_follow_the_fit(name):
    _, data, model, proxies = build(name, 500)
    fit = tp.fit(model, data, proxies)
    found = tp.lm1(tp.fit_at(fit.model, tp.datasets.redraw(fit, 1, 4000)[0], proxies))
    assert found.statistic < 2 * found.dim


def replications(replication, count, jobs=1):
    table = tp.replicate(replication, count, jobs=jobs, progress=False)
    assert not table["error"].any()
    return table


def assert_calibrated(table, level=0.005):
    """Each t-statistic is standard normal, and LM2's p-value is uniform. Their values say more than hits and misses."""
    count = len(table)
    for _, t in table.filter(like="t of").items():
        assert abs(t.mean()) * count**0.5 < stats.norm.isf(level / 2)
        assert stats.chi2.ppf(level / 2, count) < (t**2).sum() < stats.chi2.isf(level / 2, count)
    assert stats.kstest(table["p"], "uniform", alternative="greater").pvalue > level


def test_the_check_of_calibration_catches_what_it_should():
    exact = pd.DataFrame({"p": (np.arange(36) + 0.5) / 36}).assign(**{"t of x": lambda own: stats.norm.ppf(own["p"])})
    assert_calibrated(exact)
    t = exact["t of x"]
    for wrong in ({"t of x": 1.4 * t}, {"t of x": t / 1.5}, {"t of x": t + 0.5}, {"p": 0.7 * exact["p"]}):
        with pytest.raises(AssertionError):
            assert_calibrated(exact.assign(**wrong))


CORRECT_DESIGNS = ["demographics", "panel", "500 counted second choices"]


def test_with_individual_choices_intervals_and_lm2_are_calibrated(recipe):
    """The designs take different seeds, so that they can be pooled."""
    study = recipe("choices")
    table = replications(lambda seed: study.replication(CORRECT_DESIGNS[seed % 3], seed), 36)
    assert_calibrated(table)
    for first in range(3):
        assert_calibrated(table[first::3], level=0.001)


def test_lm2_has_power_with_individual_choices(recipe):
    table = replications(partial(recipe("choices").replication, "missing taste, sd 0.75"), 12)
    assert stats.combine_pvalues(table["p"]).pvalue < 1e-4 and table["LM2 rejects"].mean() > 0.25


def test_with_microdata_intervals_and_lm2_are_calibrated_and_lm2_has_power(recipe):
    study = recipe("markets")
    assert_calibrated(replications(partial(study.replication, "with microdata", study.truth(5000)), 36))
    assert replications(partial(study.replication, "missing taste, sd 0.5", {}), 10)["LM2 rejects"].mean() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("design", [*CORRECT_DESIGNS, "shares", "with microdata"])
def test_in_300_replications_intervals_cover_and_lm2_keeps_its_size(recipe, design):
    """The bounds are three Monte Carlo errors from the nominal rates."""
    study = recipe("choices" if design in CORRECT_DESIGNS else "markets")
    targets = [] if design in CORRECT_DESIGNS else [study.truth(40_000)]
    table = replications(partial(study.replication, design, *targets), 300, jobs=-1)
    assert (table[list(study.ASKED)].mean() > 0.912).all() and table["LM2 rejects"].mean() < 0.088


@pytest.mark.parametrize("study", ["choices", "stores"])
def test_with_log_price_the_correction_is_near_a_truth_computed_without_the_package(recipe, study):
    row = recipe("terms").replication(study, 0.1, 0)
    for name in ("elasticity", "diversion"):
        assert abs(row[f"{name}: corrected"] - row[f"{name}: truth"]) < 3 * row[f"{name}: se"] < 0.3
        assert study == "choices" or row[f"{name}: se"] > 1.4 * row[f"{name}, by market: se"]
