import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.oracle import jacobian
from torchproxy.estimation.markets.gmm import GeneralisedMoments


@pytest.fixture(scope="module")
def drawn():
    return tp.datasets.simulate_markets(300)


@pytest.mark.parametrize("own_nodes", [True, False])
def test_the_truth_is_recovered_with_the_agents_nodes_or_a_rule(drawn, own_nodes):
    agents = (
        drawn.agents if own_nodes else drawn.agents.groupby(["market_ids", "income"], as_index=False)["weights"].sum()
    )
    data = tp.MarketData.from_long(drawn.products, agents=agents).with_micro(
        drawn.micro, [("income", "e1"), ("income", "1")]
    )
    table = tp.fit(drawn.model, data, drawn.attributes[["e1"]], gmm=tp.GMM(steps=2)).to_frame()
    assert ((table["estimate"] - pd.Series(drawn.parameters)).abs() < 3 * table["se"]).all() and (
        table["se"] < 0.15
    ).all()


def test_gradient_and_hessian_match_finite_differences_and_the_modules_loss():
    drawn = tp.datasets.simulate_markets(25)
    table = drawn.products.assign(
        **{f"demand_instruments{5 + k}": drawn.products["demand_instruments0"] ** (k + 2) for k in range(3)}
    )
    agents = drawn.agents.groupby(["market_ids", "income"], as_index=False)["weights"].sum()
    data = tp.MarketData.from_long(table, agents=agents).with_micro(
        drawn.micro, {"rich": lambda c, o: (c["income"] > 0) * o["prices"]}
    )
    terms = {"demographics": ["income"], "interactions": [("income", "prices")], "integration": tp.Integration(order=4)}
    model = tp.BLP(data.products, random=["prices"], rank=2, **terms)
    problem = GeneralisedMoments(model, data, drawn.attributes, tp.GMM())
    position = problem.position() + 0.1
    objective = problem._objective(position, 2)
    point = objective.point(position, True)
    assert_allclose(point.gradient, jacobian(lambda at: np.array(objective(at, False).value), position), rtol=1e-6)
    assert_allclose(
        -point.curvature, jacobian(lambda at: objective(at, False).gradient, position), rtol=1e-5, atol=1e-5
    )
    problem.write(problem.transform @ position)
    batch, proxies = data.batch(model), torch.tensor(drawn.attributes.to_numpy(), requires_grad=True)
    assert problem.model.loss(batch, proxies).item() == pytest.approx(-point.value)
    assert torch.autograd.gradcheck(lambda each: problem.model.loss(batch, each), proxies, atol=1e-4)


def test_inversion_survives_tiny_shares_and_wide_tastes(drawn):
    table = drawn.products.query("market_ids < 20")
    table = table.assign(shares=np.where(table["product_ids"] == "c", 1e-12, table["shares"]))
    table["shares"] *= 0.9999 / table.groupby("market_ids")["shares"].transform("sum")
    data = tp.MarketData.from_long(table, as_given=["shares"])
    model = tp.BLP(drawn.data.products, rank=1, integration=tp.Integration(order=40))
    proxies = 20 * drawn.attributes[["e1"]].to_numpy()
    delta = model(data.batch(model), torch.tensor(proxies)).detach().numpy()
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    odds = np.exp(delta[..., None] + 0.5 * proxies * nodes) * data.batch(model).offered.numpy()[..., None]
    assert_allclose(
        odds / (1 + odds.sum(1, keepdims=True)) @ weights / weights.sum(), data.batch(model).shares, rtol=1e-9
    )


def test_row_order_and_units_do_not_matter(drawn):
    table = drawn.products.sample(frac=1, random_state=0).assign(prices=lambda rows: 1e6 * rows["prices"])
    fits = [
        tp.fit(drawn.model, data, drawn.attributes[["e1"]])
        for data in (drawn.data, tp.MarketData.from_long(table, agents=drawn.agents))
    ]
    assert_frame_equal(*(tp.correct(fit, tp.Elasticities("prices")).to_frame() for fit in fits), rtol=1e-4)


def test_plain_logit_is_two_stage_least_squares(drawn):
    table = drawn.products
    fit = tp.fit(tp.BLP(drawn.data.products, ["1", "prices"], effects=[]), drawn.data)
    y = np.log(table["shares"] / (1 - table.groupby("market_ids")["shares"].transform("sum")))
    z, x = (np.column_stack([np.ones(len(y)), own]) for own in (table.filter(like="demand_"), table["prices"]))
    assert_allclose(fit.parameters, np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], y)[0])
    assert fit.converged and tp.lm1(fit).dim == 2


def spoil(table, column, value):
    return table.assign(**{column: table[column].mask(table["market_ids"] == 7, value)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: spoil(t, "shares", 0.0), r"zero or negative for \(market, product\) \(7, .*Remove the row"),
        (lambda t: spoil(t, "shares", 0.4), "sum to one or more in market 7.*market's size"),
        (lambda t: spoil(t, "prices", np.nan), r"'prices' is missing or infinite for \(market, product\) \(7, "),
        (lambda t: pd.concat([t, t.tail(1)]), r"more than one row for \(market, product\) \(299, "),
        (lambda t: t.drop(columns=list(t.filter(like="demand_"))), r"\(none\) do not move 'prices'"),
        (
            lambda t: t.drop(columns=list(t.filter(regex="instruments[1-4]"))),
            "3 parameters .* only 1 instruments.*differentiation",
        ),
        (lambda t: t.assign(prices=t["e1"]), "'prices' is collinear with earlier variables or the fixed effects"),
    ],
)
def test_bad_markets_are_named(drawn, change, message):
    with pytest.raises(tp.InputError, match=message):
        tp.fit(
            drawn.model, tp.MarketData.from_long(change(drawn.products), agents=drawn.agents), drawn.attributes[["e1"]]
        )


def test_a_failed_inversion_names_the_market(drawn):
    agents = spoil(drawn.agents, "weights", 1e-4)
    with pytest.raises(tp.InputError, match="not one, in market 7"):
        tp.MarketData.from_long(drawn.products, agents=agents)
    data = tp.MarketData.from_long(drawn.products, agents=agents, as_given=["weights"])
    with pytest.raises(tp.NumericalError, match=r"market 7 could not be inverted\. Check that the agents' weights"):
        tp.fit(drawn.model, data, drawn.attributes[["e1"]])


def test_other_failures_are_loud(drawn):
    proxies = drawn.attributes[["e1"]]
    with pytest.raises(tp.IdentificationError, match=r"Two-step GMM .* there are 5 markets"):
        tp.fit(drawn.model, drawn.data.subset(range(5)), proxies, gmm=tp.GMM(steps=2))
    with pytest.warns(tp.TorchproxyWarning, match="did not converge"):
        assert not tp.fit(drawn.model, drawn.data, proxies, max_iterations=1).converged
    with pytest.raises(tp.InputError, match="no market 7 in the table of agents"):
        tp.MarketData.from_long(drawn.products, agents=drawn.agents.query("market_ids != 7"))
    with pytest.raises(tp.IdentificationError, match="constant or collinear"):
        drawn.data.with_micro(drawn.micro, {"nothing": lambda consumers, options: 0 * options["prices"]})
    with pytest.warns(tp.TorchproxyWarning, match="'twice' adds nothing"):
        tp.fit(
            drawn.model,
            drawn.data.with_instruments(2 * drawn.data.to_frame(["demand_instruments0"]).set_axis(["twice"], axis=1)),
            proxies,
        )


def test_the_cereal_design_matches_the_real_datas_moments():
    drawn, real = tp.datasets.simulate_cereal(0.3, 200), tp.datasets.load_cereal()
    columns = ["prices", "demand_instruments0", "demand_instruments7"]
    assert_allclose(drawn.products[columns].std(), real.products[columns].std(), rtol=0.25)
    assert len(drawn.data.instruments) == 22 and 0.05 < (drawn.proxies - real.proxies).abs().mean().item() < 0.3
    assert drawn.truth["mushy"] == pytest.approx(0.209, abs=0.003)
