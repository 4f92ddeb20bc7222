"""From a formula to its response, terms and offsets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from streambma.errors import InputError
from streambma.formula.constants import bind_constants
from streambma.formula.expansion import bar_of, expand
from streambma.formula.syntax import DOT, Call, Name, Node, column_names, parse, render, walk
from streambma.formula.terms import KINDS, ProductTerm, RandomTerm, Term
from streambma.formula.terms.strata import with_strata_first


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Its terms are in this order: strata, main effects, interactions, random terms."""

    response: Node
    terms: tuple[Term, ...]
    offsets: tuple[Node, ...]

    def __str__(self) -> str:
        parts = list(dict.fromkeys(term.text(quote=True) for term in self.terms))
        parts += [f"offset({render(offset, quote=True)})" for offset in self.offsets]
        return f"{render(self.response, quote=True)} ~ {' + '.join(parts) or '1'}"

    @cached_property
    def variables(self) -> dict[Node, Node]:
        """Each variable of the terms, with the expression that gives its values: x for s(x), and otherwise itself."""
        return {variable: term.source(variable) for term in self.terms for variable in term.reads()}

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Every column that the formula reads, the response's first."""
        return column_names([self.response, *self.variables, *self.offsets])

    @cached_property
    def predictor_columns(self) -> tuple[str, ...]:
        return column_names([*self.variables, *self.offsets])


def has_dot(source: str) -> bool:
    return DOT in walk(parse(source))


def parse_formula(source: str, columns: Sequence[str] | None = None, *, dot: bool = True) -> Formula:
    """Parse a formula, or raise InputError. `columns` are the data's column names, if they are known.

    `.` stands for every column that is not used in the response, an offset, a grouping, a spline, each() or strata().
    If `dot` is false, it stands for nothing, and `columns` only serve to tell a column named pi from the constant.
    """
    return _parse_formula(source, None if columns is None else tuple(columns), dot)


@lru_cache(maxsize=32)
def _parse_formula(source: str, columns: tuple[str, ...] | None, fill: bool) -> Formula:
    tree = bind_constants(parse(source), columns)
    if not (isinstance(tree, Call) and tree.function == "~" and len(tree.arguments) == 2):
        raise InputError(f"the formula needs a response, one ~ and the terms, as in 'y ~ a + b'; got {source!r}")
    response, right = tree.arguments
    if not column_names([response]):
        raise InputError(f"the formula's response, {render(response)}, must name a column")
    groups = [bar.arguments[1] for node in _summands(right) if (bar := bar_of(node))]
    taken = column_names([response, *groups, *filter(_is_offset, walk(right)), *filter(_is_special_term, walk(right))])
    dot = None if columns is None else [Name(column) for column in columns if fill and column not in taken]
    appearance = [part for node in walk(right) for part in (dot or [] if node == DOT else [node])]
    rank = {node: index for index, node in enumerate(dict.fromkeys(appearance))}
    terms: list[Term] = []
    offsets = []
    for product in sorted(expand(right, dot), key=len):
        variables = tuple(sorted(product, key=rank.__getitem__))
        kind = next(kind for kind in KINDS if any(map(kind.claims, variables)))
        if kind.penalised and len(variables) > 1:
            raise InputError("s() and (... | group) terms cannot be part of an interaction")
        if not any(map(_is_offset, variables)):
            terms += kind.parse(variables)
        elif len(variables) == 1 and isinstance(variables[0], Call) and len(variables[0].arguments) == 1:
            offsets.append(variables[0].arguments[0])
        else:
            raise InputError("offset() takes one expression, and cannot be part of an interaction")
    terms = sorted(dict.fromkeys(with_strata_first(terms)), key=lambda term: bool(term.groupings()))
    formula = Formula(response, tuple(terms), tuple(offsets))
    grouping = [Name(column) for term in terms for columns in term.groupings().values() for column in columns]
    if response in [*formula.variables, *formula.variables.values(), *grouping]:
        raise InputError(f"{render(response)} is the response, so it cannot be a predictor too")
    return formula


def _summands(node: Node) -> list[Node]:
    if isinstance(node, Call) and node.function in ("+", "-"):
        return [summand for part in node.arguments for summand in _summands(part)]
    return [node]


def _is_special_term(node: Node) -> bool:
    """Whether the node is a special term, such as s(x), whose column `.` must not add a second time."""
    return any(kind.claims(node) for kind in KINDS if kind not in (ProductTerm, RandomTerm))


def _is_offset(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "offset"
