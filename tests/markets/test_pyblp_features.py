"""PyBLP models drawn over every feature that an import carries, and its two tutorials with few markets."""

import warnings

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp

pytestmark = pytest.mark.heavy

pyblp.options.verbose = False
F = pyblp.Formulation
AT_START = {"optimization": pyblp.Optimization("return"), "check_optimality": "gradient"}
TIGHT = pyblp.Iteration("squarem", {"atol": 1e-14})
STORES, WEEKS, PRODUCTS, AGENTS, INSTRUMENTS = 9, 7, 5, 11, 14


def economy(random):
    grid = pd.MultiIndex.from_product(map(range, (STORES, WEEKS, PRODUCTS)), names=["store", "week", "product_ids"])
    table = grid.to_frame(index=False)
    table = table[(random.random(len(table)) < 0.9) | (table["product_ids"] < 3)].reset_index(drop=True)
    size, z = len(table), random.normal(size=(len(table), INSTRUMENTS))
    xi = random.normal(0, 0.1, size)
    table = table.assign(
        market_ids=table["store"] * WEEKS + table["week"],
        firm_ids=table["product_ids"] // 2,
        x=z[:, 1] + xi + random.normal(0, 0.3, size),
        w=random.uniform(1, 2, size),
        brand=random.choice(["acme", "o'neil [us]", "zed"], size),
        prices=3 + 0.3 * z[:, 0] + 0.15 * z[:, 2] + 0.3 * xi,
        **{f"demand_instruments{index}": column for index, column in enumerate(z.T)},
        **{f"demand_instruments{INSTRUMENTS}": z[:, 0] ** 2},
    )
    weight = np.exp(2.5 - 1.5 * table["prices"] + 0.3 * table["x"] + xi)
    agents = pd.DataFrame({"market_ids": np.repeat(np.arange(STORES * WEEKS), AGENTS)})
    agents = agents.assign(
        weights=random.dirichlet(np.full(AGENTS, 20), STORES * WEEKS).ravel(),
        income=random.uniform(1, 2, len(agents)),
        **{f"nodes{index}": random.normal(size=len(agents)) for index in range(3)},
    )
    return table.assign(shares=weight / (1 + weight.groupby(table["market_ids"]).transform("sum"))), agents


PRICES = {
    "linear": ("prices", "prices"),
    "log": ("log(prices)", "log(prices)"),
    "squared": ("prices + I((prices - 3) ** 2)", "prices"),
    "by brand": ("prices:brand", "prices"),
    "over income": (None, "prices"),
    "lognormal": (None, "I(-prices)"),
}
LINEAR_IN_PRICE = ("linear", "over income", "lognormal")
EFFECTS = [
    None,
    "C(product_ids)",
    "C(product_ids) + C(store) + C(week)",
    "C(product_ids):C(store) + C(week)",
    "C(firm_ids) + C(market_ids)",
]


def drawn_model(seed):
    """The kinds of price and of effects take turns, so that every pair occurs. The rest is random."""
    random = np.random.default_rng([14, seed])
    table, agents = economy(random)
    kind, absorb = list(PRICES)[seed % len(PRICES)], EFFECTS[seed % len(EFFECTS)]
    linear, nonlinear = PRICES[kind]
    others = random.choice(["x", "x + w + I(w ** 2)", "x + log(w) + brand", "x + x:w"])
    first = F(
        " + ".join(filter(None, ["0" if absorb else "1", linear, others])),
        absorb=absorb,
        **({"absorb_options": {"tol": 1e-14}} if absorb and "+" in absorb else {}),
    )
    sigma = np.diag([0.1, 0.3, 0.2]) * [random.random() < 0.6, 1, random.random() < 0.7]
    sigma[1, 0] = 0.1 * (random.random() < 0.4) * (sigma[0, 0] != 0)
    pi = np.zeros((3, 2))
    pi[1, 1] = 0.2 * (random.random() < 0.5)
    pi[0] = {"over income": [0, -2.5], "lognormal": [0.2, 0.3 * (random.random() < 0.5)]}.get(kind, [0, 0])
    if random.random() < 0.3:
        agents["weights"] *= 0.8
    se_type = random.choice(["robust", "clustered", "unadjusted"])
    table["clustering_ids"] = (
        table["market_ids"] // 2 if random.random() < 0.5 else table["store"] * PRODUCTS + table["product_ids"]
    )
    building = {"rc_types": ["log" if kind == "lognormal" else "linear", "linear", "linear"]}
    if random.random() < 0.3:
        building["add_exogenous"] = False
        table[f"demand_instruments{INSTRUMENTS + 1}"] = table["w"]
        for index, values in enumerate(
            [table["w"] ** 2, table["brand"] == "zed", table["brand"] == "acme"], INSTRUMENTS + 2
        ):
            table[f"demand_instruments{index}"] = values * 1.0
        if not absorb:
            table[f"demand_instruments{INSTRUMENTS + 5}"] = 1.0
    if kind == "by brand":
        for index, brand in enumerate(["acme", "zed"], 3):
            table[f"demand_instruments{index}"] = table["demand_instruments0"] * (table["brand"] == brand)
    if absorb and "add_exogenous" in building:  # PyBLP then leaves it to the user to absorb the instruments' effects.
        dummies, names = pyblp.build_matrix(F(absorb), table), table.filter(like="demand_instruments").columns
        table[names] -= dummies @ np.linalg.lstsq(dummies, table[names].to_numpy())[0]
    table = table.sample(frac=1, random_state=seed).reset_index(drop=True)
    problem = pyblp.Problem((first, F(f"0 + {nonlinear} + x + w")), table, F("1 + I(1 / income)"), agents, **building)
    solving = {"method": random.choice(["1s", "2s"]), "se_type": se_type, "W_type": random.choice(["robust", se_type])}
    if random.random() < 0.4:
        solving["sigma_bounds"] = (np.where(sigma == 0.3, 0.3, -np.inf), np.where(sigma == 0.3, 0.3, np.inf))
    if random.random() < 0.4:
        labels = [str(each) for each in problem._X1_formulations]
        solving["beta"] = [0.25 if label == "x" else np.nan for label in labels]
        solving["beta_bounds"] = tuple(
            [0.25 if label == "x" else edge for label in labels] for edge in (-np.inf, np.inf)
        )
    return kind, table, problem.solve(sigma, pi, **AT_START, iteration=TIGHT, **solving)


def standard_errors(results, fit):
    """PyBLP's, by this package's names."""
    found = dict(zip(results.beta_labels, results.beta_se.ravel(), strict=True))
    for row, name in enumerate(results.sigma_labels):
        found[f"sd.{name}"] = results.sigma_se[row, row]
        found |= {f"chol.{name}.{other}": results.sigma_se[row, at] for at, other in enumerate(results.sigma_labels)}
        found |= {f"{own}:{name}": results.pi_se[row, at] for at, own in enumerate(results.pi_labels)}
        if results.problem.rc_types[row] == "log":
            found[name] = found[f"1:{name}"]
    assert len(fit.parameters) == len(results.parameters)
    return pd.Series(found)[fit.parameters.index]


def naive(fit, asked):
    return tp.naive(fit, asked).to_frame()["naive"].to_numpy()


@pytest.mark.parametrize("seed", range(30))
def test_an_imported_model_answers_as_pyblp_does(seed, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Both libraries warn of weights that do not sum to one.
        kind, table, results = drawn_model(seed)
        tp.from_pyblp(results, table).save(tmp_path / "fit")
    fit, market = tp.load(tmp_path / "fit"), seed
    assert_allclose(fit.to_frame()["se"], standard_errors(results, fit), rtol=1e-4)
    assert fit.objective == pytest.approx(results.objective.item(), rel=1e-6)

    rows = table[table["market_ids"] == market]
    order, size = np.argsort(rows["product_ids"].to_numpy()), len(rows)
    square = np.ix_(order, order)
    for name in ("prices", "x"):
        theirs = results.compute_elasticities(name, market_id=market)[square]
        assert_allclose(naive(fit, tp.Elasticities(name, market=market)).reshape(size, size), theirs, atol=1e-6)
    # PyBLP's own ratios take a row of this matrix for its column, which is the same only if price enters linearly.
    slopes = results.compute_demand_jacobians(market_id=market).T
    ratios = np.where(np.eye(size), slopes.sum(1, keepdims=True), -slopes) / np.diag(slopes)[:, None]
    if kind in LINEAR_IN_PRICE:
        assert_allclose(ratios, results.compute_diversion_ratios(market_id=market))
    for asked, theirs in (
        (tp.PriceDiversion(market=market), ratios),
        (tp.SecondChoice(market=market), results.compute_long_run_diversion_ratios(market_id=market)),
    ):
        frame = tp.naive(fit, asked).to_frame()
        frame["to_product"] = frame["to_product"].mask(frame["to_product"] == "outside", frame["from_product"])
        own = frame.astype({"to_product": int}).pivot(index="from_product", columns="to_product", values="naive")
        assert_allclose(own[own.index], theirs[square], atol=1e-6)
    assert_allclose(
        naive(fit, tp.Markups(market=market)), results.compute_markups(market_id=market)[order, 0], atol=1e-6
    )
    costs = results.compute_costs(market_id=market)
    merged = results.compute_prices(rows["firm_ids"].replace(1, 0), costs=costs, market_id=market)
    assert_allclose(naive(fit, tp.EquilibriumPrices(merge=[0, 1], market=market)), merged[order, 0], atol=1e-6)

    consumers, profit = naive(fit, tp.WelfareChange(merge=[0, 1], market=market))[:2]
    shares = results.compute_shares(merged, market_id=market)
    profits = results.compute_profits(merged, shares, costs, market_id=market) - results.compute_profits(
        market_id=market
    )
    assert profit == pytest.approx(profits.sum(), abs=1e-6)
    if kind in LINEAR_IN_PRICE:  # Otherwise PyBLP takes the first row's slope for everyone's.
        before, after = (results.compute_consumer_surpluses(own, market_id=market).item() for own in (None, merged))
        assert naive(fit, tp.Surplus(market=market)) == pytest.approx(before, abs=1e-6)
        assert consumers == pytest.approx(after - before, abs=1e-6)


def tutorial_elasticities(fit, results, market):
    theirs = np.diag(results.compute_elasticities(market_id=market))
    assert_allclose(naive(fit, tp.Elasticities(own=True, market=market)), theirs, atol=1e-6)
    assert_allclose(fit.to_frame()["se"], standard_errors(results, fit), rtol=1e-4)


def test_the_demand_side_of_the_automobile_tutorial():
    products, agents = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)
    formulations = F("1 + hpwt + air + mpd + space"), F("1 + prices + hpwt + air + mpd + space")
    sigma, pi = np.diag([3.612, 0, 4.628, 1.818, 1.050, 2.056]), np.c_[[0, -43.501, 0, 0, 0, 0]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The agents are an importance sample.
        problem = pyblp.Problem(formulations, products, F("0 + I(1 / income)"), agents)
        results = problem.solve(sigma, pi, **AT_START, method="1s", se_type="clustered")
        fit = tp.from_pyblp(results, products)
    tutorial_elasticities(fit, results, 1971)
    assert fit.data.n_clusters == products["clustering_ids"].nunique()
    corrected = tp.correct(fit, tp.Elasticities(own=True, market=1971)).to_frame()
    assert (corrected["se"] > 0).all()


def test_the_demand_side_of_petrins_tutorial():
    products, agents = pd.read_csv(pyblp.data.PETRIN_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.PETRIN_AGENTS_LOCATION)
    agents = agents.groupby("market_ids").head(200).assign(weights=1 / 200)
    cars = "hpwt + space + air + mpd + fwd + mi + sw + su + pv"
    formulations = F(f"1 + {cars} + pgnp + trend + trend2"), F(f"1 + I(-prices) + {cars}")
    people = F("1 + I(low / income) + I(mid / income) + I(high / income) + I(log(fs) * fv) + age + fs + mid + high")
    sigma, pi = np.diag([3.23, 0, 4.43, 0.46, 0.01, 2.58, 4.42, 0, 0, 0, 0]), np.zeros((11, 9))
    pi[1, 1:4], pi[7:, 4] = [7.52, 31.13, 34.49], [0.57, 0.28, 0.31, 0.42]
    solving = {"method": "1s", "iteration": pyblp.Iteration("squarem", {"atol": 1e-13}), **AT_START}
    results = pyblp.Problem(formulations, products, people, agents).solve(sigma, pi, **solving)
    fit = tp.from_pyblp(results, products, gmm=tp.GMM(correction_nodes="given"))  # Its tastes are not normal.
    tutorial_elasticities(fit, results, 1985)
    assert (tp.correct(fit, tp.Elasticities(own=True, market=1985)).to_frame()["se"] > 0).all()
    with pytest.raises(tp.InputError, match="no variable 'fs'"):  # PyBLP keeps only the values of its demographics.
        tp.naive(fit, tp.Shares(tp.Scenario(add={"fs": 1})))


def test_an_import_that_would_have_other_derivatives_is_refused(monkeypatch):
    _, table, results = drawn_model(1)
    monkeypatch.setattr(type(results), "compute_elasticities", lambda *_, **__: np.eye(PRODUCTS))
    with pytest.raises(tp.InputError, match=r"elasticities in .* would differ"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tp.from_pyblp(results, table)


def test_nests_are_named_however_they_come():
    table, _ = economy(np.random.default_rng(0))
    table["within"] = table["shares"] / table.groupby(["market_ids", "firm_ids"])["shares"].transform("sum")
    results = pyblp.Problem(F("1 + prices + log(within)"), table).solve()
    with pytest.raises(tp.InputError, match="'within' is a share within a nest"):
        tp.from_pyblp(results, table)
    data = tp.MarketData.from_long(table)
    with pytest.raises(tp.InputError, match="share within a nest"):
        tp.fit(tp.BLP(data.products, ["prices", "log(within)"]), data)
    with pytest.warns(tp.TorchproxyWarning, match="'nesting_ids' looks like nests, and the model has none"):
        tp.fit(tp.BLP(data.products), tp.MarketData.from_long(table.assign(nesting_ids=table["firm_ids"])))
    with pytest.warns(tp.TorchproxyWarning, match="'covariance_instruments0' asks for covariance moments"):
        tp.MarketData.from_long(table.assign(covariance_instruments0=1))


def test_a_second_endogenous_variable_stays_endogenous():
    table, _ = economy(np.random.default_rng(0))
    results = pyblp.Problem(F("0 + prices + x", absorb="C(product_ids)"), table, add_exogenous=False).solve()
    with pytest.warns(tp.TorchproxyWarning, match="add_exogenous=False"):
        fit = tp.from_pyblp(results, table)
    row = tp.correct(fit, tp.Parameter("x")).to_frame().iloc[0]
    assert fit.model.endogenous == ("prices", "x") and abs(row["corrected"] - 0.3) < 2.5 * row["se"] < 0.03
