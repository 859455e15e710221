"""The sparse route, against the dense kernel and against the likelihood written out one choice at a time."""

import dataclasses

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import VARIANTS, build, second_choices
from torchproxy import limits
from torchproxy.models.integration.rules import turned_nodes
from torchproxy.models.kernels import chunks


def value_and_gradient(model, batch, proxies):
    proxies = torch.tensor(proxies.to_numpy(dtype=float), requires_grad=True)
    loss = model.loss(batch, proxies)
    slopes = torch.autograd.grad(loss, [proxies, *model.parameters()], allow_unused=True, materialize_grads=True)
    return torch.cat([loss.detach()[None], *(slope.flatten() for slope in slopes)])


def listed(batch):
    return batch.with_choice_sets(batch.choice_sets)


@pytest.mark.parametrize("ranked", [False, True])
@pytest.mark.parametrize("name", VARIANTS)
def test_both_routes_give_the_same_likelihood_and_gradient(name, ranked):
    table, data, model, proxies = build(name)
    dense = (data.with_second_choices(second_choices(table)) if ranked else data).batch(model)
    sparse = listed(dense)
    assert_allclose(*(value_and_gradient(model, batch, proxies) for batch in (sparse, dense)), rtol=1e-10, atol=1e-10)
    assert sparse.sparse and not dense.sparse


@pytest.mark.parametrize("name", ["panel", "demographics, markets, weights"])
def test_chunks_that_are_computed_again_change_nothing(name, monkeypatch):
    _, data, model, proxies = build(name, 120)
    whole = value_and_gradient(model, data.batch(model), proxies)
    monkeypatch.setattr(chunks, "CHUNK_ELEMENTS", 1)
    assert_allclose(value_and_gradient(model, listed(data.batch(model)), proxies), whole, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("size", [1, 30, 300])
def test_float32_and_extreme_tastes_keep_their_digits(size):
    _, data, model, proxies = build("outside option, full covariance")
    nodes = turned_nodes(0, 2, 64, 3, "cpu")
    with model.using(nodes):
        single, dense = (
            value_and_gradient(model, each, size * proxies) for each in (listed(data.batch(model)), data.batch(model))
        )
    with model.using(dataclasses.replace(nodes, precision=torch.float64)):
        double = value_and_gradient(model, listed(data.batch(model)), size * proxies)
    assert_allclose(double, dense, rtol=1e-8, atol=1e-8)
    assert_allclose(single, dense, atol=1e-4 * dense.abs().max())


@pytest.fixture(scope="module")
def catalogue():
    return tp.datasets.simulate_catalogue(70, 11, choices=3, shelf=5, rank=32, held_out=2)


def test_rank_32_with_every_kind_of_term_is_the_formula(catalogue):
    table = catalogue.choices.assign(
        product_id=lambda own: own["product_id"].astype(int), age=lambda own: own["person"] / 9
    )
    table = table[(table["choice_id"] % 4 > 0) | ~table["choice"]].sample(frac=1, random_state=0)
    second = table[~table["choice"]].groupby("choice_id")["product_id"].first().iloc[::2]
    data = tp.ChoiceData.from_long(table, outside_option=True, panel="person").with_second_choices(second)
    model = tp.MixedLogit(catalogue.products[::-1], ["price"], rank=32, demographics=["age"])
    for parameter in model.parameters():
        parameter.data = 0.2 * torch.randn(parameter.shape, generator=torch.Generator().manual_seed(0)).double()
    proxies, batch = catalogue.attributes.to_numpy(), data.batch(model)
    found = model.log_likelihood(batch, torch.tensor(proxies[::-1].copy())).detach()
    tastes = (
        model.system(batch, torch.tensor(proxies[::-1].copy())).nodes.points.numpy()
        * model.proxy_scale.detach().numpy()
    )
    effects, slopes = model.effects.detach().numpy()[0, ::-1], model.proxy_slopes.detach().numpy()[0]
    expected = np.ones((11, len(tastes)))
    for (person, choice), rows in table.groupby(["person", "choice_id"]):
        odds = {
            row.product_id: np.exp(
                effects[row.product_id]
                + model.coefficients.item() * row.price
                + (tastes + row.age * slopes) @ proxies[row.product_id]
            )
            for row in rows.itertuples()
        } | {"outside": 1.0}
        ranking = [next(iter(rows["product_id"][rows["choice"]]), "outside"), *second[second.index == choice]]
        for option in ranking:
            total = sum(odds.values())
            expected[person] *= odds.pop(option) / total
    assert batch.sparse and len(tastes) == 2048
    assert_allclose(found, np.log(expected.mean(1)), rtol=1e-10)


def test_a_sparse_batch_shows_the_usual_shapes_and_then_follows_changes_to_them(catalogue):
    model, data = tp.MixedLogit(catalogue.products, ["price"]), catalogue.data
    model.coefficients.data -= 1
    batch = data.batch(model)
    assert model(batch).shape == (33, 70) and batch.to("cpu").sparse and batch.sparse
    before, table = model.loss(batch), catalogue.choices
    assert batch.available.sum() == len(table) and not batch.sparse
    assert_allclose(
        batch.variables[table["choice_id"].to_numpy().copy(), table["product_id"].astype(int).to_numpy().copy(), 0],
        table["price"],
    )
    assert model.loss(batch).item() == pytest.approx(before.item())
    batch.variables.zero_()
    assert model.loss(batch).item() == pytest.approx(33 * np.log(5))


def test_a_grid_past_the_limit_is_refused_and_nothing_else_needs_one(monkeypatch):
    drawn = tp.datasets.simulate_catalogue(60, 150, choices=4, shelf=4, rank=2, held_out=50)
    monkeypatch.setitem(limits.LIMITS, "cells of choices by products", 1)
    model, tuning = tp.MixedLogit(drawn.products, ["price"], rank=2), tp.Tuning(max_epochs=1, min_gain=0)
    fit = tp.finetune(
        model, drawn.data, torch.nn.Identity(), drawn.embeddings, tuning, trainer={"enable_progress_bar": False}
    )
    assert fit.predict(drawn.choices).sum() == pytest.approx(600)
    assert np.isfinite(tp.score(fit, drawn.held_out)["gain"]).all() and fit.to_frame()["se"]["price"] > 0
    assert tp.predict_entry(fit, fit.proxies.head(1), share=0.1)["fraction"].sum() == pytest.approx(1)
    with pytest.raises(tp.InputError, match="36,000 cells of choices by products"):
        model(drawn.data.batch(model), torch.zeros(60, 2))
