"""A new product's share, from its proxies alone, with a range that is calibrated on products that are left out.

Each product of the catalogue is entered again as a twin of itself, and the log-odds of that share are regressed on the
proxies that the product would have had if it were new. The range is the jackknife's (Barber, Candes, Ramdas and
Tibshirani, 2021). None of this is in Christensen and Compiani.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchproxy.counterfactuals.entrants import Entrants
from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.ids import locate
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError
from torchproxy.estimation.choices.ridge import product_means
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import network_of
from torchproxy.models.base import covariance_factor
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.proxies.placement import FEWEST_TO_PLACE, fit_placement
from torchproxy.tolerances import TINY

_MOST_PRODUCTS = 1024
_CONSUMERS = 128
_NO_CHOICE = 0.5
"""A product that nobody chose counts as chosen this often."""


class Popularity:
    """Variables that the user gives act through the model's coefficients, so the twins have them at their means.

    The others are part of what a text predicts, so each twin has its own.

    Args:
        system: The market's consumers.
        batch: Their first choices.
        given: The columns for which the new products have values.

    Attributes:
        not_given: The catalogue's mean of each other variable.
    """

    def __init__(
        self, fit: Fit, model: MixedLogit, system: ChoiceSystem, batch: ChoiceBatch, market: int, given: set[int]
    ) -> None:
        spec = model.specification
        distinct = batch.distinct()
        means, offers = (each[market] for each in product_means(model, distinct, distinct.rows.choice_sets.variables))
        given = given | {term.column for term in spec.terms.computed if given & set(term.sources)}
        self._usual = {column: means[offers > 0, column].mean() for column in range(len(spec.columns))}
        self.not_given = {column: value for column, value in self._usual.items() if column not in given}
        self._scale = covariance_factor(model.proxy_scale)
        self._few = system.with_batch(system.batch.thinned(_CONSUMERS))
        rows, self._features = as_if_new(fit, batch, offers > 0, self._scale)
        proxies = proxy_tensor(fit.proxies)[rows]
        values = self._usual_for(len(rows)) | {column: means[rows, column] for column in self.not_given}
        twins = Entrants(self._few, proxies @ self._scale, proxies @ model.proxy_slopes.T, values, [])
        # A prior pulls the effects toward what the text says, which would make the errors look small.
        chosen = batch.chosen.bincount(batch.weight, batch.n_options)[rows]
        missed = torch.where(chosen > 0, chosen, _NO_CHOICE) / replace(twins, system=system).expected_choices()[rows]
        self._log_odds = twins.shares(model.effects[market, rows] + missed.log()).logit()

    def effects(self, entrants: Entrants, proxies: Tensor, level: float) -> tuple[Tensor, list[Tensor]]:
        """The new products' predicted effects, and those at the two ends of their ranges."""
        count = len(self._log_odds)
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level!r}.")
        if (place := math.ceil(level * (count + 1))) > count:
            raise InputError(
                f"{count} products are too few to give a range at the level {level:g}. Give the new product's share or "
                f"utility, or a level of at most {math.floor(100 * count / (count + 1)) / 100:g}."
            )
        guessed, left_out = self._regress(proxies)
        reach = (self._log_odds - left_out).abs().kthvalue(place).values
        usual = replace(entrants, system=self._few, variables=self._usual_for(len(proxies)), terms=[])
        middle, *ends = (usual.effects_for((guessed + shift).sigmoid()) for shift in (0, -reach, reach))
        return middle, ends

    def _regress(self, proxies: Tensor) -> tuple[Tensor, Tensor]:
        """The log-odds for these proxies, and for each twin from the others."""
        known = self._log_odds
        if self._features is None:
            return known.mean().expand(len(proxies)), (known.sum() - known) / (len(known) - 1)
        centre = self._features.mean(0)
        old, new = ((each - centre) @ self._scale for each in (self._features, proxies))
        size = old.square().sum(1).mean().sqrt() + TINY
        found = fit_placement(old / size, known[:, None], known.new_ones(1), torch.ones(len(known)))
        return found.placement(new / size)[:, 0], found.left_out(torch.arange(len(known)))[:, 0]

    def _usual_for(self, count: int) -> dict[int, Tensor]:
        return {column: value.expand(count) for column, value in self._usual.items()}


def as_if_new(fit: Fit, batch: ChoiceBatch, offered: Tensor, scale: Tensor) -> tuple[Tensor, Tensor | None]:
    """Some of the offered products, and the proxies that they would get from text alone, if those can be had."""
    tuned = fit.tuning
    proxies = proxy_tensor(fit.proxies)
    rows = offered.nonzero()[:, 0]
    rows = rows[np.random.default_rng(12).permutation(len(rows))[:_MOST_PRODUCTS]]
    if len(rows) < FEWEST_TO_PLACE or not proxies.shape[1]:
        return rows, None
    if tuned is None or not tuned.epochs or (network := network_of(tuned)).encoder is None:
        return rows, proxies[rows]
    if network.encoder_has_moved:  # It has learned the other products by heart.
        held_out = torch.tensor(locate(tuned.encoder.held_out if tuned.encoder else (), network.products, "", ""))
        if len(held_out) and len(unseen := held_out[offered[held_out]]) >= FEWEST_TO_PLACE:
            return unseen, network.place(network.frozen_embeddings[unseen])
        return rows, None
    choices = batch.chosen.bincount(minlength=len(proxies))[: len(proxies)]
    inputs = network.placing_inputs(network.frozen_embeddings)
    return rows, fit_placement(inputs, proxies, scale.norm(dim=1), choices).left_out(rows)
