"""A specification as it applies to some data: with its categories written out, and its terms tied to their columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from torchproxy.data.ids import id_key
from torchproxy.data.terms.columns import Columns
from torchproxy.data.terms.formulas import written_out
from torchproxy.data.terms.ready_made import ready_made, require_still_equal
from torchproxy.data.terms.term import Input, Term, looks_like_a_term, parse_formula
from torchproxy.errors import InputError, listing
from torchproxy.models.specification import Specification
from torchproxy.models.terms import Terms


def bound(
    spec: Specification, table: Columns, consumers: Columns | None, outside_option: bool, constant: bool
) -> Specification:
    """``constant`` says whether something already gives the products a common utility against the outside option."""
    if consumers is None and spec.consumer_columns:
        raise InputError(
            f"The model uses the demographics {listing(spec.consumer_columns)}. Give agents= to from_long."
        )
    by_product = written_out(spec.variables, table, constant or not outside_option)
    by_product |= written_out(spec.attributes, table, not outside_option)
    by_consumer = (
        {} if consumers is None else written_out(spec.consumer_columns, replace(consumers, relative=False), True)
    )
    pairs = [
        (each, column)
        for first, second in spec.interactions
        for each in by_consumer[first]
        for column in by_product[second]
    ]
    spec = replace(
        spec,
        variables=_flat(spec.variables, by_product),
        attributes=_flat(spec.attributes, by_product),
        random=_flat(spec.random, by_product),
        lognormal=tuple((column, sign) for name, sign in spec.lognormal for column in by_product[name]),
        demographics=_flat(spec.demographics, by_consumer),
        product_specific=_flat(spec.product_specific, by_consumer),
        interactions=tuple(pairs),
    )
    for name in filter(table.has_only_labelled_codes, spec.columns):
        table.as_given.refuse(
            f"Column {name!r} has value labels, so its numbers may be mere codes. For a category, write 'C({name})'. "
            f"To use the codes as numbers, write 'I({name})'."
        )
    if consumers is table:  # With individual choices, one table has the columns of both.
        found = of_consumers = _ready_made(spec.columns + spec.consumer_columns, table)
    else:
        found = _ready_made(spec.columns, table)
        of_consumers = {} if consumers is None else _ready_made(spec.consumer_columns, consumers)
    terms = Terms.of(spec.columns, table, found)
    of_buyers = (column for column, name in enumerate(spec.columns + terms.inputs) if table.describes_the_buyers(name))
    consumer_terms = Terms() if consumers is None else Terms.of(spec.consumer_columns, consumers, of_consumers)
    return replace(spec, terms=replace(terms, of_buyers=tuple(of_buyers)), consumer_terms=consumer_terms, is_bound=True)


def _ready_made(names: Sequence[str], table: Columns) -> dict[str, Term]:
    """A column that the user computed from others is taken for the term that it equals."""
    in_terms = set(table.sources(name for name in names if not table.is_plain(name)))
    found = ready_made([*names, *sorted(in_terms)], table)
    for name in sorted(in_terms & found.keys()):
        problem = f"Column {name!r} is {found.pop(name).name}, and cannot follow that within a term. Write it out."
        table.as_given.doubt(name, problem, "it should stay fixed")
    return found


def _flat(entries: Iterable[str], names: Mapping[str, list[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for entry in entries for name in names[entry]))


def with_agents_terms(spec: Specification, table: Columns, agents: Columns | None) -> Specification:
    """A variable such as ``I(prices / income)`` differs between agents, so it becomes an interaction."""

    def of_agents(given: Input) -> bool:
        return agents is not None and not table.has(given.column) and agents.has(given.column)

    for name in spec.variables:
        if agents is None or table.is_plain(name) or name in table.definitions:
            continue
        if agents.is_plain(name):
            raise InputError(f"{name!r} is a column of the agents. Use it in interactions, as ({name!r}, '1').")
        term = _single_term(name, table)
        if term is None or not any(map(of_agents, term.inputs)):
            continue
        parts = term.split(of_agents)
        if parts is None or name in spec.random:
            raise InputError(
                f"{name!r} has a column of the agents, so it must be a product's term times an agent's, such as "
                "'I(prices / income)', and it cannot be random."
            )
        variables = tuple(other for other in spec.variables if other != name)
        attributes = spec.attributes + ((parts[1],) if parts[1] not in variables + spec.attributes else ())
        fixed = tuple((":".join(parts) if held == name else held, value) for held, value in spec.fixed)
        spec = replace(
            spec, variables=variables, attributes=attributes, interactions=(*spec.interactions, parts), fixed=fixed
        )
    return spec


def _single_term(name: str, table: Columns) -> Term | None:
    if not looks_like_a_term(name):
        return None
    terms = parse_formula(name)
    return terms[0] if len(terms) == 1 and not any(map(table.category, terms[0].factors)) else None


def require_known_levels(spec: Specification, fitted: Columns, new: Columns) -> None:
    """A level without a coefficient would pass for the base level, and a ready-made column may be stale."""
    for each in spec.terms.computed + spec.consumer_terms.computed:
        if each.ready_made and all(table.has(given.column) for table in (fitted, new) for given in each.term.inputs):
            require_still_equal(each.name, each.term, fitted, new)
    for column in filter(new.has, spec.terms.categories + spec.consumer_terms.categories):
        known = set(map(id_key, fitted.levels(column))) if fitted.has(column) else None
        if known is not None and (others := [level for level in new.levels(column) if id_key(level) not in known]):
            raise InputError(
                f"Column {column!r} has {listing(others)}, which the fit's data lacks, so it has no coefficient."
            )
