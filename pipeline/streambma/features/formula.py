"""R's term algebra: from a formula to its response, terms and offsets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from streambma.errors import InputError
from streambma.features.syntax import DOT, Call, Constant, Name, Node, parse, render, walk

MAX_TERMS = 2000

# A term is a product of variables, each a column or an expression of columns.
Term = tuple[Node, ...]
_Terms = dict[frozenset[Node], None]


@dataclass(frozen=True)
class Formula:
    """Terms come in R's order: main effects, then interactions by degree."""

    response: Node
    terms: tuple[Term, ...]
    offsets: tuple[Node, ...]

    def __str__(self) -> str:
        parts = [":".join(render(variable, quote=True) for variable in term) for term in self.terms]
        parts += [f"offset({render(offset, quote=True)})" for offset in self.offsets]
        return f"{render(self.response, quote=True)} ~ {' + '.join(parts) or '1'}"

    @property
    def variables(self) -> tuple[Node, ...]:
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the formula reads, the response's first."""
        return tuple(dict.fromkeys(_names([self.response, *self.variables, *self.offsets])))

    @property
    def predictor_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(_names([*self.variables, *self.offsets])))


def has_dot(source: str) -> bool:
    return DOT in walk(parse(source))


def parse_formula(source: str, columns: Sequence[str] | None = None) -> Formula:
    """`columns` are the data's, from which `.` takes those that the response and offsets do not use."""
    tree = parse(source)
    if not (isinstance(tree, Call) and tree.function == "~" and len(tree.arguments) == 2):
        raise InputError(f"the formula needs a response, one ~ and the terms, as in 'y ~ a + b'; got {source!r}")
    response, right = tree.arguments
    if not _names([response]):
        raise InputError(f"the formula's response, {render(response)}, must name a column")
    taken = set(_names([response, *filter(_is_offset, walk(right))]))
    dot = None if columns is None else [Name(column) for column in columns if column not in taken]
    expanded = _expand(right, dot)
    appearance = [part for node in walk(right) for part in (dot or [] if node == DOT else [node])]
    rank = {node: index for index, node in enumerate(dict.fromkeys(appearance))}
    terms, offsets = [], []
    for variables in sorted(expanded, key=len):
        term = tuple(sorted(variables, key=rank.__getitem__))
        if response in term:
            raise InputError(f"{render(response)} is the response, so it cannot be a predictor too")
        if not any(map(_is_offset, term)):
            terms.append(term)
        elif len(term) == 1 and isinstance(term[0], Call) and len(term[0].arguments) == 1:
            offsets.append(term[0].arguments[0])
        else:
            raise InputError("offset() takes one expression, and cannot be part of an interaction")
    return Formula(response, tuple(terms), tuple(offsets))


def _names(nodes: Sequence[Node]) -> list[str]:
    return [part.text for node in nodes for part in walk(node) if isinstance(part, Name)]


def _is_offset(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "offset"


def _expand(node: Node, dot: list[Name] | None) -> _Terms:
    match node:
        case Constant(1.0):
            return {}
        case Constant(0.0) | Call("-", (Constant(1.0),)):
            raise _no_intercept()
        case Call(".", ()):
            if dot is None:
                raise InputError("'.' stands for a file's columns; name the terms, or let `streambma init` do so")
            return _limited({frozenset([name]): None for name in dot})
        case Call("(" | "+", (inner,)):
            return _expand(inner, dot)
        case Call("^", (base, Constant(float(degree)))) if degree in range(1, 10):
            terms = _expand(base, dot)
            if len(terms) == 1:
                raise InputError(f"in a formula {render(node)} means interactions; for a power write I({render(node)})")
            return reduce(_cross, [terms] * int(degree))
        case Call("-", (_, *removed)) if Constant(1.0) in removed:
            raise _no_intercept()
        case Call(operator, operands) if operator in _OPERATORS and len(operands) > 1:
            return reduce(_OPERATORS[operator], (_expand(operand, dot) for operand in operands))
        case Name() | Call() if _names([node]) and (isinstance(node, Name) or node.function[0].isalpha()):
            return {frozenset([node]): None}
    raise InputError(f"{render(node)} is not a term; wrap arithmetic and comparisons in I(...)")


def _no_intercept() -> InputError:
    return InputError("every model has an intercept; remove '- 1' or '0' from the formula")


def _limited(terms: _Terms) -> _Terms:
    if len(terms) > MAX_TERMS:
        raise InputError(f"the formula has more than {MAX_TERMS:,} terms")
    return terms


def _interact(left: _Terms, right: _Terms) -> _Terms:
    terms: _Terms = {}
    for first in left:
        terms = _limited(terms | {first | second: None for second in right})
    return terms


def _cross(left: _Terms, right: _Terms) -> _Terms:
    return _limited(left | right | _interact(left, right))


_OPERATORS = {
    "+": lambda left, right: _limited(left | right),
    "-": lambda left, right: {term: None for term in left if term not in right},
    ":": _interact,
    "*": _cross,
    "/": lambda left, right: _limited(left | _interact({frozenset().union(*left): None}, right)),
}
