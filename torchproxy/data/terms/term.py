"""Terms, such as ``log(price)``, ``I(price / income)`` and ``price:brand['acme']``.

formulaic splits a formula into terms and factors. It evaluates nothing: a factor's syntax tree is computed here, in
torch, from a fixed list of operations. So autograd follows a term, and a config cannot run code.
"""

import ast
import keyword
import math
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import torch
from torch import Tensor

from torchproxy.data.ids import id_key
from torchproxy.errors import InputError, listing

_FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {
    "I": (torch.clone, 1),
    **{name: (getattr(torch, name), 1) for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")},
    **{name: (getattr(torch, name), 2) for name in ("minimum", "maximum")},
    "contrast": (torch.sub, 2),
}
"""Each with its number of arguments."""

_OPERATORS: dict[type[ast.AST], Callable[..., Tensor]] = {
    ast.Add: torch.add,
    ast.Sub: torch.sub,
    ast.Mult: torch.mul,
    ast.Div: torch.div,
    ast.Pow: torch.pow,
    ast.USub: torch.neg,
    ast.UAdd: torch.clone,
    ast.Gt: torch.gt,
    ast.GtE: torch.ge,
    ast.Lt: torch.lt,
    ast.LtE: torch.le,
    ast.Eq: torch.eq,
    ast.NotEq: torch.ne,
}

_LONGEST = 400
_MOST_CROSSINGS = 5
"""Each ``*`` doubles the number of terms in a formula."""


@dataclass(frozen=True)
class Input:
    """A numeric column or, with a ``level``, the indicator of one of a column's values."""

    column: str
    level: Hashable | None = None

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{quoted(self.column)}[{_literal(self.level)}]"


@dataclass(frozen=True)
class Term:
    """The product of ``factors``, each in Python's syntax."""

    factors: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Term":
        terms = parse_formula(text)
        if len(terms) != 1:
            raise InputError(f"{text!r} stands for several terms. Use model.for_data(data), which lists them.")
        return terms[0]

    @property
    def name(self) -> str:
        return ":".join(self.factors)

    @property
    def inputs(self) -> tuple[Input, ...]:
        return _inputs(self.factors)

    def value(self, inputs: Sequence[Tensor]) -> Tensor:
        """From a tensor for each of ``inputs``."""
        given = dict(zip(self.inputs, inputs, strict=True))
        return reduce(torch.mul, (_evaluate(_tree(factor), given.__getitem__) for factor in self.factors))

    def steps_in(self, given: Input) -> bool:
        """Whether it compares this input with something, so that a derivative misses what a change does."""
        nodes = (node for factor in self.factors for node in ast.walk(_tree(factor)) if isinstance(node, ast.Compare))
        return any(given in _inputs((ast.unparse(node),)) for node in nodes)

    def split(self, belongs: Callable[[Input], bool]) -> tuple[str, str] | None:
        """Two terms whose product is this one: of the inputs that belong, and of the rest. None if there are none."""
        sides: dict[bool, list[tuple[ast.expr, bool]]] = {True: [], False: []}
        for factor in self.factors:
            for node, divides in _multiplicands(_tree(factor), False):
                kinds = set(map(belongs, _inputs((ast.unparse(node),))))
                if len(kinds) > 1:
                    return None
                sides[kinds == {True}].append((node, divides))
        return _product_name(sides[True]), _product_name(sides[False])


@lru_cache(maxsize=4096)
def parse_formula(text: str) -> tuple[Term, ...]:
    """The terms that one entry of a model's list stands for: ``a*b`` has three."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(include_intercept=False)
    try:
        if len(text) > _LONGEST:
            raise InputError(f"It has more than {_LONGEST} characters.")
        operators = [token.token for token in parser.get_tokens(text) if getattr(token.kind, "value", "") == "operator"]
        if other := [each for each in operators if each not in ("+", "*", ":")]:
            arithmetic = text.replace("^", "**")
            raise InputError(f"In a formula {other[0]!r} is not arithmetic. For that, write 'I({arithmetic})'.")
        if operators.count("*") > _MOST_CROSSINGS:
            raise InputError(f"It crosses more than {_MOST_CROSSINGS + 1} factors.")
        parsed = Formula(text, _parser=parser, _ordering="none")
        terms = tuple(
            Term(tuple(_factor(each.expr, each.eval_method.value) for each in term.factors)) for term in parsed
        )
        for factor in (factor for term in terms for factor in term.factors):
            if explicit_category(factor) is None:
                _inputs((factor,))
    except InputError as error:
        raise InputError(f"{text!r} is not a column, and cannot be read as a term. {error}") from None
    except (FormulaicError, SyntaxError, ValueError, OverflowError, RecursionError):
        terms = ()
    if not terms:
        raise InputError(f"{text!r} is not a column, and cannot be read as a term such as 'log(price)'.")
    return terms


def looks_like_a_term(name: str) -> bool:
    """Otherwise a name that is not a column is a misspelt one."""
    return bool(set(name) & set("([{:*+/^"))


def quoted(column: str) -> str:
    """A column's name as it must be written in a term."""
    return column if column.isidentifier() and not keyword.iskeyword(column) else f"Q({_literal(column)})"


def bare_column(factor: str) -> str | None:
    """The column, if the factor is one and nothing more."""
    return _column(_tree(factor))


def explicit_category(factor: str) -> tuple[str, Hashable | None] | None:
    """The column and the base level of ``C(column)``, ``C(column, base=level)`` or ``C(column, Sum)``."""
    match _tree(factor):
        case ast.Call(ast.Name("C"), [argument, *others], keywords):
            plain = not others or is_effects_coded(factor)
            if (
                (column := _column(argument)) is None
                or not plain
                or [each.arg for each in keywords] not in ([], ["base"])
            ):
                raise InputError("Write a category as C(column), C(column, base='level') or C(column, Sum).")
            return column, _level(keywords[0].value) if keywords else None
    return None


def is_effects_coded(factor: str) -> bool:
    match _tree(factor):
        case ast.Call(ast.Name("C"), [_, ast.Name("Sum") | ast.Call(ast.Name("Sum"), [], [])]):
            return True
    return False


def _factor(expression: str, kind: str) -> str:
    if kind == "lookup":
        return quoted(expression)
    tree = _tree(re.sub(r"`([^`]*)`", lambda match: quoted(match[1]), expression))
    # Braces in a formula mean I(), and formulaic has dropped them.
    whole = isinstance(tree, ast.Call | ast.Subscript | ast.Constant | ast.Name)
    return ast.unparse(tree) if whole else f"I({ast.unparse(tree)})"


def _literal(value: Hashable) -> str:
    if isinstance(value, int | float):
        return repr(value)
    # formulaic would take a bracket within quotes for the end of the factor.
    text = re.sub(r"[][(){}`\"\\]|[\x00-\x1f]", lambda match: f"\\x{ord(match[0]):02x}", id_key(value))
    return f'"{text}"' if "'" in text else f"'{text}'"


@lru_cache(maxsize=4096)
def _tree(factor: str) -> ast.expr:
    return ast.parse(factor, mode="eval").body


@lru_cache(maxsize=4096)
def _inputs(factors: tuple[str, ...]) -> tuple[Input, ...]:
    """A trial evaluation finds them, and refuses whatever is not allowed."""
    found: dict[Input, Tensor] = {}
    for factor in factors:
        _evaluate(_tree(factor), lambda each: found.setdefault(each, torch.ones((), dtype=torch.float64)))
    return tuple(found)


def _column(node: ast.expr) -> str | None:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def _level(node: ast.expr) -> Hashable:
    match node:
        case ast.Constant(str() | int() | float() as value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
    raise InputError(f"A level is a number or a quoted text, unlike {ast.unparse(node)}.")


def _evaluate(node: ast.expr, read: Callable[[Input], Tensor]) -> Tensor:
    if (column := _column(node)) is not None:
        return read(Input(column))
    match node:
        case ast.Constant(int() | float() as number) if math.isfinite(number):
            return torch.tensor(float(number), dtype=torch.float64)
        case ast.Subscript(owner, level) | ast.Compare(owner, [ast.Eq()], [ast.Constant(str()) as level]) if (
            column := _column(owner)
        ):
            return read(Input(column, _level(level)))
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_evaluate(operand, read))
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_evaluate(left, read), _evaluate(right, read)).double()
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), arguments, []) if name in _FUNCTIONS:
            function, count = _FUNCTIONS[name]
            if len(arguments) != count:
                raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}.")
            return function(*(_evaluate(each, read) for each in arguments))
    raise InputError(
        f"{ast.unparse(node)} is not allowed. A term has columns, numbers, + - * / **, comparisons, and the functions "
        f"{listing(_FUNCTIONS, len(_FUNCTIONS))}. A category, C(column), is joined to other factors with ':'."
    )


def _multiplicands(node: ast.expr, divides: bool) -> Iterator[tuple[ast.expr, bool]]:
    match node:
        case ast.Call(ast.Name("I"), [inner]):
            yield from _multiplicands(inner, divides)
        case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right):
            yield from _multiplicands(left, divides)
            yield from _multiplicands(right, divides != isinstance(operator, ast.Div))
        case _:
            yield node, divides


def _product_name(parts: list[tuple[ast.expr, bool]]) -> str:
    leading = bool(parts) and not parts[0][1]
    tree = parts[0][0] if leading else ast.Constant(1)
    for node, divides in parts[leading:]:
        tree = ast.BinOp(tree, ast.Div() if divides else ast.Mult(), node)
    return _column(tree) or _factor(ast.unparse(tree), "python")
