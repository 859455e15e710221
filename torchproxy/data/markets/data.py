"""Market shares."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from torchproxy.data.doubts import AsGiven, AsSaved
from torchproxy.data.grids import variable_ranges
from torchproxy.data.ids import id_index, id_key, locate
from torchproxy.data.io.reader import Source, read_table
from torchproxy.data.io.table import Table
from torchproxy.data.keys import Key, as_key, key_columns
from torchproxy.data.markets.batch import MarketBatch, Micro, Survey
from torchproxy.data.markets.micro import Covers, Moments, Sample, micro_moments
from torchproxy.data.markets.outcomes import is_quantity, is_share_within_nest
from torchproxy.data.markets.panel import Panel, numbered
from torchproxy.data.markets.tables import check_shares, read_agents, read_ownership, read_shares, unused_moments
from torchproxy.data.needs import MarketNeeds
from torchproxy.data.roles import check_unused
from torchproxy.data.terms.columns import Columns, is_price
from torchproxy.data.terms.formulas import written_out
from torchproxy.errors import InputError, held_warnings, listing, require_count, warn


@dataclass(frozen=True, eq=False, repr=False)
class MarketData:
    """Products' shares in many markets, each with an outside option. Build it with ``from_long``.

    Attributes:
        instruments: The names of the excluded instruments.
        supply_instruments: Those of the supply side.
        cautions: Doubts about the data, which every fit to it keeps.

    Example:
        >>> markets = tp.datasets.simulate_markets(100)
        >>> tp.MarketData.from_long(markets.products, agents=markets.agents)
        MarketData(100 markets, 5 products, 5 instruments, up to 33 agents a market)
    """

    _panel: Panel
    _agents: Panel | None
    _share: str | None
    _firm: str | None
    instruments: tuple[str, ...]
    _micro: Micro | None = None
    column_names: Mapping[str, Any] = field(default_factory=dict)
    _cluster: str | None = None
    _size: str | None = None
    supply_instruments: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    kind: ClassVar[str] = "markets"

    @classmethod
    def from_long(
        cls,
        table: Source,
        market: str | Sequence[str] = "market_ids",
        product: str | None = "product_ids",
        share: str = "shares",
        *,
        firm: str | None = None,
        instruments: Sequence[str] | None = None,
        agents: Source | None = None,
        cluster: str | None = None,
        size: str | None = None,
        supply_instruments: Sequence[str] | None = None,
        as_given: Sequence[str] = (),
    ) -> "MarketData":
        """Read a table with a row for each product on offer in each market. The defaults are PyBLP's names.

        As there, columns ``ownership0`` onward give the weight that a row's price puts on the profit of each product
        in its market, in the order of the rows.

        Args:
            table: A DataFrame or a path.
            market: The column of market ids, or several columns. A market's id is then a tuple.
            product: The column of product ids. With None, products are numbered within each market, and there
                can be no product effects or proxies.
            share: The column of shares of the market's size.
            firm: The column of owners; by default ``firm_ids``, if it is there.
            instruments: The excluded instruments, as columns or terms. By default ``demand_instruments0`` onward.
            agents: A table with the market column, ``weights``, demographics and, optionally, the tastes
                ``nodes0``, ``nodes1`` and so on: for the model's ``random`` in order, then for the proxies.
            cluster: The column to cluster standard errors by; by default ``clustering_ids`` if it is there, and
                otherwise the market.
            size: The column with each market's number of potential buyers. Counterfactuals then weight markets by it.
            supply_instruments: The excluded instruments of a supply side. By default ``supply_instruments0`` onward.
            as_given: Columns to take as they stand, though they look like a mistake.
        """
        market = as_key(market)
        read = read_table(table, "the table of shares", [*key_columns(market), product, share, firm, cluster, size])
        panel = read_shares(read, market, product, AsGiven.of(as_given))
        check_shares(panel, share)
        read_ownership(panel)
        of_demand = _instrument_names(panel, instruments, "instruments", "demand_instruments")
        of_supply = _instrument_names(panel, supply_instruments, "supply_instruments", "supply_instruments")
        cluster = "clustering_ids" if cluster is None and "clustering_ids" in read else cluster
        if cluster is not None and len(read.ids(cluster)[1]) < 2:
            raise InputError(f"Column {cluster!r} has one cluster, and clustered standard errors need many.")
        firm = "firm_ids" if firm is None and "firm_ids" in read else firm
        check_unused(read, None, [*key_columns(market), product, firm], [] if cluster else ["cluster"], panel.as_given)
        people = None if agents is None else read_agents(agents, market, panel.markets, panel.as_given)
        names = {"market": market, "product": product}
        data = cls(panel, people, share, firm, of_demand, None, names, cluster, size, of_supply, unused_moments(read))
        data.sizes()
        for name in of_demand + of_supply:
            data.check_not_an_outcome(name, "It is no instrument, so leave it out.")
        for text in data.cautions:
            warn(text)
        return data

    def sizes(self) -> pd.Series:
        """Each market's size, or one if none was given."""
        if self._size is None:
            return pd.Series(1.0, self.ids, name="size")
        by_market = pd.Series(self._panel.reader.numbers(self._size)).groupby(self._panel.market)
        if (bad := ((by_market.nunique() > 1) | (by_market.min() <= 0)).to_numpy()).any():
            raise InputError(f"Column {self._size!r} is not one positive number in market {listing(self.ids[bad])}.")
        return by_market.first().set_axis(self.ids).rename("size")

    def defining(self, definitions: Mapping[str, str]) -> "MarketData":
        """The same data, in which these names stand for terms. An import keeps another library's labels that way."""
        return replace(self, _panel=replace(self._panel, definitions=dict(definitions)))

    def to_predict(self, table: Table, market: Key, product: str | None, agents: Source | None) -> "MarketData":
        """New rows for these products, with shares of zero. Without ``agents``, each market keeps those it has here."""
        panel = read_shares(table, market, product if self.has_product_ids else None, self._panel.as_given)
        place = np.array(locate(panel.slots, self.products, "product", "the model"))
        panel = replace(panel, slot=place[panel.slot], slots=self.products)
        if agents is None and (stored := self._agents) is not None:
            locate(panel.markets, self.markets, "market", "the fit's data, so give its consumers with agents=")
            market = "(market)"
            agents = stored.table.with_frame(stored.table.frame.assign(**{market: self.ids[stored.market]}))
        people = None if agents is None else read_agents(agents, market, panel.markets, panel.as_given)
        return MarketData(panel, people, None, None, ()).defining(self._panel.definitions)

    def __len__(self) -> int:
        return len(self.markets)

    def __repr__(self) -> str:
        parts = [f"{len(self):,} markets", f"{len(self.products):,} products", f"{len(self.instruments)} instruments"]
        parts += [] if self._agents is None else [f"up to {len(self._agents.slots):,} agents a market"]
        parts += [] if self._micro is None else [f"{len(self._micro.names)} micro moments"]
        parts += [] if self.n_clusters is None else [f"{self.n_clusters:,} clusters"]
        return f"MarketData({', '.join(parts)})"

    @property
    def products(self) -> tuple[Hashable, ...]:
        """The product ids, sorted."""
        return tuple(self._panel.slots)

    @property
    def markets(self) -> tuple[Hashable, ...]:
        """The market ids, sorted."""
        return self._panel.markets

    @property
    def ids(self) -> pd.Index:
        return id_index(self.markets, "market")

    @property
    def outside_option(self) -> bool:
        return True

    @property
    def has_product_ids(self) -> bool:
        return self._panel.kind == "product"

    @property
    def n_clusters(self) -> int | None:
        """None if standard errors are clustered by market."""
        return None if self._cluster is None else len(self._panel.reader.labels(self._cluster)[1])

    @property
    def product_columns(self) -> Columns:
        """The table of shares, as a model reads it."""
        return self._panel.reader

    @property
    def consumer_columns(self) -> Columns | None:
        return None if self._agents is None else self._agents.reader

    def groups(self, effect: str) -> NDArray[np.int64]:
        """The level of a fixed effect in each row of the table."""
        return self._panel.groups(effect)

    def group_labels(self, effect: str) -> list[tuple[str, ...]]:
        """The same, in a form that can be compared between tables."""
        panel = self._panel
        built_in = {"product": (panel.slot, id_index(self.products)), "market": (panel.market, self.ids)}
        parts = (built_in.get(part) or panel.reader.labels(part) for part in panel.parts_of(effect))
        return list(zip(*(values.map(id_key)[codes] for codes, values in parts), strict=True))

    @property
    def share_column(self) -> str | None:
        return self._share

    def check_not_an_outcome(self, name: str, advice: str) -> None:
        """Refuse a column or a term that is computed from the shares, with ``advice`` unless it stands for nests."""
        reader = self._panel.reader
        shares = reader.numbers(str(self._share))
        for column in filter(reader.table.is_numeric, filter(reader.table.__contains__, set(reader.sources([name])))):
            arguments = reader.table.numbers(column), shares, self._panel.market
            if is_price(column) or not np.isfinite(arguments[0]).all():
                continue
            if is_share_within_nest(*arguments):
                problem = "is a share within a nest. Leave it out, and give the model nests= instead."
            elif is_quantity(*arguments):
                problem = f"is computed from the shares, as a quantity is. {advice}"
            else:
                continue
            reader.as_given.doubt(column, f"Column {column!r} {problem}", "it does not depend on the sales")

    @property
    def cells(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The positions of the market and the product in each row of the table."""
        return self._panel.market, self._panel.slot

    def to_frame(self, columns: Sequence[str]) -> pd.DataFrame:
        """Numeric ``columns``, indexed by market and product and sorted."""
        market, product = np.nonzero(self._panel.filled)
        index = pd.MultiIndex([self.ids, self.products], [market, product], names=["market", "product"])
        return pd.DataFrame(self._panel.columns(columns)[market, product], index, list(columns))

    def same_choices(self, other: "MarketData") -> bool:
        """Whether the same markets have the same shares."""
        mine, theirs = (each.to_frame([str(each._share)]).iloc[:, 0] for each in (self, other))
        return mine.equals(theirs)

    def with_instruments(self, instruments: pd.DataFrame) -> "MarketData":
        """The same data with more excluded ``instruments``, from a table indexed as ``to_frame`` is."""
        panel = self._panel
        if taken := [name for name in instruments.columns if name in panel.table]:
            raise InputError(f"The data already has the column {listing(taken)}.")
        rows = pd.MultiIndex([self.ids, self.products], [panel.market, panel.slot])
        added = instruments.reindex(rows).set_axis(panel.table.frame.index).rename(columns=str)
        frame = pd.concat([panel.table.frame, added], axis=1)
        wider = replace(panel, table=panel.table.with_frame(frame))
        wider.columns(names := tuple(map(str, instruments.columns)))
        return replace(self, _panel=wider, instruments=self.instruments + names)

    def with_micro(
        self,
        table: Source,
        moments: Moments,
        market: str | Sequence[str] = "market_ids",
        choice: str = "product_ids",
        *,
        covers: Covers = "everyone",
        second: str | None = None,
        pooled: bool = False,
    ) -> "MarketData":
        """The same data with micro moments, from a random sample of consumers in some of the markets.

        Args:
            table: A row for each consumer: their market, their choice, and demographics named as the agents'.
            moments: Pairs of a demographic and a product column, each standing for the mean of their product at
                the chosen option; ``"1"`` is a column of ones. Or a dict from names to functions
                ``(consumers, options)``, which index both by column name and return ``[consumers, options]``.
            market: The table's column or columns of market ids.
            choice: The column with the chosen product's id, or ``"outside"``.
            covers: Whom the sample is drawn from: ``"everyone"``, ``"buyers"`` of any product, or the buyers of a list
                of products. Or a function ``(consumers, options)`` that is proportional to the chance of being asked.
            second: The column with each person's second choice. A pair then names a column of the first choice and one
                of the second, and a function takes ``(consumers, first, second)``.
            pooled: Take one mean over all of the table's markets, as a survey with few people in each needs. It must
                be a random sample of all whom it covers there. By default each market has its own moments.
        """
        market = as_key(market)
        read = read_table(table, "the microdata", [*key_columns(market), choice, second])
        sample = Sample(read, market, choice, second, self._panel, self._agents)
        shares = self._panel.columns([str(self._share)])[..., 0]
        sizes = self.sizes().to_numpy() if pooled else None
        return replace(self, _micro=micro_moments(sample, moments, covers, shares, sizes))

    def subset(self, markets: Iterable[Hashable]) -> "MarketData":
        """The given ``markets``. The list of products stays the same."""
        keep = np.zeros(len(self), dtype=bool)
        keep[locate(markets, self.markets, "market", "the data")] = True
        if not keep.any():
            raise InputError("A subset needs at least one market.")
        surveyed = self._surveyed()
        micro = self._micro
        if micro is not None and keep[surveyed].all():
            place = torch.from_numpy(np.cumsum(keep) - 1)
            micro = replace(micro, surveys=tuple(replace(each, markets=place[each.markets]) for each in micro.surveys))
        elif keep[surveyed].any():
            raise InputError("A subset must have all of the markets with microdata, or none of them.")
        else:
            micro = None
        agents = None if self._agents is None else self._agents.subset(keep)
        return replace(self, _panel=self._panel.subset(keep), _agents=agents, _micro=micro)

    def folds(self, count: int, seed: int) -> Iterator[tuple["MarketData", "MarketData"]]:
        """Training and held-out markets for cross-validation. Markets with microdata are never held out.

        Args:
            count: The number of folds.
            seed: For the split.
        """
        require_count("The number of folds", count, 2)
        free = np.random.default_rng(seed).permutation(np.setdiff1d(np.arange(len(self)), self._surveyed()))
        if len(free) < 2 * count:
            raise InputError(f"{len(free)} markets are too few to hold out {count} folds.")
        for index in range(count):
            yield self.subset(self.ids.delete(free[index::count])), self.subset(self.ids[free[index::count]])

    def export(
        self, columns: Sequence[str], demographics: Sequence[str], effects: Sequence[str] = ()
    ) -> dict[str, Any]:
        """What ``restore`` needs to build the same data again, with only the given columns."""
        panel = self._panel
        agents = None
        instruments = self.instruments + self.supply_instruments
        parts = [part for effect in effects for part in panel.parts_of(effect) if part not in ("product", "market")]
        table = panel.reader.stored([*filter(None, [self._share, self._size]), *instruments, *columns], parts)
        table |= {name: panel.table.numbers(name) for name in numbered(panel.table.columns, "ownership")}
        table |= {"(market)": self.ids[panel.market], "(product)": id_index(self.products)[panel.slot]}
        arguments: dict[str, Any] = {
            "market": "(market)",
            "product": "(product)" if self.has_product_ids else None,
            "share": self._share,
            "instruments": self.instruments,
        }
        arguments |= {} if self._size is None else {"size": self._size}
        arguments |= {"supply_instruments": self.supply_instruments} if self.supply_instruments else {}
        for role, column in (("firm", self._firm), ("cluster", self._cluster)):
            arguments[role] = column and f"({role})"
            if column is not None:
                codes, labels = panel.table.ids(column)
                table[f"({role})"] = labels[codes] if role == "firm" else codes  # Clusters may be people or places.
        if (given := self._agents) is not None:
            names = ["weights", *numbered(given.table.columns, "nodes"), *demographics]
            agents = pd.DataFrame(given.reader.stored(names) | {"(market)": self.ids[given.market]})
        return {
            "table": pd.DataFrame(table),
            "products": self.products,
            "as_given": tuple(panel.as_given),
            "column_names": dict(self.column_names),
            "definitions": dict(self._panel.definitions),
            "agents": agents,
            "arguments": arguments,
            "micro": self._micro and asdict(self._micro),
        }

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "MarketData":
        as_given = AsSaved.read(saved)
        with held_warnings() as doubts:
            data = cls.from_long(saved["table"], agents=saved["agents"], as_given=as_given, **saved["arguments"])
        micro = saved["micro"]
        # A subset of markets keeps the whole catalogue, which its rows may not cover.
        place = np.array(locate(data.products, saved["products"], "product", "the saved fit"))
        data = replace(data, _panel=replace(data._panel, slot=place[data._panel.slot], slots=saved["products"]))
        data = replace(data, column_names=saved["column_names"], cautions=tuple(doubts)).defining(saved["definitions"])
        if micro is None:
            return data
        return replace(data, _micro=Micro(**micro | {"surveys": tuple(Survey(**each) for each in micro["surveys"])}))

    def batch(self, model: MarketNeeds) -> MarketBatch:
        """All markets as tensors, with the columns that ``model`` uses."""
        if list(map(id_key, model.products)) != list(map(id_key, self.products)):
            raise InputError(
                "The model must have the data's products in the data's order. Build it from data.products."
            )
        panel = self._panel
        pad = torch.nn.functional.pad
        variables = pad(torch.from_numpy(panel.columns(model.columns)), (0, 0, 0, 1))
        available = pad(torch.from_numpy(panel.filled), (0, 1), value=True)
        shares = torch.from_numpy(panel.columns([] if self._share is None else [self._share]).sum(2))
        if self._agents is None and model.consumer_columns:
            raise InputError(
                f"The model uses the demographics {listing(model.consumer_columns)}. Give agents= to from_long."
            )
        weights = shares.new_ones(len(self), 1)
        demographics = shares.new_zeros(len(self), 1, 0)
        nodes = None
        if (agents := self._agents) is not None:
            tastes = numbered(agents.table.columns, "nodes")
            weights, demographics = (
                torch.from_numpy(agents.columns(names)) for names in (["weights"], model.consumer_columns)
            )
            weights = weights[..., 0]
            nodes = torch.from_numpy(agents.columns(tastes)) if tastes else None
        firms, firm_ids = (None, pd.Index([])) if self._firm is None else panel.table.ids(self._firm)
        effects = model.effect_columns if self._share is not None else ()
        groups = np.zeros((*shares.shape, len(effects)), dtype=np.int64)
        for index, effect in enumerate(effects):
            groups[..., index] = panel.grid(panel.groups(effect))
        clusters = None if self._cluster is None else panel.grid(panel.reader.labels(self._cluster)[0])
        return MarketBatch(
            variables=variables,
            available=available,
            shares=shares,
            instruments=torch.from_numpy(panel.columns(self.instruments)),
            weights=weights,
            demographics=demographics,
            nodes=nodes,
            firms=None if firms is None else torch.from_numpy(panel.grid(firms)),
            groups=torch.from_numpy(groups),
            clusters=None if clusters is None else torch.from_numpy(clusters),
            sizes=torch.tensor(self.sizes().to_numpy()),
            row=torch.arange(len(self)),
            guess=torch.where(shares > 0, (shares / (1 - shares.sum(1, keepdim=True))).log(), 0.0),
            markets=self.markets,
            firm_ids=tuple(firm_ids.tolist()),
            instrument_names=self.instruments,
            effects=effects,
            ranges=variable_ranges(variables, available),
            micro=self._micro,
            nests=self._nests(model),
            **self._supply(model),
        )

    def _nests(self, model: MarketNeeds) -> torch.Tensor | None:
        if model.nests_by_row is None:
            return None
        column, levels = model.nests_by_row
        if not levels:
            raise InputError("The model has not yet read its nests from their column. Use model.for_data(data).")
        codes, values = self._panel.reader.labels(column)
        nests = torch.full((len(self), len(self.products) + 1), len(levels))
        nests[self.cells] = torch.tensor(locate(values, levels, "nest", "the model"))[codes]
        return nests

    def _supply(self, model: MarketNeeds) -> dict[str, Any]:
        """Rows that are only to be predicted need none of it."""
        if self._share is None:
            return {}
        arrays = {"ownership": read_ownership(self._panel)}
        if model.cost_columns is not None:
            arrays["cost_variables"] = self._panel.columns(model.cost_columns)
            arrays["supply_instruments"] = self._panel.columns(self.supply_instruments)
        return {name: torch.from_numpy(values) for name, values in arrays.items() if values is not None}

    def _surveyed(self) -> list[int]:
        return [] if self._micro is None else [row for each in self._micro.surveys for row in each.markets.tolist()]


def _instrument_names(panel: Panel, given: Sequence[str] | None, argument: str, prefix: str) -> tuple[str, ...]:
    if isinstance(given, str):
        raise InputError(f"{argument} must be a list of names: write [{given!r}].")
    entries = numbered(panel.table.columns, prefix) if given is None else list(given)
    names = tuple(name for written in written_out(entries, panel.reader, constant=True).values() for name in written)
    panel.columns(names)
    return names
