"""Write docs/api.md from the public names' signatures and docstrings.

python docs/write_api.py
"""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchproxy as tp

INTRODUCTION = """# API reference

Every public name, with its arguments and defaults. `python docs/write_api.py` writes this page from the docstrings.
The [config keys](command-line.md#configs) have their own table.
"""
SECTIONS = {
    "data": "Data",
    "models": "Models",
    "proxies": "Proxies",
    "estimation": "Estimation",
    "training": "Fine-tuning",
    "counterfactuals": "Counterfactuals",
    "inference": "Inference",
    "interop": "Importing fits",
    "evaluation": "Evaluation",
    "datasets": "Data sets",
    "errors": "Errors",
}
MEMBERS = {
    tp.ChoiceData: "from_long from_wide from_purchases products markets ids people "
    "with_second_choices subset folds batch to_dataset",
    tp.MarketData: "from_long products markets to_frame with_instruments with_micro subset folds batch",
    tp.ChoiceBatch: "to",
    tp.ChoiceLoss: "to_fit",
    tp.MixedLogit: "forward log_likelihood loss with_rank keep_in_bounds",
    tp.BLP: "forward loss with_rank",
    tp.TextEncoder: "embed tokenize forward save",
    tp.ImageEncoder: "embed save",
    tp.ProxyNetwork: "to_frame embed export",
    tp.Fit: "converged log_likelihood parameters covariance proxies model mean_utilities predict "
    "individual_coefficients to_frame to_latex save",
    tp.Demand: "products options available index in_market variable with_variable demographic with_demographic "
    "original without shares derivatives coefficient parameter surplus willingness_to_pay",
    tp.Result: "to_frame to_latex covariance influence transform difference ratio simultaneous closest_substitutes",
}
"""The public methods and properties. A class's others are internal."""

NOT_BUILT_BY_USERS = (tp.ChoiceData, tp.MarketData, tp.ChoiceBatch, tp.Fit, tp.Demand, tp.Result)


def signature(value: Any) -> str:
    if (
        isinstance(value, property)
        or value in NOT_BUILT_BY_USERS
        or (inspect.isclass(value) and issubclass(value, Exception))
    ):
        return ""
    found = inspect.signature(value.__init__ if inspect.isclass(value) else value)
    shown = [own.replace(annotation=own.empty) for name, own in found.parameters.items() if name != "self"]
    return str(inspect.Signature(shown)).replace("<factory>", "{}")


def text(value: Any) -> str:
    """The docstring as Markdown, with its arguments as a list."""
    own = inspect.cleandoc(value.__doc__ or "")
    own = "" if dataclasses.is_dataclass(value) and own.startswith(f"{value.__name__}(") else own
    own = re.sub(r"\n {8}", " ", own.replace("``", "`"))
    own = re.sub(r"^ {4}([\w, ]+): ", lambda found: f"- `{found[1].replace(', ', '`, `')}`: ", own, flags=re.MULTILINE)
    return (
        re.sub(r"^(Args|Attributes):\n", "", own, flags=re.MULTILINE)
        .replace("Returns:\n    ", "Returns: ")
        .replace("\n    ", " ")
    )


def blocks() -> Iterator[str]:
    public = {f"tp.{name}": getattr(tp, name) for name in tp.__all__ if name != "datasets"}
    public |= {f"tp.datasets.{name}": getattr(tp.datasets, name) for name in tp.datasets.__all__}
    for name in sorted(public, key=lambda name: list(SECTIONS).index(public[name].__module__.split(".")[1])):
        value = public[name]
        yield f"## {SECTIONS[value.__module__.split('.')[1]]}"
        yield f"### {name}"
        yield f"`{name}{signature(value)}`" if signature(value) else ""
        yield text(value)
        returned = inspect.signature(value).return_annotation if inspect.isfunction(value) else None
        if dataclasses.is_dataclass(returned) and returned not in public.values():
            fields = [field.name for field in dataclasses.fields(returned)]
            members = [member for member in (*fields, *vars(returned)) if not member.startswith("_")]
            yield f"It returns an object with `{'`, `'.join(dict.fromkeys(members))}`. {text(returned)}"
        for member in MEMBERS.get(value, "").split():
            own = getattr(value, member)
            yield f"**`.{member}{signature(own)}`** {text(own)}".strip()


def page() -> str:
    found = list(filter(None, blocks()))
    kept = [block for index, block in enumerate(found) if not block.startswith("## ") or block not in found[:index]]
    return "\n".join([INTRODUCTION, "\n\n".join(kept), ""])


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
