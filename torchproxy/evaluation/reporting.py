"""The report: one self-contained HTML file."""

import base64
import hashlib
import io
import os
import platform
from collections.abc import Hashable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from torchproxy import __version__
from torchproxy.data.io.reader import Source
from torchproxy.errors import InputError, NumericalError, held_warnings
from torchproxy.estimation.result import Fit
from torchproxy.evaluation import plots
from torchproxy.evaluation.assessment import Assessment, assess
from torchproxy.evaluation.baseline import predicts_second_choices
from torchproxy.evaluation.decisions import Answer, signed, summary
from torchproxy.evaluation.shop import Shop
from torchproxy.evaluation.substitutes import closest_substitutes
from torchproxy.folders import new_file
from torchproxy.formats import cell
from torchproxy.inference.result import VALUE_COLUMNS, Result

_ANSWER_ROWS = 12
_TABLE_ROWS = 1000
_SUBSTITUTES = 5
_OWN_DESCRIPTION = 200
_RIVALS_DESCRIPTION = 70
_ROUNDING = 0.005
_DPI = 130
_FIRST_PRODUCTS = 100
"""The others are shown by a search, so that the page opens at once."""

_AFFECTED = 8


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
        path: The HTML file to write.
        observed: Second choices, as for ``hit_rate``. The verdict tests the model against them.
        overwrite: Whether to replace an earlier one.
        descriptions: A name or text for each product, to show beside its id, and to search.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> from pathlib import Path
        >>> _ = tp.report(tp.correct(fit, tp.SecondChoice()), "report.html")
        >>> Path("report.html").is_file()
        True
    """
    named = {"Counterfactual": results} if isinstance(results, Result) else dict(results)
    fits = {getattr(result, "fit", None) for result in named.values()}
    if len(fits) != 1 or not isinstance(fit := fits.pop(), Fit):
        raise InputError("Pass one or more results of tp.correct, all from the same fit.")
    shop = Shop(fit, {} if descriptions is None else dict(descriptions.items()))
    with new_file(path, overwrite) as draft:
        page = render(shop, named, assess(fit, named, observed, name=shop.name), observed)
        draft.write_text(page, encoding="utf-8")


def versions() -> dict[str, str]:
    libraries = {
        name: metadata.version(name) for name in ("torch", "numpy", "scipy", "pandas", "transformers", "lightning")
    }
    return {"torchproxy": __version__, "python": platform.python_version(), **libraries}


def render(
    shop: Shop,
    results: Mapping[str, Result],
    assessment: Assessment,
    observed: Source | None,
    config: str | None = None,
    decisions: Sequence[Answer] = (),
) -> str:
    fit = shop.fit
    names = shop.names
    answers = []
    figures = []
    tables = []
    for name, result in results.items():
        frame = result.to_frame()
        rows, caption = plots.headline_rows(frame, _ANSWER_ROWS)
        answers.append({"name": name, "caption": caption, "about": about(result), **_table(_plain(rows, shop))})
        tables.append({"name": name, **_table(frame)})
        figures.append(_image(f"{name}: naive and corrected", plots.plot_estimates(result, names=names)))
        if "to_product" in frame:
            seen = observed if predicts_second_choices(result) else None
            figures.append(
                _image(f"{name}: substitution between products", plots.plot_substitution(result, seen, names=names))
            )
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
        decisions=[_decision(answer, shop) for answer in decisions],
        scope=shop.scope,
        reading=getattr(getattr(fit.data, "sales", None), "notes", ()),
        map=_image("The product map", plots.product_map(fit, names)) if fit.proxies.shape[1] else None,
        hits=None if assessment.hits is None else _table(assessment.hits.to_frame().reset_index()),
        figures=figures,
        substitutes=_substitutes(shop, results) if fit.data.has_product_ids else None,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        tables=tables,
        settings=settings | ({} if fit.gmm is None else {"gmm": fit.gmm}),
        config=config,
        versions=versions(),
    )


def about(result: Result) -> str:
    """What the values are, and how any re-centring moved the loadings."""
    return result.description if result.recentring is None else f"{result.description} {result.recentring}"


def _decision(answer: Answer, shop: Shop) -> dict[str, Any]:
    table = answer.named(shop)
    measures = list(answer.total.index)
    main = "revenue" if "revenue" in measures else "units"
    products = table.iloc[: -len(measures)]
    largest = products["change"][products["measure"] == main].abs().nlargest(_AFFECTED).index // len(measures)
    rows = []
    for place in largest:
        by_product = products.iloc[place * len(measures) : (place + 1) * len(measures)]
        values = (
            [signed(shop, row.measure, each) for each in (row.change, row.lower, row.upper)]
            for row in by_product.itertuples()
        )
        cells = [(change, f"{lower} to {upper}" if lower else "") for change, lower, upper in values]
        rows.append(
            {
                "name": _short(by_product["name"].iloc[0], _RIVALS_DESCRIPTION),
                "id": cell(by_product["product"].iloc[0]),
                "cells": cells,
            }
        )
    judged = answer.total.iloc[-1]
    verdict = (
        f"The data cannot tell whether {judged.name} would rise or fall."
        if judged["lower"] < -_ROUNDING < _ROUNDING < judged["upper"]
        else ""
    )
    return {
        "title": answer.title,
        "totals": summary(answer, shop),
        "verdict": verdict,
        "notes": answer.notes,
        "measures": measures,
        "rows": rows,
    }


def _plain(rows: pd.DataFrame, shop: Shop) -> pd.DataFrame:
    """One number and its range, with names beside the ids."""
    labels = rows.drop(columns=VALUE_COLUMNS, errors="ignore")
    beside = {product: f"{_short(name, _RIVALS_DESCRIPTION)} ({cell(product)})" for product, name in shop.names.items()}
    ends = [
        f"{cell(lower)} to {cell(upper)}" if cell(lower) else ""
        for lower, upper in zip(rows["lower"], rows["upper"], strict=True)
    ]
    return plots.with_names(labels, beside).assign(estimate=rows["corrected"], range=ends)


def _substitutes(shop: Shop, results: Mapping[str, Result]) -> dict[str, Any]:
    try:
        with held_warnings():  # They are about the fit, and the verdict has them.
            best, estimator = closest_substitutes(shop.fit, results.values(), _SUBSTITUTES)
            kept = shop.kept_revenue() if "revenue" in shop.measures else None
    except (InputError, NumericalError) as error:
        return {"about": f"They could not be computed. {error}", "rows": []}

    def described(product: Hashable, length: int) -> dict[str, Any]:
        name = shop.name(product)
        return {"id": cell(product), "name": "" if name == cell(product) else _short(name, length)}

    rows: dict[Hashable, dict[str, Any]] = {
        product: described(product, _OWN_DESCRIPTION) | {"rivals": [], "money": []} for product in shop.products
    }
    for first, second, value in best.itertuples(index=False):
        rows[first]["rivals"].append(described(second, _RIVALS_DESCRIPTION) | {"share": f"{value:.1%}"})
    about = (
        "Where each product's buyers would go without it, on the shelves in the data. A rival that is seldom on the "
        "same shelf gets few of them. "
    )
    about += "These are the model's plain predictions." if estimator == "naive" else "Their ranges are under Tables."
    if kept is not None:
        revenue = shop.present["revenue"].sort_values(ascending=False, kind="stable")
        rows = {product: rows[product] for product in revenue.index}
        for product, product_revenue in revenue[revenue > 0].items():
            rows[product]["money"] = [
                shop.money(product_revenue),
                f"{shop.money(kept[product])} ({kept[product] / product_revenue:.0%})",
            ]
        about += " What stays is what those buyers would spend on other products, so it can exceed 100%."
        if not shop.fit.data.outside_option:
            about += " All of them are taken to buy something else here."
    width = max(len(row["rivals"]) for row in rows.values())
    shown = min(len(rows), _FIRST_PRODUCTS)
    return {
        "about": about,
        "rows": list(rows.values()),
        "width": width,
        "total": f"{len(rows):,}",
        "shown": shown,
        "money": kept is not None,
    }


def _short(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}\u2026"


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
