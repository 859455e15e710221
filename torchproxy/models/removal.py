"""Where those who chose an option go when it is removed, with a hand-derived gradient.

With ``omega`` the node weights of the choosers of ``A`` and ``q`` the probabilities without ``A``, the
probability of ``B`` as second choice is ``k = sum omega q_B``. That equals ``(P_B without A - P_B) / P_A``, but
loses no digits when ``P_A`` is tiny.
"""

import torch
from torch import Tensor

from torchproxy.models.directions import Term, chain
from torchproxy.models.system import System


class Removal:
    """One option removed from every row of a system.

    Attributes:
        defined: ``[N]``, whether the row has the option and at least one other.
        share: ``[N]``, the option's probability, or zero where not ``defined``.
        values: ``[N, O]`` second-choice probabilities, finite but meaningless where not ``defined``.
    """

    def __init__(self, system: System, option: int) -> None:
        available = system.available
        self.defined = available[:, option] & (available.sum(1) > 1)
        self._option = option
        self._conditioned = torch.where(self.defined, option, available.int().argmax(1))
        self._before = system.kernel
        log_share, self._posterior = self._before.condition(self._conditioned)
        remaining = available.clone()
        remaining[:, option] &= ~self.defined
        self._after = self._before.restricted(remaining)
        self.share = log_share.exp() * self.defined
        self.values = self._after.mean(self._posterior)

    def gradient(self, factors: Tensor, terms: list[Term], weights: Tensor, centre: Tensor) -> Tensor:
        """``[O, F]``: ``sum_n weights (dT_B - centre_B dP_A) / P_A``, where ``T_B = P_A k_B``.

        With ``centre = values`` this is the gradient of ``sum_n weights k``. At a node,
        ``d(p_A q_B) / du_m = p_A q_B [1(m = B) - (2 - p_A) q_m + (1 - p_A) 1(m = A)]``.
        """
        posterior = self._posterior * weights[:, None]
        leaving = posterior * (1 - self._before.chosen(self._conditioned))
        spread = self._after.average(leaving, factors)
        total = spread.sum(2, keepdim=True)
        centre = centre.expand(len(weights), -1)
        own = self._after.average(posterior, factors)
        to_removed = spread - total * centre[:, None]
        pooled = [term for term in terms if len(term.features) == 1]
        blocks = []
        by_utility = self._after.second_total(posterior + leaving, factors).neg_() if pooled else None
        if by_utility is not None:
            by_utility += (centre.T @ spread.flatten(1)).unflatten(1, spread.shape[1:]).transpose(0, 1)
            by_utility.diagonal(dim1=1, dim2=2).add_(own.sum(0))
            by_utility[:, :, self._option] += to_removed.sum(0)
        for term in terms:
            group, features = term.group, term.features
            if by_utility is not None and len(features) == 1:
                blocks.append(chain(by_utility[None], [term])[0])
                continue
            means = self._after.project(features, (posterior + leaving) * factors[group])
            block = (own[:, group, None] * features).sum(0) - self._after.average_total(means)
            block += (features * spread[:, group, None]).sum(2).T @ centre
            blocks.append((block + features[:, :, self._option].T @ to_removed[:, group]).T)
        return torch.cat(blocks, 1)
