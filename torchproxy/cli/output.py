"""Correct a fit's counterfactuals, print them, and write the results folder."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchproxy.cli.wording import for_the_command_line, tell
from torchproxy.counterfactuals.base import Counterfactual
from torchproxy.data.io.reader import Source
from torchproxy.errors import InputError, NumericalError
from torchproxy.estimation.result import Fit
from torchproxy.estimation.storage.archive import refuse_added_files
from torchproxy.evaluation.assessment import Assessment, assess, assess_uncorrected
from torchproxy.evaluation.findings import Finding
from torchproxy.evaluation.plots import headline_rows
from torchproxy.evaluation.reporting import render, versions
from torchproxy.evaluation.substitutes import substitutes
from torchproxy.folders import check_destination, clear_leftovers, replacing
from torchproxy.formats import cell, write_csv
from torchproxy.inference.correction import correct
from torchproxy.inference.result import VALUE_COLUMNS, Result
from torchproxy.progress import showing

OUTPUTS = ("estimates.csv", "parameters.csv", "substitutes.csv", "summary.json", "report.html", "fit")
_VALUES = [*VALUE_COLUMNS, "counterfactual"]
_SHOWN_SUBSTITUTES = 10


def check_results_folder(out: Path, overwrite: bool) -> None:
    clear_leftovers(out)
    check_destination(out, OUTPUTS, overwrite, "--overwrite", marker="summary.json")
    refuse_added_files(out / "fit")


def deliver(
    fit: Fit,
    counterfactuals: Mapping[str, Counterfactual],
    observed: Source | None,
    config: str | None,
    out: Path,
    overwrite: bool,
    descriptions: Mapping[Hashable, str] | None = None,
    listed: int | None = None,
) -> int:
    """Returns the exit code. If one counterfactual fails, the fit and the others are still written.

    ``listed`` is how many substitutes to write for each product.
    """
    results = {}
    failures = {}
    code = 0 if fit.status != "failed" else 3
    for name, counterfactual in counterfactuals.items():
        try:
            with showing(f"Correcting {name}"):
                results[name] = correct(fit, counterfactual)
        except (InputError, NumericalError) as error:
            failures[name] = for_the_command_line(str(error))
            code = 2 if isinstance(error, InputError) else 3
            tell("Error", f"{name}: {error}")
    closest = None if listed is None else _named(substitutes(fit, listed), descriptions)
    with showing("Diagnostics"):
        corrects = bool(counterfactuals) or observed is not None
        assessment = _for_configs(assess(fit, results, observed, failures) if corrects else assess_uncorrected(fit))
    page = render(fit, results, assessment, observed, config, descriptions)
    with replacing(out, OUTPUTS, overwrite, "--overwrite", marker="summary.json") as draft:
        fit.save(draft / "fit")
        write_csv(_estimates(results), draft / "estimates.csv")
        write_csv(fit.to_frame().reset_index(), draft / "parameters.csv")
        if closest is not None:
            write_csv(closest, draft / "substitutes.csv")
        (draft / "summary.json").write_text(json.dumps(_summary(fit, assessment, failures), indent=2), encoding="utf-8")
        (draft / "report.html").write_text(page, encoding="utf-8")
    print(fit)
    for name, result in results.items():
        rows, caption = headline_rows(result.to_frame(), 30)
        print(f"\n{name}. {result.description} {caption}\n{rows.to_string(index=False, float_format=cell)}")
    if closest is not None:
        shown = closest[closest["rank"] == 1].drop(columns="rank").head(_SHOWN_SUBSTITUTES)
        print(f"\nSome closest substitutes:\n{shown.to_string(index=False, float_format=cell, max_colwidth=40)}")
    if assessment.hits is not None:
        print(f"\nAgainst observed second choices:\n{assessment.hits}")
    print(f"\n{assessment}\n\nWrote {out}. Open {out / 'report.html'} in a browser.")
    return code


def _named(found: pd.DataFrame, descriptions: Mapping[Hashable, str] | None) -> pd.DataFrame:
    if descriptions is None:
        return found
    return found.assign(**{f"{side}_text": found[f"{side}_product"].map(descriptions) for side in ("from", "to")})


def _for_configs(assessment: Assessment) -> Assessment:
    def reworded(finding: Finding) -> Finding:
        return Finding(finding.kind, *map(for_the_command_line, (finding.text, finding.advice, finding.statistics)))

    return replace(assessment, findings=list(map(reworded, assessment.findings)))


def _estimates(results: Mapping[str, Result]) -> pd.DataFrame:
    frames = [result.to_frame().assign(counterfactual=name) for name, result in results.items()]
    frames = [frame.astype({name: object for name in frame if name not in _VALUES}) for frame in frames]
    table = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=_VALUES)
    return table[[name for name in table if name not in _VALUES] + [name for name in _VALUES if name in table]]


def _summary(fit: Fit, assessment: Assessment, failures: Mapping[str, str]) -> dict[str, Any]:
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
        "verdict": assessment.kind,
        "findings": [asdict(finding) for finding in assessment.findings],
        "limits": assessment.limits,
        "failures": dict(failures),
        "versions": versions(),
    }
