"""Individual choices."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.evidence import Evidence
from torchproxy.data.choices.exports import Export
from torchproxy.data.choices.frequencies import repeated
from torchproxy.data.choices.long import Situations, read_long
from torchproxy.data.choices.offers import PERIOD
from torchproxy.data.choices.purchases import CHOSEN, PURCHASE, PurchaseLog, match
from torchproxy.data.choices.ranked import Ranked, read_ranking
from torchproxy.data.choices.repeats import refuse_unnamed_people
from torchproxy.data.choices.sales import Sales
from torchproxy.data.choices.stored import stored_tables
from torchproxy.data.choices.tensors import choice_batch, choice_columns, is_shared, is_sparse, option_positions
from torchproxy.data.choices.weights import refuse_unused_weights
from torchproxy.data.choices.wide import wide_to_long
from torchproxy.data.doubts import AsGiven, AsSaved
from torchproxy.data.ids import check_near_twins, id_index, id_label, locate, positions
from torchproxy.data.io.reader import Source, read_table
from torchproxy.data.io.table import Table
from torchproxy.data.keys import as_key, key_columns, key_name
from torchproxy.data.needs import Needs
from torchproxy.data.roles import check_unused
from torchproxy.data.terms.columns import Columns
from torchproxy.errors import InputError, held_warnings, install_extra, require_count


@dataclass(frozen=True, eq=False, repr=False)
class ChoiceData:
    """Who chose what from which products. Build it with ``from_long``, ``from_wide`` or ``from_purchases``.

    Products and choices are sorted by id, so the order of the rows never matters.

    Attributes:
        sales: From ``from_purchases``: its ``notes`` on the reading, and the mean quantity and price ``by_product``.
        cautions: Doubts about the data, which every fit to it keeps.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"choice_id": [1, 1, 2, 2], "product_id": ["tea", "cola", "tea", "cola"]})
        >>> tp.ChoiceData.from_long(table.assign(choice=[1, 0, 0, 1], price=[2.0, 1.5, 2.5, 1.5]))
        ChoiceData(2 choices, 2 products, no outside option)
    """

    _table: Table
    _situations: Situations
    _second: Ranked = field(default_factory=Ranked)
    column_names: Mapping[str, Any] = field(default_factory=dict)
    _unweighted: tuple[Hashable, ...] = ()
    _log: PurchaseLog | None = None
    sales: Sales | None = None
    _as_given: AsGiven = field(default_factory=AsGiven)
    cautions: tuple[str, ...] = ()

    kind: ClassVar[str] = "choices"

    @classmethod
    def from_long(
        cls,
        table: Source,
        id: str = "choice_id",
        product: str | None = "product_id",
        choice: str = "choice",
        outside_option: bool = False,
        *,
        available: str | None = None,
        market: str | Sequence[str] | None = None,
        panel: str | Literal[False] | None = None,
        cluster: str | None = None,
        weight: str | None = None,
        rank: str | None = None,
        frequency: str | None = None,
        as_given: Sequence[str] = (),
    ) -> "ChoiceData":
        """Read a table with one row for each product in each choice situation.

        Args:
            table: A DataFrame or a path.
            id: The column that identifies a choice situation.
            product: The column of product ids. With None the alternatives are unlabelled: they are numbered within
                each choice, and there can be no product effects or proxies.
            choice: The column that marks the chosen row: 0/1, true/false, yes/no, or a tick among blanks. Or one that
                names the chosen product.
            outside_option: Whether a consumer could buy nothing, shown by having no chosen row.
            available: A column that marks the products on offer. An absent row is never on offer.
            market: A column of market ids, or several.
            panel: The column that identifies a person who makes several choices with the same tastes. If it is left
                out, a column that seems to do so is refused. False says that all choices are independent.
            cluster: The column to cluster standard errors by. With a panel the default is the person.
            weight: A column of sampling weights, one for each person. A weight of zero takes the person out.
            rank: In place of ``choice``, a column of places that count from 1. Zero or blank is not ranked.
            frequency: A column with the number of people who made this same choice. The data then has that many
                copies of it, whose ids end in ``#2``, ``#3`` and so on.
            as_given: Columns to take as they stand, though they look like a mistake.
        """
        if choice is None and rank is None:
            raise InputError("Choice data needs a choice column. For rows without one, use fit.predict(table).")
        optional = {"available": available, "panel": panel, "cluster": cluster, "weight": weight}
        arguments = id, product, choice, outside_option, market, rank, optional
        return cls._read(table, *arguments, AsGiven.of(as_given), frequency)._weighted()

    @classmethod
    def _read(
        cls,
        table: Source,
        id: str,
        product: str | None,
        choice: str,
        outside_option: bool,
        market: str | Sequence[str] | None,
        rank: str | None,
        optional: dict[str, Any],
        as_given: AsGiven,
        frequency: str | None = None,
        log: PurchaseLog | None = None,
    ) -> "ChoiceData":
        may_hide_people = optional["panel"] is None
        optional = optional | {"panel": optional["panel"] or None}
        market = None if market is None else as_key(market)
        columns = [id, product, rank or choice, *key_columns(market), *optional.values(), frequency]
        read = read_table(table, "the table of choices", columns)
        names = {"id": id, "product": product, "market": market} | {
            key: optional[key] for key in ("available", "panel")
        }
        found = read_long(read, id, product, None if rank else choice, outside_option, market=market, **optional)
        later = Ranked()
        check_near_twins(found.products, str(product), as_given)
        check_near_twins(found.markets or (), key_name(market or []), as_given)
        unnamed = [role for role in ("weight", "cluster") if optional[role] is None]
        check_unused(read, found.row_situation, columns, unnamed, as_given)
        if log is not None:
            log = log.as_read(found)
            read, found = log.cover(found)
        evidence = Evidence(read, read_ranking(read, rank, found)[0] if rank else found, [*columns, *as_given])
        if may_hide_people:
            refuse_unnamed_people(evidence)
        if optional["weight"] is None:
            refuse_unused_weights(evidence, as_given, are_purchases=log is not None)
        if frequency is not None:
            read = repeated(read, found, frequency, [key for key in dict.fromkeys([id, optional["panel"]]) if key])
            found = read_long(read, id, product, None if rank else choice, outside_option, market=market, **optional)
        if rank:
            found, later = read_ranking(read, rank, found)
        return cls(read, found, later, names, _log=log, _as_given=as_given)

    def _weighted(self) -> "ChoiceData":
        """Without the people whose weight is zero."""
        found = self._situations
        if found.weight is None or found.weight.all():
            return self
        return replace(self._take(found.weight > 0, None), _unweighted=tuple(found.ids[found.weight == 0]))

    @classmethod
    def from_wide(
        cls,
        table: Source,
        id: str,
        choice: str,
        products: Sequence[Hashable],
        outside_option: bool = False,
        *,
        pattern: str = "{variable}_{product}",
        available: str | None = None,
        market: str | Sequence[str] | None = None,
        panel: str | Literal[False] | None = None,
        cluster: str | None = None,
        weight: str | None = None,
        as_given: Sequence[str] = (),
    ) -> "ChoiceData":
        """Read a table with one row for each choice situation, and a column for each variable and product.

        Args:
            table: A DataFrame or a path.
            id: The column that identifies a choice situation.
            choice: The column with the chosen product's id: empty or ``"outside"`` for the outside option.
            products: The product ids, as they appear in the column names.
            outside_option, market, panel, cluster, weight, as_given: As for ``from_long``.
            pattern: How a column's name is made, for instance ``"{variable}.{product}"``.
            available: The variable that marks the products on offer.
        """
        optional: dict[str, Any] = {"panel": panel, "cluster": cluster, "weight": weight, "as_given": as_given}
        markets = key_columns(None if market is None else as_key(market))
        read = read_table(table, "the table of choices", [id, choice, *markets, panel or None, cluster, weight])
        long, product = wide_to_long(read, choice, products, pattern, outside_option)
        data = cls.from_long(long, id, product, choice, outside_option, available=available, market=market, **optional)
        return replace(data, column_names={**data.column_names, "product": "product_id"})

    @classmethod
    def from_purchases(
        cls,
        purchases: Source,
        offers: Source | None = None,
        product: str = "product_id",
        on: str | Sequence[str] = (),
        outside_option: bool = False,
        *,
        id: str | None = None,
        available: str | None = None,
        market: str | Sequence[str] | None = None,
        panel: str | Literal[False] | None = None,
        cluster: str | None = None,
        weight: str | None = None,
        date: str | Sequence[str] | None = None,
        period: str | None = None,
        quantity: str | None = None,
        price: str | None = None,
        amount: str | None = None,
        order: str | None = None,
        frequency: str | None = None,
        exclude: Mapping[str, Sequence[Hashable] | str] | None = None,
        as_given: Sequence[str] = (),
    ) -> "ChoiceData":
        """Read a table with a row for each purchase, or a sales export, and perhaps a table of what was on offer.

        A model can use both's columns. Purchases from the same offers share them, in memory and in the work.
        ``sales.notes`` says which lines were left out, and how the offers were found.

        Args:
            purchases: Each row is one choice. With an outside option, a blank product is a visit without a purchase.
            offers: A row for each product on each shelf, with its price and other variables. Without it they are
                inferred from the sales, by ``on`` and ``date``, and have the column ``price``. Without those either,
                every product that anyone bought was always on offer.
            product: The column of product ids, in both.
            on: The columns, in both, that name a shelf, such as ``["store", "week"]``.
            outside_option, available, market, cluster, weight, as_given: As for ``from_long``.
            id: The column that identifies a purchase; by default its row, counted from one.
            panel: The customer's id. A purchase with none is a consumer of its own. False is as for ``from_long``.
            date: The column of dates or time stamps. Each sale takes the latest offers that are not after it. If the
                offers name theirs differently, give both names.
            period: ``"day"``, ``"week"`` (the default) or ``"month"``, for inferred offers.
            quantity: The units on a line. A line is one choice whatever its quantity, and is left out unless that is
                positive. Units and revenue count it.
            price: The price paid for a unit; by default a column with a name such as Unit Price.
            amount: Or else the line's total.
            order: The order's id, if only an order's first line has its customer, date or status.
            frequency: For units by store and week: the column that counts the purchases of a row.
            exclude: Lines to leave out, such as ``{"Status": ["voided"]}``. ``"*"`` stands for any value.

        A column of the purchases that the offers have too gets the ending ``_purchase``.
        """
        on = key_columns(as_key(on))
        of_purchase = [name for name in (id, panel, cluster, weight) if name]
        confirmed = AsGiven.of(as_given)
        bought = read_table(purchases, "the table of purchases", [product, *on], of_purchase)
        offered = None if offers is None else read_table(offers, "the table of offers", [product, *on])
        export = Export(
            product, on, outside_option, panel or None, date, period, quantity, price, amount, order, frequency, exclude
        )
        bought, offered, on, sales = export.read(bought, offered, confirmed)
        log = match(bought, offered, product, on, outside_option, available)
        panel = panel if frequency is None else False  # Each counted purchase is another person's.
        optional = {"available": available, "panel": panel, "cluster": cluster, "weight": weight}
        data = cls._read(
            log.table(), id or PURCHASE, product, CHOSEN, outside_option, market, None, optional, confirmed, log=log
        )
        set_columns = [export.dates[-1] if name == PERIOD else name for name in on]
        names = {**data.column_names, "id": set_columns or ([] if offers is None else id or "choice_id")}
        return replace(data, column_names=names, sales=sales)._weighted()

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        parts = [f"{len(self):,} choices", f"{len(self.products):,} products"]
        if self.n_people < len(self):
            parts.append(f"{self.n_people:,} people")
        if self.markets is not None:
            parts.append(f"{len(self.markets or ()):,} markets")
        if self.n_clusters is not None:
            parts.append(f"{self.n_clusters or 0:,} clusters")
        if len(self._second) > 0:
            parts.append(f"{len(self._second):,} second choices")
        parts += ["an outside option" if self.outside_option else "no outside option"]
        return f"ChoiceData({', '.join(parts)})"

    @property
    def products(self) -> tuple[Hashable, ...]:
        """The product ids, sorted."""
        return self._situations.products

    @property
    def markets(self) -> tuple[Hashable, ...] | None:
        """The market ids, sorted, or None."""
        return self._situations.markets

    @property
    def has_product_ids(self) -> bool:
        return self.column_names.get("product", "") is not None

    @property
    def product_columns(self) -> Columns:
        """The table, as a model reads it."""
        return replace(choice_columns(self._table, self._situations), as_given=self._as_given)

    @property
    def consumer_columns(self) -> Columns:
        return self.product_columns

    @property
    def row_choices(self) -> NDArray[np.int64]:
        """The position of each table row's choice."""
        return self._situations.row_situation

    def times_chosen(self) -> pd.Series:
        """By product id."""
        counts = np.bincount(self._situations.chosen, minlength=len(self.products) + 1)
        return pd.Series(counts[:-1], id_index(self.products))

    def varies_within_choices(self, name: str) -> bool:
        found = self._situations
        values = pd.Series(found.on_offer(self.product_columns.numbers(name)))
        return bool((values != values.groupby(found.on_offer(found.row_situation)).transform("first")).any())

    @property
    def outside_option(self) -> bool:
        return self._situations.outside_option

    @property
    def ids(self) -> pd.Index:
        """The id of each choice situation, in the order of the rows of a batch."""
        return self._situations.ids

    @property
    def people(self) -> pd.Index:
        """The id of each person: the ids of the choices, unless there is a panel."""
        return self._situations.people

    @property
    def n_people(self) -> int:
        return len(self.people)

    @property
    def n_clusters(self) -> int | None:
        """None if standard errors are not clustered."""
        return None if self._situations.clusters is None else len(self._situations.clusters)

    @property
    def mean_weight(self) -> float:
        """The mean sampling weight of a person. Weights are divided by it before use."""
        return self._situations.mean_weight()

    def same_choices(self, other: "ChoiceData") -> bool:
        """Whether the same people made the same choices from the same options."""
        mine = self._situations
        theirs = other._situations
        same = repr(self) == repr(other) and self.products == other.products
        if same and not self.ids.equals(other.ids):  # One of them may have a saved fit's codes.
            same = positions(self.ids.tolist(), other.ids.tolist()) == list(range(len(self)))
        pairs = (
            (mine.chosen, theirs.chosen),
            (mine.scaled_weight(), theirs.scaled_weight()),
            (mine.set_sizes().sum(), theirs.set_sizes().sum()),
        )
        return same and all(np.array_equal(*pair) for pair in pairs)

    def person_clusters(self) -> Tensor | None:
        """``[P]``: each person's cluster. None if people are independent and have equal weights."""
        found = self._situations
        if found.clusters is None and found.weight is None:
            return None
        return torch.from_numpy(found.cluster[np.unique(found.person, return_index=True)[1]])

    def subset(self, ids: Iterable[Hashable]) -> "ChoiceData":
        """The choice situations with the given ``ids``. The list of products stays the same."""
        keep = np.zeros(len(self), dtype=bool)
        keep[locate(ids, self.ids, "choice", "the data")] = True
        if not keep.any():
            raise InputError("A subset needs at least one choice.")
        if self._second.counts is not None:
            raise InputError("Counts of second choices cannot be traced to people. Take the subset, then add them.")
        return self._take(keep, None)

    def with_second_choices(self, observed: Source | pd.Series) -> "ChoiceData":
        """The same data with second choices, which then enter the likelihood, the correction and the diagnostics.

        Args:
            observed: For the people who have one, a Series from choice id to the second choice, or a table with
                the id column and a column ``second``, which may be blank.
                Or, without ids, counts in a form that ``hit_rate`` takes,
                from a random sample of these consumers.
        """
        if self._second.chosen is not None and self._second.chosen.shape[1] > 1:
            raise InputError("The data has rankings, which these second choices would replace. Read it without rank=.")
        return replace(self, _second=Ranked.read(observed, self._situations, self._unweighted))

    def folds(
        self, count: int, seed: int, *, keep_choosers: bool = True
    ) -> Iterator[tuple["ChoiceData", "ChoiceData"]]:
        """Training and held-out parts for cross-validation, split by person and balanced by choice.

        With ``keep_choosers``, one chooser of each product is never held out, so that every training part can be
        fitted without a penalty on the effects.

        Args:
            count: The number of folds.
            seed: For the split.
        """
        require_count("The number of folds", count, 2)
        random = np.random.default_rng(seed)
        fold = self._situations.assign_folds(count, random, keep_choosers)
        for index, counts in enumerate(self._second.split_counts(count, random)):
            rest = None if counts is None or self._second.counts is None else self._second.counts - counts
            yield self._take(fold != index, rest), self._take(fold == index, counts)

    def to_dataset(self, products: Iterable[Hashable] | None = None) -> Any:
        """A Hugging Face ``Dataset`` for ``ChoiceLoss``, with a row for each product. The loss has the choices.

        Args:
            products: Only these, such as ``loss.held_out`` for an ``eval_dataset``.
        """
        try:
            from datasets import Dataset
        except ImportError:
            raise InputError(f"to_dataset needs the package datasets. {install_extra('trainer')}") from None
        rows = range(len(self.products)) if products is None else locate(products, self.products, "product", "the data")
        return Dataset.from_dict({"label": [id_label(self.products[row]) for row in rows]})

    def _take(self, keep: NDArray[np.bool_], counts: NDArray[np.float64] | None) -> "ChoiceData":
        situations, rows = self._situations.subset(keep)
        second = None if self._second.chosen is None else self._second.chosen[keep]
        log = None if self._log is None else self._log.take(keep)
        table, situations = (self._table.take(rows), situations) if log is None else log.cover(situations)
        return replace(self, _table=table, _situations=situations, _second=Ranked(second, counts), _log=log)

    def _covering(self, names: Iterable[str]) -> tuple[Table, Situations]:
        """A table in which choices share a set only if these columns and terms have the same values for them."""
        if self._log is None:
            return self._table, self._situations
        of_purchase = list(filter(self._log.is_of_purchases, self.product_columns.sources(names)))
        return self._log.cover(self._situations, of_purchase) if of_purchase else (self._table, self._situations)

    def export(
        self, columns: Sequence[str], demographics: Sequence[str], effects: Sequence[str] = ()
    ) -> dict[str, Any]:
        """What ``restore`` needs to build the same data again, with only the given columns. Effects need none."""
        values = self.product_columns.stored([*columns, *demographics])
        return stored_tables(self._situations, values, self._log) | {
            "products": self.products,
            "as_given": tuple(self._as_given),
            "column_names": dict(self.column_names),
            "second_choices": self._second.chosen,
            "second_choice_counts": self._second.counts,
            "sales": None if self.sales is None else asdict(self.sales),
        }

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "ChoiceData":
        second = (
            None if saved[key] is None else np.asarray(saved[key]) for key in ("second_choices", "second_choice_counts")
        )
        arguments = {"panel": False, "as_given": AsSaved.read(saved)} | saved["arguments"]
        with held_warnings() as doubts:
            if saved["offers"] is None:
                data = cls.from_long(saved["table"], **arguments)
            else:
                data = cls.from_purchases(saved["table"], saved["offers"], **arguments)
        data = replace(data, cautions=tuple(doubts))
        # A subset of the choices keeps the whole catalogue, which its rows may not cover.
        situations = data._situations.among(saved["products"] or data.products)
        log = None if data._log is None else data._log.among(data.products, situations.products)
        names = saved["column_names"]
        sales = None if saved["sales"] is None else Sales(**saved["sales"])
        return replace(data, _situations=situations, _second=Ranked(*second), column_names=names, _log=log, sales=sales)

    def is_sparse(self, model: Needs) -> bool:
        """Whether a batch lists what is on offer, because that is few of the products or many choices share it."""
        return is_sparse(self._covering(model.columns)[1], model)

    def shares_sets(self, model: Needs) -> bool:
        """Whether a batch stores each choice set once."""
        return is_shared(self._covering(model.columns)[1])

    @property
    def n_offers(self) -> int:
        """The number of products on offer, summed over choices."""
        return int(self._situations.set_sizes().sum())

    def batch(self, model: Needs) -> ChoiceBatch:
        """All choices as tensors, with the columns that ``model`` uses and its order of products."""
        first = choice_batch(*self._covering(model.columns), model)
        return self._second.extend(first, option_positions(self._situations, model))
