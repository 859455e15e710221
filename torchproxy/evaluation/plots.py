"""Figures. Each function returns a matplotlib ``Figure``, and none touches pyplot's global state."""

import io
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from torchproxy.data.choices.second_choices import second_choice_matrix
from torchproxy.data.ids import id_key
from torchproxy.data.io.reader import Source
from torchproxy.errors import InputError
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import HISTORY
from torchproxy.evaluation.hit_rate import substitution_matrix
from torchproxy.inference.result import VALUE_COLUMNS, Result
from torchproxy.models.base import covariance_factor

NAIVE = "#d9822b"
CORRECTED = "#1b7f5c"
MUTED = "#9aa0a6"
_MOST_ROWS = 30
_MOST_ON_AN_AXIS = 60
_MOST_LABELS = 100
_FEW_LABELS = 40
"""A map of more products than can all be labelled names this many."""


Names: TypeAlias = Mapping[Hashable, str] | pd.Series
"""What to call each product, in place of its id."""

_PRODUCT_COLUMNS = ("product", "from_product", "to_product", "with_respect_to")


def namer(names: Names | None) -> Callable[[Hashable], Hashable]:
    known = {} if names is None else {id_key(product): str(name) for product, name in names.items()}
    return lambda product: known.get(id_key(product)) or product


def with_names(frame: pd.DataFrame, names: Names | None) -> pd.DataFrame:
    return frame.assign(**{name: frame[name].map(namer(names)) for name in _PRODUCT_COLUMNS if name in frame})


def _text(label: Hashable, width: int = 28) -> str:
    """A label that stays short, and is never read as mathematics."""
    text = " ".join(str(label).split())
    return (text if len(text) <= width else f"{text[: width - 9]}\u2026{text[-8:]}").replace("$", r"\$")


class _NotebookFigure(Figure):
    """Notebooks show a plain ``Figure`` only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def _figure(width: float, height: float) -> Figure:
    return _NotebookFigure((width, height), layout="constrained")


def _tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def headline_rows(frame: pd.DataFrame, most: int) -> tuple[pd.DataFrame, str]:
    """At most this many telling rows of a result, and a description of them."""
    if len(frame) <= most:
        return frame, ""
    what = "values"
    if "to_product" in frame:
        rivals = frame[frame["to_product"] != "outside"]
        frame = rivals.loc[rivals.groupby("from_product", sort=False)["corrected"].idxmax()]
        what = "closest substitutes"
    elif "with_respect_to" in frame:
        frame = frame[frame["product"] == frame["with_respect_to"]]
        what = "own elasticities"
    if len(frame) <= most:
        return frame, f"The {what}"
    return frame.head(most), f"The first {most} of {len(frame):,} {what}"


def plot_estimates(result: Result, level: float = 0.95, *, names: Names | None = None) -> Figure:
    """Naive against corrected estimates, with intervals: the main ones by name and, if there are more, all.

    Args:
        result: From ``correct``.
        level: The confidence level of the intervals.
        names: A name to show for each product id.

    Returns:
        A matplotlib ``Figure``.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> tp.plot_estimates(tp.correct(fit, tp.SecondChoice())).savefig("estimates.png")
    """
    frame = result.to_frame(level)
    shown, title = headline_rows(frame, _MOST_ROWS)
    figure = _figure(11 if title else 7, max(1.4 + 0.24 * len(shown), 4 if title else 0))
    axes = _tidy(figure.add_subplot(1, 2 if title else 1, 1))
    labels = with_names(shown.drop(columns=VALUE_COLUMNS, errors="ignore"), names)
    rows = np.arange(len(shown))
    axes.plot(shown["corrected"], rows, "o", color=CORRECTED, label=f"corrected, {level:.0%} interval")
    axes.plot(shown["naive"], rows, "D", color=NAIVE, markersize=5, label="naive", zorder=3)
    axes.hlines(rows, shown["lower"], shown["upper"], color=CORRECTED)
    for row in rows[np.isinf(shown["upper"])]:
        axes.axhline(row, color=CORRECTED, linestyle=":")
    joint = " \u2192 " if "to_product" in labels else ", "
    axes.set_yticks(rows, [joint.join(_text(part, 22) for part in row) for row in labels.to_numpy()], fontsize=9)
    axes.set(ylim=(len(rows) - 0.5, -0.5), title=title)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    if title:
        axes = _tidy(figure.add_subplot(1, 2, 2))
        many = len(frame) > 1000
        axes.vlines(
            frame["naive"], frame["lower"], frame["upper"], color=CORRECTED, alpha=0.03 if many else 0.25, linewidth=1
        )
        axes.plot(frame["naive"], frame["corrected"], "o", color=CORRECTED, markersize=1 if many else 3)
        axes.axline((frame["naive"].mean(),) * 2, slope=1, color=NAIVE)
        axes.locator_params(axis="x", nbins=5)
        axes.set(xlabel="naive", ylabel="corrected", title=f"All {len(frame):,} values")
    return figure


def plot_substitution(result: Result, observed: Source | None = None, *, names: Names | None = None) -> Figure:
    """Heat maps of naive and corrected substitution between products, and of observed second choices if given.

    Past 60 products they show the first 60 first choices, and the 60 products that get the most from them.

    Args:
        result: From ``correct``, for pairs of products.
        observed: Second choices, as for ``hit_rate``.
        names: A name to show for each product id.

    Returns:
        A matplotlib ``Figure``.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> result = tp.correct(shop.true_fit(), tp.SecondChoice())
        >>> tp.plot_substitution(result, shop.second_choices).savefig("substitution.png")
    """
    matrices = {name.capitalize(): substitution_matrix(result, name) for name in ("naive", "corrected")}
    products = list(result.fit.model.products)
    rows = matrices["Naive"].index
    if observed is not None:
        counts = pd.DataFrame(second_choice_matrix(observed, products, result.fit.data.outside_option), products).loc[
            rows
        ]
        matrices["Observed"] = counts.div(counts.sum(axis=1), axis=0)
    first = min(len(rows), _MOST_ON_AN_AXIS)
    drawn = np.sort(np.argsort(-matrices["Naive"].to_numpy()[:first, : len(products)].sum(0))[:_MOST_ON_AN_AXIS])
    part = f": the {len(drawn)} of {len(products):,} that get the most" if len(drawn) < len(products) else ""
    rows = rows[:first]
    products = [products[column] for column in drawn]
    diagonal = np.array([[one == other for other in products] for one in rows])
    cells = {name: np.where(diagonal, np.nan, matrix.to_numpy()[:first, drawn]) for name, matrix in matrices.items()}
    top = float(np.nanquantile(np.stack(list(cells.values())), 0.995))
    large = len(products) > 26
    side = max(0.125 * len(products) + 2, 8) if large else 3.6
    figure = (
        _figure(side, max(0.125 * len(rows) + 2, 3) * len(cells))
        if large
        else _figure(side * len(cells) + 1.6, side + 1)
    )
    grid = figure.subplots(*((len(cells), 1) if large else (1, len(cells))), sharey=not large)
    name = namer(names)
    for axes, (title, values) in zip(grid, cells.items(), strict=True):
        image = axes.imshow(values, cmap="YlGnBu", vmin=0, vmax=top, aspect="auto", interpolation="nearest")
        size = 9 if len(products) <= 16 else 7.5
        axes.set_xticks(range(len(products)), [_text(name(each), 20) for each in products], rotation=90, fontsize=size)
        axes.set_yticks(range(len(rows)), [_text(name(each), 20) for each in rows], fontsize=size)
        axes.set(title=title, xlabel=f"second choice{part}", ylabel="first choice" if large or title == "Naive" else "")
        if large:
            figure.colorbar(image, ax=axes, extend="both", shrink=0.4)
    if not large:
        figure.colorbar(image, ax=grid, extend="both", label="probability")
    return figure


def plot_products(fit: Fit, *, names: Names | None = None) -> Figure:
    """The products in the space of the first two proxies: before and after, if the fit was tuned.

    Args:
        fit: From ``fit``, ``finetune`` or ``fit_at``.
        names: A name to show for each product id.

    Returns:
        A matplotlib ``Figure``.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> tp.plot_products(fit, names={"coffee-1": "House blend"}).savefig("products.png")
    """
    maps = {"Proxies": fit.proxies}
    if fit.tuning is not None and fit.tuning.epochs:
        maps = {"Before tuning": fit.tuning.starting_proxies, "After tuning": fit.proxies}
    if not fit.proxies.shape[1]:
        raise InputError("The fit has no proxies to plot.")
    return _maps(maps, names)


def product_map(fit: Fit, names: Names | None) -> Figure:
    """Along the two directions in which tastes differ most, in utility, so that near products are close substitutes."""
    loadings = fit.proxies.to_numpy() @ covariance_factor(fit.model.proxy_scale).numpy()
    left, sizes, _ = np.linalg.svd(loadings - loadings.mean(0), full_matrices=False)
    axes = ["the strongest difference in taste", "the next strongest"][: len(sizes)]
    return _maps({"": pd.DataFrame((left * sizes)[:, :2], fit.proxies.index, axes)}, names)


def _maps(maps: dict[str, pd.DataFrame], names: Names | None) -> Figure:
    maps = {title: points.set_axis(list(map(namer(names), points.index))) for title, points in maps.items()}
    final = list(maps.values())[-1]
    if final.shape[1] == 1:
        return _one_proxy(maps)
    large = len(final) > 30
    named = _spread_out(final.iloc[:, :2], _MOST_LABELS)
    part = f" ({len(named)} of {len(final):,} products are named)" if len(named) < len(final) else ""
    figure = _figure(12, 9 * len(maps)) if large else _figure(5.5 * len(maps), 4.6)
    for index, (title, proxies) in enumerate(maps.items(), 1):
        axes = _tidy(figure.add_subplot(*((len(maps), 1) if large else (1, len(maps))), index))
        axes.plot(*proxies.iloc[:, :2].to_numpy().T, "o", color=CORRECTED, markersize=4 if len(proxies) <= 300 else 2)
        if part:
            axes.lines[0].set_alpha(0.4)
            axes.plot(*proxies.iloc[named, :2].to_numpy().T, "o", color=NAIVE, markersize=4)
        axes.margins(0.12)
        axes.set(title=title + part, xlabel=_text(proxies.columns[0], 40), ylabel=_text(proxies.columns[1], 40))
    figure.draw_without_rendering()
    for axes, proxies in zip(figure.axes, maps.values(), strict=True):
        _label_points(axes, proxies.iloc[named, :2].to_numpy(), list(proxies.index[named]), 8 if large else 9)
    return figure


def _spread_out(points: pd.DataFrame, most: int) -> list[int]:
    """The rows to name: all if there are at most ``most``, and otherwise a few that lie far from each other."""
    if len(points) <= most:
        return list(range(len(points)))
    scaled = (points / points.std()).fillna(0).to_numpy()
    distance = np.linalg.norm(scaled - scaled.mean(0), axis=1)
    named = []
    for _ in range(_FEW_LABELS):
        named.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(scaled - scaled[named[-1]], axis=1))
    return sorted(set(named))


def _one_proxy(maps: dict[str, pd.DataFrame]) -> Figure:
    whole = list(maps.values())[-1]
    rows = sorted(_spread_out(whole, _MOST_ON_AN_AXIS), key=lambda row: whole.iloc[row, 0])
    final = whole.iloc[rows, 0]
    figure = _figure(7, 1.4 + 0.19 * len(final))
    axes = _tidy(figure.add_subplot())
    for (title, proxies), color in zip(reversed(maps.items()), (CORRECTED, NAIVE), strict=False):
        axes.plot(proxies.iloc[rows, 0], range(len(final)), "o", color=color, label=title)
    axes.set_yticks(range(len(final)), list(map(_text, final.index)), fontsize=8)
    part = f"{len(final)} of {len(whole):,} products" if len(final) < len(whole) else ""
    axes.set(title=part, xlabel=_text(final.name), ylim=(-1, len(final)))
    if len(maps) > 1:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _label_points(axes: Axes, points: np.ndarray, labels: Sequence[Hashable], size: float) -> None:
    """Put each label in the nearest free place, with a line to its point if that is far."""
    places = axes.transData.transform(points) * 72 / axes.figure.dpi
    frame = axes.bbox.get_points() * 72 / axes.figure.dpi
    taken = [(x, y, 3.0, 3.0) for x, y in places]
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    for point, place, label in zip(points, places, labels, strict=True):
        text = _text(label, 30 if len(labels) <= _MOST_ON_AN_AXIS else 20)
        half = np.array([0.31 * size * len(text) + 1, 0.6 * size])
        offsets = np.concatenate(
            [np.c_[np.cos(angles), np.sin(angles)] * (half * 1.2 + far) for far in range(4, 160, 7)]
        )
        boxes = np.array(taken)
        free = (np.abs((place + offsets)[:, None] - boxes[:, :2]) > half + boxes[:, 2:]).any(2).all(1)
        free &= (np.abs(place + offsets - frame.mean(0)) + half < np.ptp(frame, axis=0) / 2).all(1)
        offset = offsets[free.argmax()]
        taken.append((*(place + offset), *half))
        line = (
            {"arrowstyle": "-", "color": MUTED, "linewidth": 0.5, "shrinkA": 0}
            if free.argmax() >= len(angles)
            else None
        )
        note = axes.annotate(
            text, point, offset, textcoords="offset points", ha="center", va="center", fontsize=size, arrowprops=line
        )
        note.set_in_layout(False)
        note.set_path_effects([withStroke(linewidth=2.5, foreground="white")])  # It may lie over unnamed points.


def plot_hit_rates(comparison: pd.DataFrame) -> Figure:
    """Hit rates by proxy set, from ``compare``. Those that LM2 rejects are faded, and the selected one is starred.

    Args:
        comparison: What ``compare`` gave, with ``observed``.

    Returns:
        A matplotlib ``Figure``.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> sets = {"true": shop.attributes}
        >>> table = tp.compare(model, shop.data, sets, observed=shop.second_choices, draws=100, progress=False)
        >>> tp.plot_hit_rates(table).savefig("hit-rates.png")
    """
    if "hit_rate_naive" not in comparison:
        raise InputError("This needs the table from tp.compare(..., observed=...).")
    figure = _figure(8, 1.5 + 0.38 * len(comparison))
    rows = np.arange(len(comparison))
    axes = _tidy(figure.add_subplot())
    for name, color, shift in (("naive", NAIVE, -0.2), ("corrected", CORRECTED, 0.2)):
        axes.barh(rows + shift, comparison[f"hit_rate_{name}"], 0.38, color=color, alpha=0.3)
        axes.barh(
            rows + shift, comparison[f"hit_rate_{name}"] * comparison["lm2_passed"], 0.38, color=color, label=name
        )
    if "hit_rate_logit" in comparison:
        axes.vlines(comparison["hit_rate_logit"], rows - 0.5, rows + 0.5, color="black", label="plain logit")
    star = {True: "\u2605 ", False: ""}
    labels = [f"{star[row.selected]}{_text(row.proxies, 32)} (rank {row.rank})" for row in comparison.itertuples()]
    axes.set_yticks(rows, labels, fontsize=9)
    axes.set(
        xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="share of products whose closest substitute is predicted"
    )
    axes.set_title("Faded: rejected by LM2. Starred: smallest LM1 of the rest.", fontsize=10)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_training(fit: Fit) -> Figure:
    """Training and held-out losses by epoch, as changes from where each run started.

    Args:
        fit: From ``finetune``.

    Returns:
        A matplotlib ``Figure``.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> fit = tp.finetune(model, shop.data, None, shop.attributes, tp.Tuning(folds=0, max_epochs=5))
        >>> tp.plot_training(fit).savefig("training.png")
    """
    if fit.tuning is None:
        raise InputError("Only a fit from tp.finetune has training curves.")
    figure = _figure(10, 3.6)
    history = fit.tuning.history
    settings = history.drop(columns=HISTORY[1:])
    chosen = {"block_size": settings.iloc[-1].get("block_size")} | fit.tuning.penalties  # The last run has it.
    history = history[(settings == pd.Series(chosen)[settings.columns]).all(axis=1)]
    for index, (column, title) in enumerate({"train_loss": "Training", "held_out_loss": "Held out"}.items(), 1):
        axes = _tidy(figure.add_subplot(1, 2, index))
        for fold, run in history.dropna(subset=column).groupby("fold"):
            style = (
                {"color": CORRECTED, "label": "everyone"}
                if fold < 0
                else {"color": MUTED, "label": None if fold else "folds"}
            )
            axes.plot(run["epoch"], run[column] - run[column].iloc[0], **style)
        axes.axvline(fit.tuning.epochs, color=NAIVE, linestyle="--", label="chosen length")
        axes.set(title=title, xlabel="epoch", ylabel="change in loss")
        axes.legend(frameon=False)
    return figure
