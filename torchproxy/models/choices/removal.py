"""Where those who chose an option go when it is removed, with a hand-derived gradient.

With ``omega`` the node weights of the choosers of ``A`` and ``q`` the probabilities without ``A``, the
probability of ``B`` as second choice is ``k = sum omega q_B``. That equals ``(P_B without A - P_B) / P_A``, but
loses no digits when ``P_A`` is tiny. With nests, ``q`` is given that the first choice was ``A``.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchproxy.models.choices.directions import Term
from torchproxy.models.system import System


class Removal:
    """One option removed from every row of a system.

    Attributes:
        defined: ``[N]``, whether the row has the option and at least one other.
        share: ``[N]``, the option's probability, or zero where not ``defined``.
    """

    def __init__(self, system: System, option: int) -> None:
        available = system.available
        remaining = available.clone()
        remaining[:, option] = False
        self.defined = available[:, option] & remaining.any(1)
        self._option = option
        self._specification = system.specification
        self._before = system.kernel
        self._conditioned = torch.full_like(self.defined, option, dtype=torch.long)
        if not self.defined.all():
            self._conditioned = torch.where(self.defined, option, available.int().argmax(1))
            remaining = torch.where(self.defined[:, None], remaining, available)
        log_share, self._posterior = self._before.condition(self._conditioned)
        self._after = self._before.of_second_choice(remaining)
        self.share = log_share.exp() * self.defined

    @cached_property
    def values(self) -> Tensor:
        """``[N, O]`` second-choice probabilities, finite but meaningless where not ``defined``."""
        return self._after.mean(self._posterior)

    def gradient(self, factors: Tensor, terms: list[Term], weights: Tensor, centre: Tensor | None = None) -> Tensor:
        """``[O, F]``: ``sum_n weights (dT_B - centre_B dP_A) / P_A``, where ``T_B = P_A k_B``.

        By default ``centre`` is ``values``, which gives the gradient of ``sum_n weights k``. At a node,
        ``d(p_A q_B) / du_m = p_A q_B [1(m = B) - (2 - p_A) q_m]`` for ``m`` other than ``A``. Only differences in
        utility matter, so features are measured from those of ``A``.
        """
        self._specification.require_logit("This gradient")
        after = self._after.average(self._posterior, factors)
        self.values = after[:, 0]
        weighted_centre = (self.values if centre is None else centre) * weights[:, None]
        leaving = torch.addcmul(self._posterior, self._posterior, self._before.chosen(self._conditioned), value=-1)
        spread = self._after.average(leaving, factors)
        both = leaving.add_(self._posterior).mul_(weights[:, None])
        if any(term.pooled for term in terms):
            by_utility = (weighted_centre.T @ spread.flatten(1)).unflatten(1, spread.shape[1:]).transpose(0, 1)
            by_utility = by_utility - self._after.second_total(both, factors)
            by_utility += (weights @ after.flatten(1)).view(after.shape[1:]).diag_embed()
        blocks = []
        for term in terms:
            group = term.group
            features = term.features - term.features[:, :, self._option, None]
            if term.pooled:
                blocks.append(by_utility[group] @ features[:, 0].T)
                continue
            block = weights @ (after[:, group] * features) + (features * spread[:, group]).sum(2) @ weighted_centre
            blocks.append((block - self._after.product_total(both * factors[group] if group else both, features)).T)
        return torch.cat(blocks, 1)
