"""Agents who come with their own tastes: whether those stand for normal ones, and the same agents without them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchproxy.data.markets.batch import MarketBatch, Micro
from torchproxy.data.markets.data import MarketData
from torchproxy.data.markets.panel import numbered
from torchproxy.data.markets.tables import WEIGHT_GAP

_NORMAL_MOMENTS = ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96))
"""Each power of a standard normal, with its mean and its variance."""

_STANDARD_ERRORS = 5
_SAME_NODE = 1e-9

_FEWEST_IN_A_SAMPLE = 11
"""Fewer agents of equal weight are more likely types or deciles than draws."""

_CHANCE = 3
_MOSTLY_NOISE = 0.5
"""Differences are all noise if its share of them is within so many standard errors of one, and above this."""


def look_normal(batch: MarketBatch, tastes: int) -> bool:
    """Whether the first ``tastes`` nodes could be draws of, or a rule for, independent standard normals.

    Their weighted moments, and their covariances with each other and with demographics, must be within chance.
    """
    assert batch.nodes is not None
    if (batch.weights.sum(1) - 1).abs().max() > WEIGHT_GAP:  # Importance weights describe no population without them.
        return False
    present = batch.weights != 0
    weights = batch.weights[present] / batch.weights.sum()
    nodes = batch.nodes[present][:, :tastes]
    # A node that many agents share is one draw, however often it is used.
    same = np.unique(nodes.numpy(), axis=0, return_inverse=True)[1]
    margin = _STANDARD_ERRORS * float(np.linalg.norm(np.bincount(same, weights.numpy())))
    gaps = [(weights @ nodes**power - mean) / variance**0.5 for power, mean, variance in _NORMAL_MOMENTS]
    demographics = batch.demographics[present] - weights @ batch.demographics[present]
    demographics = (demographics / (weights @ demographics.square()).sqrt()).nan_to_num(0, 0, 0)
    weighted = nodes.T * weights
    gaps += [(weighted @ nodes).triu(1).flatten(), (weighted @ demographics).flatten()]
    return bool(torch.cat(gaps).abs().max() <= margin)


def same_in_every_market(batch: MarketBatch, tastes: int) -> bool:
    """Whether the nodes' first two moments are, so that their error cannot pass for a difference between markets."""
    assert batch.nodes is not None
    nodes = batch.nodes[..., :tastes]
    moments = (batch.weights[..., None] * torch.cat([nodes, nodes.square()], 2)).sum(1)
    return bool((moments - moments[0]).abs().max() <= _SAME_NODE)


def noise_shares(batch: MarketBatch) -> Tensor:
    """``[D]``: the part of the differences in each demographic's market means that sampling the agents explains.

    It is one where they differ as mere samples of one population do, and zero where the agents are no random sample.
    """
    values = batch.demographics
    if len(batch) < 2 or not values.numel() or not _are_a_sample(batch.weights):
        return values.new_zeros(values.shape[2])
    means, variances = _market_moments(batch)
    # An agent who is listed once for each of several nodes is one draw.
    copies = np.gcd.reduce(values.diff(dim=1).any(2).any(0).nonzero()[:, 0].numpy() + 1, initial=values.shape[1])
    agents = (batch.weights != 0).sum(1)[:, None, None] / copies
    shares = ((variances / (agents - 1)).mean(0) / means.var(0))[0].nan_to_num(0, 0)
    by_chance = shares.log().abs() <= _CHANCE * (2 / (len(batch) - 1)) ** 0.5
    return torch.where(by_chance & (shares > _MOSTLY_NOISE), 1.0, shares * (shares < 1))


def without_noise(batch: MarketBatch) -> Tensor:
    """The demographics, with one mean and variance in all markets for each whose differences are all noise."""
    if not (is_noise := noise_shares(batch) == 1).any():
        return batch.demographics
    means, variances = _market_moments(batch)
    standardised = ((batch.demographics - means) / variances.sqrt()).nan_to_num(0, 0, 0)
    return torch.where(is_noise, means.mean(0) + standardised * variances.mean(0).sqrt(), batch.demographics)


def _market_moments(batch: MarketBatch) -> tuple[Tensor, Tensor]:
    """``[N, 1, D]`` means and variances of the demographics."""
    weights = (batch.weights / batch.weights.sum(1, keepdim=True))[..., None]
    means = (weights * batch.demographics).sum(1, keepdim=True)
    return means, (weights * (batch.demographics - means).square()).sum(1, keepdim=True)


def _are_a_sample(weights: Tensor) -> bool:
    return weights.shape[1] >= _FEWEST_IN_A_SAMPLE and bool(((weights == weights[:, :1]) | (weights == 0)).all())


def without_nodes(data: MarketData, demographics: Sequence[str]) -> MarketData:
    """The agents keep their weights. Those of a market who are alike in ``demographics`` and surveys become one."""
    agents = data._agents
    assert agents is not None
    traits = [agents.market, *agents.columns(demographics)[agents.market, agents.slot].T]
    if len(demographics) and _are_a_sample(torch.from_numpy(agents.columns(["weights"])[..., 0])):
        traits.append(agents.slot)  # They stay a sample, whose noise can then be told.
    if data._micro is not None:
        traits.append(_survey_codes(data._micro, agents.filled.shape)[agents.market, agents.slot])
    _, rows, group = np.unique(np.column_stack(traits), axis=0, return_index=True, return_inverse=True)
    return _with_agents(data, rows, np.bincount(group, agents.table.numbers("weights")), {})


def with_paired_nodes(data: MarketData, nodes: NDArray[np.float64]) -> MarketData:
    """Each agent is split among its own ``[agents, pairs, tastes]`` nodes and their opposites, in every market."""
    agents = data._agents
    assert agents is not None
    both = np.concatenate([nodes, -nodes], 1)
    copies = both.shape[1]
    order = np.lexsort([agents.slot, agents.market])
    columns = both[agents.slot[order]].reshape(-1, both.shape[2]).T
    rows = order.repeat(copies)
    weights = agents.table.numbers("weights")[rows] / copies
    return _with_agents(data, rows, weights, {f"nodes{index}": column for index, column in enumerate(columns)})


def _with_agents(
    data: MarketData, rows: NDArray[np.intp], weights: NDArray[np.number], nodes: dict[str, NDArray[np.float64]]
) -> MarketData:
    """These ``rows`` of the agents, which are in order of market, with other weights and nodes."""
    agents = data._agents
    assert agents is not None
    market = agents.market[rows]
    slot = np.arange(len(rows)) - np.searchsorted(market, market)
    table = agents.table
    frame = table.frame.iloc[rows].drop(columns=numbered(table.columns, "nodes")).reset_index(drop=True).assign(**nodes)
    frame[table.columns[table.position("weights")]] = weights
    others = replace(agents, table=table.with_frame(frame), market=market, slot=slot, slots=range(int(slot.max()) + 1))
    if data._micro is None:
        return replace(data, _agents=others)
    source = torch.from_numpy(others.grid(agents.slot[rows]))

    def kept(by_agent: Tensor, markets: Tensor) -> Tensor:
        return by_agent[torch.arange(len(markets))[:, None], source[markets]]

    surveys = tuple(
        replace(each, inclusion=kept(each.inclusion, each.markets), values=kept(each.values, each.markets))
        for each in data._micro.surveys
    )
    return replace(data, _agents=others, _micro=replace(data._micro, surveys=surveys))


def _survey_codes(micro: Micro, shape: tuple[int, ...]) -> NDArray[np.int64]:
    """``[markets, agents]``: equal for agents whom every survey samples and measures alike."""
    codes = torch.zeros(*shape, len(micro.surveys), dtype=torch.long)
    for index, survey in enumerate(micro.surveys):
        by_agent = torch.cat([survey.inclusion[..., None], survey.values], 3).flatten(2)
        codes[survey.markets, :, index] = _codes(by_agent)
    return _codes(codes).numpy()


def _codes(by_agent: Tensor) -> Tensor:
    return by_agent.flatten(0, 1).unique(dim=0, return_inverse=True)[1].view(by_agent.shape[:2])
