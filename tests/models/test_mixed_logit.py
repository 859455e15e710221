import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, build


def test_gradients_reach_float32_proxies_and_match_finite_differences():
    _, data, model, proxies = build("random price", 8, integration=tp.Integration(order=4))
    batch, values = data.batch(model), torch.tensor(proxies.to_numpy(), requires_grad=True)
    assert torch.autograd.gradcheck(lambda each: model(batch, each)[batch.available], values)
    single = values.detach().float().requires_grad_()
    model.loss(batch, single).backward()
    assert single.grad.dtype == torch.float32 and single.grad.abs().sum() > 0


def test_a_row_has_the_same_probabilities_in_any_batch():
    _, data, model, proxies = build("random price")
    batch, values = data.batch(model), torch.tensor(proxies.to_numpy())
    assert_allclose(model(batch.rows(slice(3, 5)), values).detach(), model(batch, values)[3:5].detach(), atol=1e-14)


def test_the_default_rule_is_accurate_for_wide_tastes():
    _, data, model, proxies = build("proxies")
    exact = build("proxies", integration=tp.Integration(order=150))[2]
    values = 4 * torch.tensor(proxies.to_numpy())
    assert_allclose(*(each(data.batch(each), values).exp().detach() for each in (model, exact)), atol=3e-4)


@pytest.mark.parametrize("spreads", [[2.0, 0.0], [1.5] * 7 + [0.001]])
def test_rules_have_unit_covariance_and_are_symmetric_in_a_narrow_dimension(spreads):
    nodes = tp.Integration().nodes(spreads[:1], spreads[1:], 2)
    points, weights = nodes.points.numpy(), nodes.weights.numpy()
    assert nodes.simulated == (len(spreads) > 2)
    assert_allclose(points.T @ (points * weights[:, None]), np.eye(len(spreads)), atol=2e-4)
    assert weights @ (points[:, -1] * np.exp(points[:, 0])) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": "price"}, r"\['price'\]"),
        ({"variables": ["price"], "random": ["prize"]}, "Did you mean 'price'"),
        ({"variables": ["price", "price"]}, "more than once"),
        ({"rank": -1}, "rank"),
        ({"covariance": "ful"}, "Did you mean 'full'"),
        ({"attributes": ["size"]}, "'size' does nothing"),
        ({"demographics": ["income"]}, "product_specific"),
        ({"variables": ["price"], "lognormal": {"price": "negative"}}, "not in random"),
        ({"rank": 6, "integration": tp.Integration(order=30)}, r"729,000,000 integration nodes.*order=5"),
        ({"markets": range(600_000)}, "parameters, and the limit is 3,500,000"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(tp.InputError, match=message):
        tp.MixedLogit(PRODUCTS, **arguments)


def test_wrong_proxy_shape_and_wrong_dtype_are_refused():
    _, data, model, _ = build("proxies")
    with pytest.raises(tp.InputError, match=r"\(7, 2\)"):
        model(data.batch(model), torch.tensor(PROXIES.to_numpy()).T)
    with pytest.raises(tp.InputError, match="float64"):
        model.float()(data.batch(model), torch.tensor(PROXIES.to_numpy()))
