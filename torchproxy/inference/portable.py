"""What a pickled result holds: no person's own id, and none of the user's code."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from torchproxy.errors import InputError, held_warnings
from torchproxy.estimation.result import Fit
from torchproxy.estimation.storage.saving import stored_data

_CODED: WeakKeyDictionary[Fit, Fit] = WeakKeyDictionary()
"""Results that are pickled together must share one fit, to be combined afterwards."""


def portable(state: dict[str, Any]) -> dict[str, Any]:
    """A result's attributes, with its fit's data as ``Fit.save`` stores it, and only a built-in counterfactual."""
    asked = state["counterfactual"]
    built_in = type(asked).__module__.startswith("torchproxy.counterfactuals.")
    return state | {"fit": _coded(state["fit"]), "counterfactual": asked if built_in else None}


def _coded(fit: Fit) -> Fit:
    if fit not in _CODED:
        try:
            saved = stored_data(fit.model, fit.data, fit.gmm, keep_ids=False)
        except InputError as error:
            raise InputError(
                "A pickled result holds no person's id, and this model needs them. Use to_frame()."
            ) from error
        with held_warnings():  # They were given when the data was read.
            _CODED[fit] = replace(fit, data=type(fit.data).restore(saved))
    return _CODED[fit]
