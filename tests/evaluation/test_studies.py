"""The replication runner, and quick versions of the simulation studies in recipes/studies."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import build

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


def test_workers_give_the_same_table():
    def replication(seed):
        return {"value": np.random.default_rng(seed).normal()}

    pd.testing.assert_frame_equal(*(tp.replicate(replication, 4, jobs=jobs, progress=False) for jobs in (1, 2)))


@pytest.mark.parametrize("name", ["demographics, markets, weights", "lognormal", "panel"])
def test_redrawn_choices_follow_the_fit(name):
    _, data, model, proxies = build(name, 500)
    fit = tp.fit(model, data, proxies)
    found = tp.lm1(tp.fit_at(fit.model, tp.datasets.redraw(fit, 1, 4000)[0], proxies))
    assert found.statistic < 2 * found.dim


@pytest.mark.parametrize("design", ["demographics", "panel", "500 counted second choices"])
def test_intervals_cover_and_lm2_keeps_a_true_rank(design):
    """With 12 replications, four misses have a chance of 0.002 at the nominal rate."""
    rates = runpy.run_path(str(STUDIES / "choices.py"))["study"](design, 12, jobs=1)
    assert rates["failed"] == 0 and rates["LM2 rejects"] <= 0.25
    assert (rates[["elasticity", "surplus change", "merger price"]] >= 0.75).all()


def test_lm2_has_power_with_individual_choices():
    assert (
        runpy.run_path(str(STUDIES / "choices.py"))["study"]("missing taste, sd 0.75", 12, jobs=1)["LM2 rejects"] > 0.25
    )


def test_with_microdata_intervals_cover_and_lm2_has_size_and_power():
    recipe = runpy.run_path(str(STUDIES / "markets.py"))
    rates = recipe["study"]("with microdata", recipe["truth"](5000), 20, jobs=1)
    assert rates["failed"] == 0 and rates["LM2 rejects"] <= 0.2 and (rates[["diversion", "elasticity"]] >= 0.8).all()
    assert recipe["study"]("missing taste, sd 0.5", {}, 10, jobs=1)["LM2 rejects"] >= 0.8
