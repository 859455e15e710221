"""Correct a fit's counterfactuals, print them, and write the results folder."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from torchproxy.cli.wording import for_the_command_line, tell
from torchproxy.correction.correct import correct
from torchproxy.counterfactuals.base import Counterfactual
from torchproxy.data.ids import id_key
from torchproxy.data.io.reader import Source
from torchproxy.errors import InputError, NumericalError
from torchproxy.estimation.result import Fit
from torchproxy.estimation.storage.archive import saved_files
from torchproxy.evaluation.assessment import Assessment, assess, assess_uncorrected
from torchproxy.evaluation.decisions import Answer, Launch, Question, summary
from torchproxy.evaluation.findings import Finding
from torchproxy.evaluation.plots import headline_rows
from torchproxy.evaluation.reporting import about, render, versions
from torchproxy.evaluation.shop import Shop
from torchproxy.evaluation.substitutes import substitutes
from torchproxy.folders import new_folder
from torchproxy.formats import cell, write_csv
from torchproxy.inference.result import VALUE_COLUMNS, Result
from torchproxy.progress import showing

_PRODUCTS = "products.json"
_SUMMARY = "summary.json"
_OUTPUTS = ("answers.csv", _PRODUCTS, "estimates.csv", "parameters.csv", "substitutes.csv", _SUMMARY, "report.html")
_VALUES = [*VALUE_COLUMNS, "counterfactual"]
_SHOWN_SUBSTITUTES = 10
_Value = TypeVar("_Value")


@dataclass(frozen=True, kw_only=True)
class Request:
    """What to work out from a fit. ``listed`` is how many substitutes to write for each product."""

    counterfactuals: Mapping[str, Counterfactual] = field(default_factory=dict)
    questions: Sequence[Question] = ()
    observed: Source | None = None
    config: str | None = None
    listed: int | None = None
    recentre: bool = True
    keep_ids: bool = False


def results_folder(out: Path, overwrite: bool) -> AbstractContextManager[Path]:
    """A run holds it from its start, so a second run into the same folder is refused at once."""

    def owns(folder: Path) -> list[str]:
        of_fit = [f"fit/{name}" for name in saved_files(folder / "fit")]
        return [*_OUTPUTS, *of_fit] if (folder / _SUMMARY).is_file() else []

    return new_folder(out, overwrite, owns, "--overwrite", patience=0)


def saved_shop(fit: Fit, folder: Path) -> Shop:
    """With the names and costs that a results folder has."""
    file = folder.expanduser() / _PRODUCTS
    if not file.is_file():
        return Shop(fit)
    try:
        saved = json.loads(file.read_text(encoding="utf-8"))
        names = dict(saved["names"])
        costs = saved["costs"] and {product: float(cost) for product, cost in dict(saved["costs"]).items()}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is damaged. Without names and costs, {folder / 'fit'} still answers.") from error
    return Shop(fit, names, costs)


def deliver(shop: Shop, asked: Request, draft: Path) -> tuple[str, int]:
    """Fills the draft of a results folder, and returns what to print and the exit code.

    If one question or counterfactual fails, the fit and the others are still written.
    """
    counterfactuals, questions, observed = asked.counterfactuals, asked.questions, asked.observed
    shop = replace(shop, recentre=asked.recentre)
    fit = shop.fit
    failures: dict[str, InputError | NumericalError] = {}

    def attempt(name: str, compute: Callable[[], _Value]) -> dict[str, _Value]:
        try:
            with showing(f"Correcting {name}"):
                return {name: compute()}
        except (InputError, NumericalError) as error:
            failures[name] = error
            tell("Error", f"{name}: {error}")
            return {}

    results: dict[str, Result] = {}
    for name, counterfactual in counterfactuals.items():
        results |= attempt(name, partial(correct, fit, counterfactual, recentre=asked.recentre))
    answers: list[Answer] = []
    for number, question in enumerate(questions, 1):
        answers += attempt(f"question {number}", partial(question.answer, shop)).values()
    closest = None
    if (listed := asked.listed) is not None:
        closest = attempt("substitutes", lambda: _named(substitutes(fit, listed), shop)).get("substitutes")
    reasons = {name: for_the_command_line(str(error)) for name, error in failures.items()}
    with showing("Diagnostics"):
        corrects = counterfactuals or observed is not None or not all(isinstance(each, Launch) for each in questions)
        assessment = (
            assess(fit, results, observed, reasons, shop.name, bool(answers))
            if corrects
            else assess_uncorrected(fit, reasons)
        )
    assessment = _for_configs(assessment)
    fit.save(draft / "fit", keep_ids=asked.keep_ids)
    write_csv(_estimates(results), draft / "estimates.csv")
    write_csv(fit.to_frame().reset_index(), draft / "parameters.csv")
    if closest is not None:
        write_csv(closest, draft / "substitutes.csv")
    if answers:
        tables = (answer.named(shop).assign(question=answer.title) for answer in answers)
        write_csv(pd.concat(tables), draft / "answers.csv")
    if shop.names or shop.costs is not None:
        (draft / _PRODUCTS).write_text(json.dumps(_products(shop), indent=1), encoding="utf-8")
    (draft / _SUMMARY).write_text(json.dumps(_summary(fit, results, assessment, reasons), indent=2), encoding="utf-8")
    page = render(shop, results, assessment, observed, asked.config, answers)
    (draft / "report.html").write_text(page, encoding="utf-8")
    opening = "\n".join(fit.notes()) if questions else str(fit)
    printed = "\n\n".join([opening, *_paragraphs(shop, results, closest, answers, assessment)])
    if fit.status == "failed":
        return printed, 3
    if failures:
        return printed, 2 if isinstance(list(failures.values())[-1], InputError) else 3
    return printed, 0


def _paragraphs(
    shop: Shop,
    results: Mapping[str, Result],
    closest: pd.DataFrame | None,
    answers: Sequence[Answer],
    assessment: Assessment,
) -> Iterator[str]:
    for name, result in results.items():
        rows, caption = headline_rows(result.to_frame(), 30)
        yield f"{name}. {about(result)} {caption}\n{rows.to_string(index=False, float_format=cell)}"
    if closest is not None:
        shown = closest[closest["rank"] == 1].drop(columns="rank").head(_SHOWN_SUBSTITUTES)
        yield f"Some closest substitutes:\n{shown.to_string(index=False, float_format=cell, max_colwidth=40)}"
    for answer in answers:
        lines = (
            f"  {measure}: {change} ({share})" + (f", from {ends}" if ends else "")
            for measure, change, ends, share in summary(answer, shop)
        )
        yield "\n".join([answer.title, *lines])
    if answers:
        yield shop.scope
    if assessment.hits is not None:
        yield f"Against observed second choices:\n{assessment.hits}"
    yield str(assessment)


def _products(shop: Shop) -> dict[str, Any]:
    costs = None if shop.unit_costs is None else {id_key(product): cost for product, cost in shop.unit_costs.items()}
    return {"names": {id_key(product): shop.name(product) for product in shop.products if shop.names}, "costs": costs}


def _named(found: pd.DataFrame, shop: Shop) -> pd.DataFrame:
    if not shop.names:
        return found
    return found.assign(**{f"{side}_text": found[f"{side}_product"].map(shop.name) for side in ("from", "to")})


def _for_configs(assessment: Assessment) -> Assessment:
    def reworded(finding: Finding) -> Finding:
        return Finding(finding.kind, *map(for_the_command_line, (finding.text, finding.advice, finding.statistics)))

    return replace(assessment, findings=list(map(reworded, assessment.findings)))


def _estimates(results: Mapping[str, Result]) -> pd.DataFrame:
    frames = [result.to_frame().assign(counterfactual=name) for name, result in results.items()]
    frames = [frame.astype({name: object for name in frame if name not in _VALUES}) for frame in frames]
    table = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=_VALUES)
    return table[[name for name in table if name not in _VALUES] + [name for name in _VALUES if name in table]]


def _summary(
    fit: Fit, results: Mapping[str, Result], assessment: Assessment, failures: Mapping[str, str]
) -> dict[str, Any]:
    def fields(value: Any, *names: str) -> dict[str, Any] | None:
        return None if value is None else {name: getattr(value, name) for name in names}

    return {
        **(fields(fit, "converged", "status", "log_likelihood", "objective", "collapsed") or {}),
        "data": repr(fit.data),
        "integration": asdict(fit.integration),
        "tuning": fields(fit.tuning, "epochs", "penalty", "held_out_gain", "gain_over_logit", "text_weight"),
        "lm1": fields(assessment.lm1, "statistic", "threshold", "dim", "passed"),
        "lm2": fields(assessment.lm2, "statistic", "threshold", "p_value", "searched", "passed"),
        "hit_rate": None if assessment.hits is None else assessment.hits.to_frame().to_dict("index"),
        "recentring": {name: str(result.recentring) for name, result in results.items() if result.recentring},
        "cautions": list(map(for_the_command_line, fit.cautions)),
        "verdict": assessment.kind,
        "findings": [asdict(finding) for finding in assessment.findings],
        "limits": assessment.limits,
        "failures": dict(failures),
        "versions": versions(),
    }
