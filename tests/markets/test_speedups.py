"""The factored kernel and the loose tolerance, against the plain table of nodes and the default."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from torchproxy.inference.methods import estimator_of
from torchproxy.models.kernels.dense import FactoredKernel

ASKED = [tp.Diversion(["a"], ["b"]), tp.Elasticities(products=["a", "c"]), tp.SecondChoice(["b"])]


@pytest.fixture(scope="module")
def drawn():
    return tp.datasets.simulate_markets(150)


@pytest.mark.parametrize("size", ["fixed", "varying"])
@pytest.mark.filterwarnings("ignore:A finer integration rule")
def test_a_rule_gives_what_its_nodes_give_as_agents(drawn, size, monkeypatch):
    """The correction is kept on these few nodes, so that only the kernel differs."""
    monkeypatch.setattr("torchproxy.inference.integration._with_a_rule", lambda fit: None)
    monkeypatch.setattr("torchproxy.inference.markets.estimator.MarketEstimator.refined", lambda self: None)
    table = drawn.products.assign(size=lambda rows: rows["product_ids"].map(drawn.attributes["e2"]))
    table["size"] += (size == "varying") * 0.3 * table["demand_instruments1"]
    people = drawn.agents.groupby(["market_ids", "income"], as_index=False)["weights"].sum()
    line, weights = np.polynomial.hermite_e.hermegauss(3)
    nodes = pd.DataFrame(itertools.product(line, repeat=3)).add_prefix("nodes")
    nodes["mass"] = np.prod(list(itertools.product(weights / weights.sum(), repeat=3)), 1)
    agents = people.merge(nodes, how="cross").assign(weights=lambda rows: rows["weights"] * rows["mass"])
    terms = {"rank": 1, "attributes": ["size"], "demographics": ["income"], "integration": tp.Integration(order=3)}
    model = tp.BLP(list("abcde"), ["prices"], ["size", "prices"], **terms)
    values = {"sd.size": 0.4, "sd.prices": 0.2, "sd.e1": 0.9, "income:e1": 0.5}
    ruled, listed = (
        tp.fit_at(model, tp.MarketData.from_long(table, agents=own), drawn.attributes[["e1"]], values)
        for own in (people, agents)
    )
    systems = [
        next(estimator_of(fit).demands.parts(1)).demand(estimator_of(fit).vector).system for fit in (ruled, listed)
    ]
    assert [isinstance(system.kernel, FactoredKernel) for system in systems] == [True, False]
    assert len(systems[0].rule.inner) == (9 if size == "fixed" else 3)
    assert_allclose(ruled.mean_utilities, listed.mean_utilities, atol=1e-10)
    assert_allclose(ruled.covariance, listed.covariance, rtol=1e-7)
    for asked in ASKED:
        own, other = (
            tp.correct(fit, asked, recentre=False).to_frame()[["naive", "corrected", "se"]] for fit in (ruled, listed)
        )
        assert_allclose(own, other, atol=1e-8)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["markets", "choices"])
def test_a_loose_tolerance_is_within_a_tenth_of_a_standard_error(kind):
    if kind == "markets":
        drawn = tp.datasets.simulate_cereal(0.3, 300)
        asked = drawn.diversions["mushy"]
    else:
        drawn = tp.datasets.simulate_choices(0.3, 4000)
        asked = tp.Diversion(drawn.pair[:1], drawn.pair[1:])
    loose = type(drawn.model)(**drawn.model.arguments() | {"integration": tp.Integration(tolerance=0.01)})
    fast, slow = (tp.fit(model, drawn.data, drawn.proxies) for model in (loose, drawn.model))
    gap = tp.correct(fast, asked).to_frame() - (exact := tp.correct(slow, asked).to_frame())
    assert fast.converged and fast.model.level < slow.model.level
    assert gap.drop(columns="naive").abs().max(axis=None) < 0.1 * exact["se"].item()
    # The naive value is as far off as the estimates are, which the fit reports.
    assert abs(gap["naive"].item()) < max(fast.integration.shift, 0.1) * exact["se"].item()


def test_optimal_instruments_sharpen_the_estimate_of_a_taste():
    drawn = tp.datasets.simulate_cereal(n_markets=300)
    model = tp.BLP(drawn.data.products, ["prices"], rank=1)
    plain = tp.fit(model, drawn.data, drawn.proxies)
    sharp = tp.fit(model, drawn.data.with_instruments(tp.optimal_instruments(plain)), drawn.proxies).to_frame()
    assert sharp.loc["sd.mushy", "se"] < 0.7 * plain.to_frame().loc["sd.mushy", "se"]
    assert abs(sharp.loc["sd.mushy", "estimate"] - 2) < 3 * sharp.loc["sd.mushy", "se"]
    with pytest.raises(tp.InputError, match="market shares"):
        tp.optimal_instruments(drawn.data)
