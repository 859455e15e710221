"""Which way a counterfactual is averaged."""

from dataclasses import dataclass

from torchproxy.counterfactuals.base import Counterfactual, Sample
from torchproxy.counterfactuals.substitution import Diversion, SecondChoice
from torchproxy.errors import InputError
from torchproxy.inference.averaging import CounterfactualMean, Function
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.choices.substitution import SubstitutionMean
from torchproxy.inference.estimator import Demands


@dataclass(frozen=True)
class UserFunction(Counterfactual):
    """A user's function."""

    function: Function

    def prepare(self, sample: Sample) -> Function:
        return self.function

    def describe(self) -> str:
        return "Your own counterfactual."


def as_counterfactual(given: Function) -> Counterfactual:
    if isinstance(given, type) or not callable(given):
        raise InputError(f"A counterfactual is an object such as tp.SecondChoice() or a function, not {given!r}.")
    return given if isinstance(given, Counterfactual) else UserFunction(given)


def averager(counterfactual: Counterfactual, demands: Demands, quick: bool) -> CounterfactualMean:
    """If ``quick``, Sobol points may work in single precision."""
    market = getattr(counterfactual, "market", None)
    if market is not None and type(counterfactual).__module__.startswith("torchproxy."):  # Others may need all rows.
        demands = demands.within(market)
    demands = demands.merged()
    function = counterfactual.prepare(demands.sample)
    on_choice_sets = (
        isinstance(demands, ChoiceDemands)
        and (quick or demands.system.batch.sparse)
        and demands.model.specification.nests is None
    )
    if on_choice_sets and type(function) in (SecondChoice, Diversion):  # A subclass may compute something else.
        assert isinstance(function, SecondChoice | Diversion) and isinstance(demands, ChoiceDemands)
        return SubstitutionMean(function, demands, quick)
    return CounterfactualMean(function, demands, built_in=not isinstance(counterfactual, UserFunction))
