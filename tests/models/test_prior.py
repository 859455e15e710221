"""The prior and its parts, against a normal model whose evidence is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from torch.distributions import Normal, kl_divergence

import torchproxy as tp
from torchproxy.models.prior import Draw, Prior, text_axes
from torchproxy.proxies.placement import _kernel, _left_out, fit_placement
from torchproxy.training.blocks import Blocks, in_pairs, pair_share


def embeddings(rows, width, seed=0):
    values = torch.randn(rows, width, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    values = (values - values.mean(0)) / torch.arange(1, width + 1)
    return values / values.square().sum(1).mean().sqrt()


def test_the_bound_finds_each_columns_variances_and_its_posterior_means():
    text, generator = embeddings(3000, 6), torch.Generator().manual_seed(1)
    own = torch.randn(3000, 3, generator=generator) * torch.tensor([1.0, 0.5, 0.0])
    from_text = text.float() @ torch.randn(6, 3, generator=generator) * torch.tensor([0.0, 1.0, 0.0])
    seen = from_text + own + 0.5 * torch.randn(3000, 3, generator=generator)
    prior = Prior((3000, 3), text_axes(text), residual=True, scale=0.3, level=False, stream=0)
    optimizer = torch.optim.Adam(prior.parameters(), 0.1, (0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
    for step in range(500):
        misfit = sum((prior(text, Draw(step, sign)) - seen).square().sum() for sign in (1, -1))
        optimizer.zero_grad()
        (misfit + prior.divergence()).backward()  # The mean of two draws, over twice a variance of a quarter.
        optimizer.step()
        schedule.step()
    prior.requires_grad_(False)
    assert_allclose(prior.residual.log_scale.exp(), [1.0, 0.5, 0.0], atol=0.12)
    assert prior.head.log_scale.exp()[[0, 2]].max() < 0.1 * prior.head.log_scale.exp()[1]
    exact = from_text + (seen - from_text) * torch.tensor([0.8, 0.5, 0.0])
    assert (prior(text) - exact).square().mean(0).sqrt().max() < 0.05
    parts = (Normal(each.mean, each.log_deviation.exp()) for each in (prior.head, prior.residual))
    assert_allclose(prior.divergence(), sum(kl_divergence(own, Normal(0, 1)).sum() for own in parts), rtol=1e-4)


def test_errors_with_one_product_left_out_are_those_of_fitting_again():
    kernel, target = _kernel(embeddings(15, 4), embeddings(15, 4), 0.7), embeddings(15, 2, seed=1)
    for ridge, errors in _left_out(kernel, target):
        weights = torch.linalg.solve(kernel[1:, 1:] + ridge * torch.eye(14, dtype=torch.float64), target[1:])
        assert_allclose(errors[0], target[0] - kernel[0, 1:] @ weights, atol=1e-8)


def test_new_products_are_placed_by_a_pattern_that_no_linear_head_has():
    text = embeddings(700, 3)
    proxies = torch.stack([(2 * text[:, 0]).cos(), text[:, 0] * text[:, 1]], 1)
    noisy = proxies + 0.2 * torch.randn(700, 2, generator=torch.Generator().manual_seed(2))
    found = fit_placement(text[:600], noisy[:600], torch.ones(2), torch.full((600,), 30))
    placement, weight = found.placement, found.reliability
    assert (placement(text[600:]) - proxies[600:]).square().mean() < 0.1 * proxies.var(0).mean() and weight > 0.9


def test_blocks_hold_each_choice_once_with_its_person_and_its_second_choice():
    random = np.random.default_rng(0)
    log = pd.DataFrame({"person": np.arange(40).repeat(np.arange(40) % 11 + 1)})
    log["product_id"] = random.integers(9, size=len(log))
    seconds = pd.Series((log["product_id"].to_numpy() + 1) % 9, log.index + 1).iloc[::3]
    data = tp.ChoiceData.from_purchases(log, panel="person").with_second_choices(seconds)
    batch = data.batch(tp.MixedLogit(data.products))
    together = []
    for seed in range(200):
        blocks = Blocks.drawn(batch, 4, seed)
        part = blocks.take(batch, torch.arange(len(blocks)))
        sizes = part.person[part.first].bincount()
        assert torch.equal(blocks.rows.sort().values, torch.arange(len(batch))) and sizes.max() == 4
        assert torch.equal(batch.person[blocks.rows], batch.person[blocks.rows[blocks.starts]][part.person])
        assert (blocks.rows.diff()[~part.first[1:]] == 1).all() and part.first[blocks.starts].all()
        rows = ((batch.person == 7) & batch.first).nonzero()[:2, 0]
        together.append(len(part.person[torch.isin(blocks.rows, rows)].unique()) == 1)
    assert np.mean(together) == pytest.approx(pair_share(batch.people(torch.tensor([7])), 4), abs=0.08)
    model = tp.MixedLogit(data.products).requires_grad_(False)
    model.effects += torch.arange(9) / 5
    assert model.loss(in_pairs(batch, 3)[0]) == pytest.approx(model.loss(batch))


def test_what_is_left_out_is_what_a_regression_without_it_gives():
    random = torch.Generator().manual_seed(0)
    text = torch.randn(40, 3, generator=random).double() / 3**0.5
    proxies = text[:, :2].sin() + torch.randn(40, 2, generator=random) / 10
    found = fit_placement(text, proxies, torch.ones(2), torch.ones(40))
    placement = found.placement
    kernel = _kernel(text, text, placement.sharpness)
    ridge = ((proxies - placement(text)) / placement.weights).median()
    weights = torch.linalg.solve(kernel[1:, 1:] + ridge * torch.eye(39), proxies[1:] - placement.centre)
    assert torch.allclose(
        found.left_out(torch.tensor([7, 0]))[1], placement.centre + kernel[0, 1:] @ weights, atol=1e-4
    )
