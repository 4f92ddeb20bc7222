"""R's term algebra: from a formula to its response, terms, random terms and offsets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

from streambma.errors import InputError
from streambma.features.effects import MAX_EFFECTS, RandomTerm, SmoothTerm, bar_of, is_smooth, smooth_term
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
    random: tuple[RandomTerm, ...] = ()

    def __str__(self) -> str:
        parts = [":".join(render(variable, quote=True) for variable in term) for term in self.terms]
        parts += [term.text(quote=True) for term in self.random]
        parts += [f"offset({render(offset, quote=True)})" for offset in self.offsets]
        return f"{render(self.response, quote=True)} ~ {' + '.join(parts) or '1'}"

    @cached_property
    def variables(self) -> tuple[Node, ...]:
        terms = [*self.terms, *((*term.slopes, term.factor) for term in self.random)]
        return tuple(dict.fromkeys(variable for term in terms for variable in term))

    @cached_property
    def smooths(self) -> dict[int, SmoothTerm]:
        """By their places among the terms."""
        return {index: smooth_term(term[0]) for index, term in enumerate(self.terms) if is_smooth(term[0])}

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Every column that the formula reads, the response's first."""
        return tuple(dict.fromkeys(_names([self.response, *self.variables, *self.offsets])))

    @cached_property
    def predictor_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(_names([*self.variables, *self.offsets])))


def has_dot(source: str) -> bool:
    return DOT in walk(parse(source))


def parse_formula(source: str, columns: Sequence[str] | None = None) -> Formula:
    """`columns` are the data's, from which `.` takes those that are no response, offset, smooth or group."""
    return _parse_formula(source, None if columns is None else tuple(columns))


@lru_cache(maxsize=32)
def _parse_formula(source: str, columns: tuple[str, ...] | None) -> Formula:
    tree = parse(source)
    if not (isinstance(tree, Call) and tree.function == "~" and len(tree.arguments) == 2):
        raise InputError(f"the formula needs a response, one ~ and the terms, as in 'y ~ a + b'; got {source!r}")
    response, right = tree.arguments
    if not _names([response]):
        raise InputError(f"the formula's response, {render(response)}, must name a column")
    groups = [bar.arguments[1] for node in _summands(right) if (bar := bar_of(node))]
    taken = set(_names([response, *groups, *filter(_is_offset, walk(right)), *filter(is_smooth, walk(right))]))
    dot = None if columns is None else [Name(column) for column in columns if column not in taken]
    expanded = _expand(right, dot)
    appearance = [part for node in walk(right) for part in (dot or [] if node == DOT else [node])]
    rank = {node: index for index, node in enumerate(dict.fromkeys(appearance))}
    terms, offsets, random = [], [], []
    for variables in sorted(expanded, key=len):
        term = tuple(sorted(variables, key=rank.__getitem__))
        if len(term) > 1 and any(is_smooth(part) or bar_of(part) for part in term):
            raise InputError("s() and (... | group) terms cannot be part of an interaction")
        if bar := bar_of(term[0]):
            random += _random_terms(bar)
        elif not any(map(_is_offset, term)):
            terms.append(term)
        elif len(term) == 1 and isinstance(term[0], Call) and len(term[0].arguments) == 1:
            offsets.append(term[0].arguments[0])
        else:
            raise InputError("offset() takes one expression, and cannot be part of an interaction")
    formula = Formula(response, tuple(terms), tuple(offsets), tuple(dict.fromkeys(random)))
    curved = [smooth.variable for smooth in formula.smooths.values()]
    if response in [*formula.variables, *curved, *(name for term in random for name in term.grouping)]:
        raise InputError(f"{render(response)} is the response, so it cannot be a predictor too")
    if len(set(curved)) < len(curved):
        raise InputError("the formula has two s() terms of one variable; keep one")
    effects = [(frozenset(term.grouping), effect) for term in formula.random for effect in term.effects]
    if len(set(effects)) < len(effects):
        raise InputError("two random terms give one group the same effect; write (0 + x | g) for a slope alone")
    return formula


def _summands(node: Node) -> list[Node]:
    if isinstance(node, Call) and node.function in ("+", "-"):
        return [summand for part in node.arguments for summand in _summands(part)]
    return [node]


def _random_terms(bar: Call) -> list[RandomTerm]:
    """As in lme4: `a/b` is groups `a` and `a:b`, and `||` gives each effect a term of its own."""
    left, right = bar.arguments
    intercept, effects = _random_effects(left)
    place = {node: index for index, node in enumerate(dict.fromkeys(walk(bar)))}
    products = [tuple(sorted(variables, key=place.__getitem__)) for variables in effects]
    slopes = tuple(parts[0] if len(parts) == 1 else Call("I", (Call("*", parts),)) for parts in products)
    if not 1 <= intercept + len(slopes) <= MAX_EFFECTS or any(is_smooth(s) or bar_of(s) for s in slopes):
        raise InputError(f"({render(bar)}) needs 1 to {MAX_EFFECTS} effects before the bar: 1, and numeric variables")
    terms = []
    for variables in _expand(right, None) or [frozenset()]:
        grouping = tuple(name for name in sorted(variables, key=place.__getitem__) if isinstance(name, Name))
        if not 0 < len(grouping) == len(variables):
            raise InputError(f"({render(bar)}) needs plain columns after the bar, such as g, a:b or a/b")
        if bar.function == "|":
            terms.append(RandomTerm(grouping, intercept, slopes))
        else:
            terms += [RandomTerm(grouping, True, ())] * intercept
            terms += [RandomTerm(grouping, False, (slope,)) for slope in slopes]
    return terms


def _random_effects(node: Node) -> tuple[bool, _Terms]:
    """Whether there is an intercept, which `0 +` and `- 1` remove, and the slopes."""
    match node:
        case Constant(0.0) | Call("-", (Constant(1.0),)):
            return False, {}
        case Call("-", (kept, Constant(1.0))):
            return False, _random_effects(kept)[1]
        case Call("+", parts):
            intercepts, slopes = zip(*map(_random_effects, parts), strict=True)
            return all(intercepts), reduce(_OPERATORS["+"], slopes)
    return True, _expand(node, None)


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
        case Call("(") if bar_of(node):
            return {frozenset([node]): None}
        case Call("|" | "||"):
            raise InputError(f"put a random term in brackets, as in (1 | g), or a comparison in I(...): {render(node)}")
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
