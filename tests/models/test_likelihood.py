"""One contract for every model variant: the kernels against a literal loop, hand derivatives against autograd."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import softmax

import torchproxy as tp
from tests.economies import PRODUCTS, VARIANTS, build, second_choices, simulate
from tests.oracle import jacobian
from torchproxy.estimation.choices.objective import evaluate
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.models.choices.counts import counts_log_likelihood
from torchproxy.models.choices.directions import Directions, indices
from torchproxy.models.choices.likelihood import Likelihood
from torchproxy.models.choices.removal import Removal
from torchproxy.models.kernels import chunks
from torchproxy.models.kernels.dense import FactoredKernel

variants = pytest.mark.parametrize("name", VARIANTS)


def prepared(name, people=12):
    _, data, model, proxies = build(name, people)
    batch, values = data.batch(model), torch.tensor(proxies.to_numpy())
    system = model.requires_grad_(False).system(batch, values)
    return system, ParameterMap.of(model, batch, values, list(proxies.columns)).basis


def moved(system, basis, step):
    return replace(system, composite=system.composite.like(system.composite.vector() + basis @ step))


def literal_node_probabilities(rows, model, proxies, point, outside):
    """One choice situation at one node, straight from the table and the module's parameters."""
    spec, p = model.specification, {name: value.detach().numpy() for name, value in model.named_parameters()}
    roots = [np.diag(scale) if scale.ndim == 1 else np.tril(scale) for scale in (p["random_scale"], p["proxy_scale"])]
    deviation = dict(zip(spec.random, roots[0] @ point[: len(spec.random)], strict=True))
    utility = np.array([-np.inf] * len(PRODUCTS) + [0.0] * outside)
    for row in rows.to_dict("records"):
        j, e = PRODUCTS.index(row["product_id"]), proxies.loc[row["product_id"]].to_numpy()
        u = p["effects"][spec.markets.index(row["region"]) if spec.markets else 0, j]
        u += e @ roots[1] @ point[len(spec.random) :]
        for variable, mean in zip(spec.variables, p["coefficients"], strict=True):
            coefficient = mean + deviation.get(variable, 0.0)
            u += row[variable] * (-np.exp(coefficient) if variable in spec.signs else coefficient)
        u += sum(value * row[a] * row[b] for (a, b), value in zip(spec.interactions, p["interactions"], strict=True))
        u += sum(row[a] * own @ e for a, own in zip(spec.demographics, p["proxy_slopes"], strict=True))
        utility[j] = u + sum(row[a] * own[j] for a, own in zip(spec.product_specific, p["product_slopes"], strict=True))
    return softmax(utility)


@variants
def test_probabilities_and_likelihood_match_a_literal_loop(name):
    integration = tp.Integration(draws=12) if name == "sobol" else tp.Integration(order=3)
    table, data, model, proxies = build(name, 9, integration=integration)
    batch, values = data.batch(model), torch.tensor(proxies.to_numpy())
    nodes = model.system(batch, values).nodes
    by_node = np.array(
        [
            [
                literal_node_probabilities(rows, model, proxies, point, data.outside_option)
                for point in nodes.points.numpy()
            ]
            for _, rows in table.groupby("choice_id")
        ]
    )
    assert_allclose(model(batch, values).exp().detach(), nodes.weights.numpy() @ by_node, atol=1e-14)
    chosen = by_node[np.arange(len(batch)), :, batch.chosen].reshape(9, -1, len(nodes)).prod(1)
    assert_allclose(model.log_likelihood(batch, values).detach(), np.log(chosen @ nodes.weights.numpy()), atol=1e-13)


@variants
def test_scores_and_hessian_match_autograd_and_finite_differences(name, monkeypatch):
    system, basis = prepared(name, 40)
    zero = basis.new_zeros(basis.shape[1])

    def by_person(step):
        return Likelihood(moved(system, basis, step)).values

    def total(step):
        return system.batch.person_weight @ by_person(step)

    monkeypatch.setattr(chunks, "CHUNK_ELEMENTS", 1)
    found = evaluate(system, basis, curvature=True, scores=True)
    assert_allclose(found.scores, torch.autograd.functional.jacobian(by_person, zero), atol=1e-11)
    assert_allclose(found.hessian, torch.autograd.functional.hessian(total, zero), atol=1e-10)
    assert_allclose(found.gradient, jacobian(lambda step: total(torch.tensor(step)).numpy(), zero.numpy()), atol=1e-6)


@variants
def test_information_is_the_conditional_variance_of_the_score(name):
    system, basis = prepared(name, 6)
    whole = Likelihood(system, Directions(system, basis))
    rows, batch, expected = whole.weighted_derivatives().flatten(0, 1), system.batch, 0
    for row in range(len(batch)):
        history = ((batch.person == batch.person[row]) & (torch.arange(len(batch)) <= row)).nonzero()[:, 0]

        def conditional(step, history=history):
            table = moved(replace(system, batch=batch.rows(history)), basis, torch.tensor(step)).kernel.table
            prior = system.nodes.weights * table[torch.arange(len(history) - 1), batch.chosen[history[:-1]]].prod(0)
            return (table[-1] @ prior / prior.sum())[batch.available[history[-1]]].numpy()

        slope, level = jacobian(conditional, np.zeros(basis.shape[1])), conditional(np.zeros(basis.shape[1]))
        expected += float(batch.weight[row]) * slope.T @ (slope / level[:, None])
    assert_allclose(rows.T @ rows, expected[np.ix_(whole.index, whole.index)], atol=1e-7)


@variants
def test_second_choice_gradient_matches_autograd_of_the_papers_difference(name):
    system, basis = prepared(name)
    directions, removal = Directions(system, basis), Removal(system, 2)
    weights, terms = system.batch.weight * removal.defined, directions.terms(system.batch)

    def total(step):
        before = moved(system, basis, step)
        after = before.changed(before.variables, before.available & (torch.arange(before.available.shape[1]) != 2))
        shares = before.kernel.mean()[removal.defined]
        return weights[removal.defined] @ ((after.kernel.mean()[removal.defined] - shares) / shares[:, 2:3])

    expected = torch.autograd.functional.jacobian(total, basis.new_zeros(basis.shape[1]))
    assert_allclose(removal.gradient(directions.factors, terms, weights), expected[:, indices(terms)], atol=1e-10)


@pytest.mark.parametrize("outside", [False, True])
def test_counted_second_choices_match_autograd(outside):
    table = simulate(80, outside=outside)
    first = table[table["choice"] == 1].set_index("choice_id")["product_id"]
    pairs = first.to_frame("first").assign(second=second_choices(table))
    data = tp.ChoiceData.from_long(table, outside_option=outside).with_second_choices(pairs.reset_index(drop=True))
    model = tp.MixedLogit(PRODUCTS, ["price"], ["price"], rank=1).requires_grad_(False)
    system = model.system(data.batch(model), torch.linspace(-1, 1, 7)[:, None])
    basis = torch.eye(len(system.composite.vector()), dtype=torch.float64)

    def total(step):
        there = moved(system, basis, step)
        return Likelihood(there).values.sum() + counts_log_likelihood(there, system.batch.counts.table)

    found, zero = evaluate(system, basis, curvature=True), basis.new_zeros(len(basis))
    assert found.total == pytest.approx(float(total(zero)))
    assert_allclose(found.gradient, torch.autograd.functional.jacobian(total, zero), atol=1e-10)
    assert_allclose(found.hessian, torch.autograd.functional.hessian(total, zero), atol=1e-9)


def test_the_factored_kernel_is_the_default_and_equals_the_log_space_one(monkeypatch):
    system, _ = prepared("random price")
    fast = system.kernel
    monkeypatch.setattr("torchproxy.models.choices.system.LARGEST_FACTORED_RANGE", 0.0)
    slow = replace(system).kernel
    assert isinstance(fast, FactoredKernel) and not isinstance(slow, FactoredKernel)
    for method in ("log_probabilities", "log_sum", "mean"):
        assert_allclose(getattr(fast, method)(), getattr(slow, method)(), atol=1e-13)


@pytest.mark.parametrize(("coefficient", "deviation"), [(-900.0, 0.5), (-1.0, 400.0), (900.0, 400.0)])
def test_extreme_utilities_give_finite_values_and_gradients(coefficient, deviation):
    _, data, model, proxies = build("proxies", 20, integration=tp.Integration(order=5))
    with torch.no_grad():
        model.coefficients[0], model.proxy_scale[0] = coefficient, deviation
    batch, values = data.batch(model), torch.tensor(proxies.to_numpy(), requires_grad=True)
    log_probabilities = model(batch, values)
    assert log_probabilities[batch.available].isfinite().all()
    assert_allclose(log_probabilities.logsumexp(1).detach(), 0, atol=1e-10)
    chosen = log_probabilities.gather(1, batch.chosen[:, None])[:, 0]
    assert_allclose(chosen.detach(), model.log_likelihood(batch, values).detach(), rtol=1e-12, atol=1e-12)
    (chosen.sum() - model.loss(batch, values)).backward()
    assert values.grad.isfinite().all() and model.coefficients.grad.isfinite().all()
