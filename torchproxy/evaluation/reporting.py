"""The report: one self-contained HTML file."""

import base64
import io
import os
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from torchproxy import __version__
from torchproxy.data.reader import Source
from torchproxy.errors import InputError
from torchproxy.estimation.result import Fit
from torchproxy.evaluation import plots
from torchproxy.evaluation.assessment import Assessment, assess
from torchproxy.evaluation.baseline import predicts_second_choices
from torchproxy.formats import cell
from torchproxy.inference.result import Result

_ANSWER_ROWS = 12
_TABLE_ROWS = 1000
_LARGEST_MAP = 250
_DPI = 130


def report(
    results: Result | Mapping[str, Result],
    path: str | os.PathLike[str],
    *,
    observed: Source | None = None,
    overwrite: bool = False,
) -> None:
    """Write the answer, whether to trust it, and the figures, tables, settings and versions.

    Args:
        results: One result of ``correct``, or several from the same fit, by name.
        observed: Second choices, as for ``hit_rate``. The verdict tests the model against them.
    """
    named, target = {"Counterfactual": results} if isinstance(results, Result) else dict(results), Path(path)
    fits = {getattr(result, "fit", None) for result in named.values()}
    if len(fits) != 1 or not isinstance(fit := fits.pop(), Fit):
        raise InputError("Pass one or more results of tp.correct, all from the same fit.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} already exists. Give another name, or overwrite=True to replace it.")
    page, draft = render(fit, named, assess(fit, named, observed), observed), target.with_name(f"{target.name}.draft")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft.write_text(page, encoding="utf-8")
    draft.replace(target)


def versions() -> dict[str, str]:
    libraries = {
        name: metadata.version(name) for name in ("torch", "numpy", "scipy", "pandas", "transformers", "lightning")
    }
    return {"torchproxy": __version__, "python": platform.python_version(), **libraries}


def render(
    fit: Fit, results: Mapping[str, Result], assessment: Assessment, observed: Source | None, config: str | None = None
) -> str:
    answers, figures, tables, small = [], [], [], len(fit.proxies) <= _LARGEST_MAP
    for name, result in results.items():
        frame = result.to_frame()
        rows, caption = plots.headline_rows(frame, _ANSWER_ROWS)
        answers.append({"name": name, "caption": caption, "about": result.description, **_table(rows)})
        tables.append({"name": name, **_table(frame)})
        figures.append(_image(f"{name}: naive and corrected", plots.plot_estimates(result)))
        if "to_product" in frame and small:
            figures.append(
                _image(
                    f"{name}: substitution between products",
                    plots.plot_substitution(result, observed if predicts_second_choices(result) else None),
                )
            )
    if fit.proxies.shape[1] and small:
        figures.append(_image("The product map", plots.plot_products(fit)))
    if fit.tuning is not None:
        figures.append(_image("Fine-tuning", plots.plot_training(fit)))
    tables.append({"name": "Parameters", **_table(fit.to_frame().reset_index())})
    if assessment.lm2 is not None:
        tables.append({"name": "The attribute with the largest LM2", **_table(assessment.lm2.direction.reset_index())})
    settings = {
        name: value for name, value in fit.model.arguments().items() if name not in ("products", "markets") and value
    }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("report.html").render(
        notes=fit.notes(),
        assessment=assessment,
        answers=answers,
        hits=None if assessment.hits is None else _table(assessment.hits.to_frame().reset_index()),
        figures=figures,
        maps_left_out=None if small else _LARGEST_MAP,
        tables=tables,
        settings=settings | ({} if fit.gmm is None else {"gmm": fit.gmm}),
        config=config,
        versions=versions(),
    )


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    rows = [[cell(value) for value in row] for row in frame.head(_TABLE_ROWS).itertuples(index=False)]
    return {"header": [str(name).replace("_", " ") for name in frame.columns], "rows": rows, "total": len(frame)}


def _image(title: str, figure: Figure) -> dict[str, Any]:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    return {
        "title": title,
        "png": base64.b64encode(buffer.getvalue()).decode(),
        "width": round(figure.get_figwidth() * 96),
    }
