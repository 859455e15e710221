"""The report: one self-contained HTML file."""

import base64
import hashlib
import io
import os
import platform
from collections.abc import Hashable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from torchproxy import __version__
from torchproxy.data.ids import id_key
from torchproxy.data.io.reader import Source
from torchproxy.errors import InputError, NumericalError, held_warnings
from torchproxy.estimation.result import Fit
from torchproxy.evaluation import plots
from torchproxy.evaluation.assessment import Assessment, assess
from torchproxy.evaluation.baseline import predicts_second_choices
from torchproxy.evaluation.substitutes import closest_substitutes
from torchproxy.folders import replacing_file
from torchproxy.formats import cell
from torchproxy.inference.result import Result

_ANSWER_ROWS = 12
_TABLE_ROWS = 1000
_SUBSTITUTES = 5
_OWN_DESCRIPTION = 200
_RIVALS_DESCRIPTION = 70
_DPI = 130


def report(
    results: Result | Mapping[str, Result],
    path: str | os.PathLike[str],
    *,
    observed: Source | None = None,
    overwrite: bool = False,
    descriptions: Mapping[Hashable, str] | pd.Series | None = None,
) -> None:
    """Write the answer, whether to trust it, and the figures, tables, settings and versions.

    Args:
        results: One result of ``correct``, or several from the same fit, by name.
        observed: Second choices, as for ``hit_rate``. The verdict tests the model against them.
        descriptions: A text for each product, to show beside its id in the table of substitutes, and to search.
    """
    named = {"Counterfactual": results} if isinstance(results, Result) else dict(results)
    target = Path(path)
    fits = {getattr(result, "fit", None) for result in named.values()}
    if len(fits) != 1 or not isinstance(fit := fits.pop(), Fit):
        raise InputError("Pass one or more results of tp.correct, all from the same fit.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} already exists. Give another name, or overwrite=True to replace it.")
    page = render(fit, named, assess(fit, named, observed), observed, None, descriptions)
    with replacing_file(target) as draft:
        draft.write_text(page, encoding="utf-8")


def versions() -> dict[str, str]:
    libraries = {
        name: metadata.version(name) for name in ("torch", "numpy", "scipy", "pandas", "transformers", "lightning")
    }
    return {"torchproxy": __version__, "python": platform.python_version(), **libraries}


def render(
    fit: Fit,
    results: Mapping[str, Result],
    assessment: Assessment,
    observed: Source | None,
    config: str | None = None,
    descriptions: Mapping[Hashable, str] | pd.Series | None = None,
) -> str:
    answers = []
    figures = []
    tables = []
    for name, result in results.items():
        frame = result.to_frame()
        rows, caption = plots.headline_rows(frame, _ANSWER_ROWS)
        answers.append({"name": name, "caption": caption, "about": result.description, **_table(rows)})
        tables.append({"name": name, **_table(frame)})
        figures.append(_image(f"{name}: naive and corrected", plots.plot_estimates(result)))
        if "to_product" in frame:
            figures.append(
                _image(
                    f"{name}: substitution between products",
                    plots.plot_substitution(result, observed if predicts_second_choices(result) else None),
                )
            )
    if fit.proxies.shape[1]:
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
    script = Path(__file__).with_name("report.js").read_text(encoding="utf-8")
    return environment.get_template("report.html").render(
        notes=fit.notes(),
        assessment=assessment,
        answers=answers,
        hits=None if assessment.hits is None else _table(assessment.hits.to_frame().reset_index()),
        figures=figures,
        substitutes=_substitutes(fit, results, descriptions) if fit.data.has_product_ids else None,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        tables=tables,
        settings=settings | ({} if fit.gmm is None else {"gmm": fit.gmm}),
        config=config,
        versions=versions(),
    )


def _substitutes(fit: Fit, results: Mapping[str, Result], descriptions: Any) -> dict[str, Any]:
    try:
        with held_warnings():  # They are about the fit, and the verdict has them.
            best, estimator = closest_substitutes(fit, results.values(), _SUBSTITUTES)
    except (InputError, NumericalError) as error:
        return {"about": f"They could not be computed. {error}", "rows": []}
    texts = {} if descriptions is None else {id_key(product): str(text) for product, text in descriptions.items()}

    def described(product: Hashable, share: str, length: int) -> tuple[str, str, str]:
        text = texts.get(id_key(product), "")
        return cell(product), share, text if len(text) <= length else f"{text[: length - 1]}\u2026"

    rows = {product: [described(product, "", _OWN_DESCRIPTION)] for product in fit.data.products}
    for first, second, value in best.itertuples(index=False):
        rows[first].append(described(second, f"{value:.1%}", _RIVALS_DESCRIPTION))
    about = (
        "Where each product's buyers would go without it, on the shelves in the data. A rival that is seldom on the "
        f"same shelf gets few of them. These are {estimator} estimates"
    )
    about += ", which take the proxies for the truth." if estimator == "naive" else ", with intervals under Tables."
    width = max(map(len, rows.values())) - 1
    return {"about": about, "rows": list(rows.values()), "width": width, "total": f"{len(rows):,}"}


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
