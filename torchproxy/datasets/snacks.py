"""A simulated chain's till export and product list, whose true demand is known. Nothing in it is real."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchproxy.errors import require_count

PRICE = -1.2
_FIRST_DAY = pd.Timestamp("2026-01-05")
_STORES = ("Leeds", "York", "Hull", "Derby", "Bath", "Ely")
_BRANDS = ("Hartley Row", "Moonbean", "Pip and Oak", "Tidewater")
_SAVOURY = ("sea salt", "smoked paprika", "cheddar", "chilli and lime", "black pepper", "sour cream")
_SWEET = ("caramel", "hazelnut", "raspberry", "orange", "honey", "coconut")
_KINDS = {
    "crisps": (_SAVOURY, 1.2, "Thinly sliced potatoes, fried until crunchy"),
    "popcorn": (_SAVOURY[:3] + _SWEET[:1] + _SWEET[4:], 1.4, "Light air-popped corn for film nights"),
    "roasted nuts": (_SAVOURY[:4] + _SWEET[4:], 2.3, "Almonds and cashews, rich in protein"),
    "chocolate bar": (_SWEET, 1.7, "Smooth milk chocolate to break and share"),
    "oat bar": (_SWEET, 1.1, "A chewy wholegrain bar for breakfast on the go"),
    "crackers": (_SAVOURY, 1.6, "Baked wheat biscuits to eat with cheese"),
}
_KIND, _FLAVOUR, _PREMIUM, _UNTOLD = 1.0, 0.5, 0.3, 0.15
"""Standard deviations of tastes, in utility. The last is for what no text says of a product."""

_PROMOTED = 0.2
_WALK_INS = 0.1
_REFUNDS = 0.01
_UNCODED = 0.005


@dataclass(frozen=True, eq=False, repr=False)
class Snacks:
    """Utility is ``effect - 1.2 price + loadings . tastes``, with standard normal tastes and no outside option.

    Attributes:
        sales: The till's lines, with walk-ins, refunds and lines with no SKU.
        products: Columns SKU, Name, Description and Cost. The last was never on sale.
        offers: The true shelves, which the shop did not keep: Store, Week, SKU, Price, and the Purchases there.
        effects, loadings: By SKU.
    """

    sales: pd.DataFrame
    products: pd.DataFrame
    offers: pd.DataFrame
    effects: pd.Series
    loadings: pd.DataFrame


def simulate_sales(
    n_products: int = 60, n_households: int = 800, purchases: int = 20, weeks: int = 26, stores: int = 2, seed: int = 0
) -> Snacks:
    """Households make ``purchases`` each on average. Promotions differ by store, and a tenth of products start late.

    One more product has a text and a true demand, and is on no shelf.

    Args:
        n_products: The number of products.
        n_households: The number with a loyalty card.
        purchases: The mean number of a household's purchases.
        weeks: How long the export runs.
        stores: The number of stores.
        seed: For the random draws.

    Returns:
        The till's lines, the product list and the truth.

    Example:
        >>> list(tp.datasets.simulate_sales(n_households=50).sales)
        ['Receipt', 'Date', 'Store', 'Loyalty Card', 'SKU', 'Qty', 'Unit Price', 'Total']
    """
    for name, value in {"n_products": n_products, "n_households": n_households, "purchases": purchases}.items():
        require_count(name, value, 2)
    require_count("weeks", weeks)
    require_count("stores", stores)
    random = np.random.default_rng([14, seed])
    products, loadings, regular = _catalogue(n_products + 1, random)
    effects = -PRICE * 0.8 * regular + random.normal(0, 0.6, len(regular))
    shape = (stores, weeks, n_products)
    prices = (regular[:-1] * (1 - (random.random(shape) < _PROMOTED) * random.choice([0.2, 0.33], shape))).round(2)
    launched = np.where(random.random(n_products) < 0.1, random.integers(weeks // 2 + 1, size=n_products), 0)
    on_shelf = np.broadcast_to(np.arange(weeks)[:, None] >= launched, shape)
    visits = random.poisson(purchases - 1, n_households) + 1
    walk_ins = round(_WALK_INS * visits.sum())
    person = np.r_[np.arange(n_households).repeat(visits), n_households + np.arange(walk_ins)]
    store = random.integers(stores, size=person[-1] + 1)[person]
    day = random.integers(7 * weeks, size=len(person))
    tastes = random.standard_normal((person[-1] + 1, loadings.shape[1]))[person]
    utility = effects[:-1] + PRICE * prices[store, day // 7] + tastes @ loadings[:-1].T
    bought = np.where(on_shelf[store, day // 7], utility + random.gumbel(size=utility.shape), -np.inf).argmax(1)
    names = np.array(
        [_STORES[at % len(_STORES)] + (f" {at // len(_STORES) + 1}" if stores > 6 else "") for at in range(stores)]
    )
    skus = products["SKU"].to_numpy()
    minutes = pd.to_timedelta(day * 1440 + random.integers(480, 1200, len(day)), "min")
    lines = {
        "Date": _FIRST_DAY + minutes,
        "Store": names[store],
        "Loyalty Card": np.where(person < n_households, (6340000 + 7 * person).astype(str), ""),
        "SKU": skus[bought],
        "Qty": 1 + random.binomial(2, 0.1, len(day)),
        "Unit Price": prices[store, day // 7, bought],
    }
    at, week, product = np.nonzero(on_shelf)
    offers = {"Store": names[at], "Week": _FIRST_DAY + pd.to_timedelta(7 * week, "D"), "SKU": skus[product]}
    traffic = np.bincount(store * weeks + day // 7, minlength=stores * weeks)[at * weeks + week]
    return Snacks(
        _till(pd.DataFrame(lines), random),
        products,
        pd.DataFrame(offers | {"Price": prices[on_shelf], "Purchases": traffic}),
        pd.Series(effects, skus),
        pd.DataFrame(loadings, skus),
    )


def _catalogue(count: int, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The product list, the loadings and the regular prices."""
    kinds = list(_KINDS)
    every = [(kind, flavour, brand) for kind in range(len(kinds)) for flavour in range(6) for brand in range(4)]
    order = np.concatenate([random.permutation(len(every)) for _ in range(-(-count // len(every)))])[:count]
    rows = []
    loadings = random.normal(0, _UNTOLD, (count, len(kinds) + 2))
    for at, (kind, place, brand) in enumerate(every[each] for each in order):
        flavours, price, about = _KINDS[kinds[kind]]
        name = f"{_BRANDS[brand]} {flavours[place]} {kinds[kind]}"
        if count > len(every):
            name += f", size {at // len(every) + 1}"
        premium = brand % 2
        price = round(price * (1 + 0.3 * premium) * random.uniform(0.9, 1.1), 1) - 0.01
        rows.append((f"SN{at + 1:04}", name, f"{about}. {'Small batch' if premium else 'Everyday value'}.", price))
        loadings[at, kind] += _KIND
        loadings[at, -2:] += _FLAVOUR * (2 * (flavours[place] in _SWEET) - 1), _PREMIUM * (2 * premium - 1)
    table = pd.DataFrame(rows, columns=["SKU", "Name", "Description", "Cost"])
    regular = table["Cost"].to_numpy()
    return table.assign(Cost=(regular * random.uniform(0.45, 0.65, count)).round(2)), loadings, regular


def _till(sold: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    refunds = sold.sample(frac=_REFUNDS, random_state=random).assign(Qty=-1)
    bags = sold.sample(frac=_UNCODED, random_state=random).assign(SKU="", Qty=1, **{"Unit Price": 0.1})
    lines = pd.concat([sold, refunds, bags]).sort_values("Date", kind="stable", ignore_index=True)
    lines.insert(0, "Receipt", [f"R{number:06}" for number in range(1, len(lines) + 1)])
    return lines.assign(Total=(lines["Qty"] * lines["Unit Price"]).round(2))
