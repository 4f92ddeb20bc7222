"""R's term algebra: from a formula's right side to the products of variables that it stands for."""

from functools import reduce

from streambma.errors import InputError
from streambma.formula.syntax import COMPARISONS, Call, Constant, Name, Node, column_names, render

MAX_TERMS = 2000

# In the order met.
Products = dict[frozenset[Node], None]


def bar_of(node: Node) -> Call | None:
    """The `effects | groups` inside a random term's brackets, or None if the node is not a random term."""
    match node:
        case Call("(", (Call("|" | "||", (_, _)) as bar,)):
            return bar
    return None


def expand(node: Node, dot: list[Name] | None) -> Products:
    """A right side's terms, as sets of variables: `a*b` gives {a}, {b} and {a, b}. `dot` is what `.` means."""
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
            raise InputError(
                f"put a random term in brackets, as in (1 | g), or a comparison in I(...): I({_text(node)})"
            )
        case Call("(", (Call(operator),)) if operator in (*COMPARISONS, "!", "&") and column_names([node]):
            return {frozenset([node]): None}
        case Call("(", (Call("%in%", (_, Call("c" | "["))),)):
            return {frozenset([node]): None}
        case Call("%in%", (_, Call("c" | "[") | Constant() | Call(":", (Constant(), _)))):
            pass
        case Call("(" | "+", (inner,)):
            return expand(inner, dot)
        case Call("^", (base, Constant(float(degree)))) if degree in range(1, 10):
            terms = expand(base, dot)
            if len(terms) == 1:
                raise InputError(f"in a formula {render(node)} means interactions; for a power write I({_text(node)})")
            return reduce(_cross, [terms] * int(degree))
        case Call("^" | "*" | "/" | ":", operands) if any(map(_is_number, operands)):
            pass
        case Call("-", (_, *removed)) if Constant(1.0) in removed:
            raise _no_intercept()
        case Call(operator, operands) if operator in _OPERATORS and len(operands) > 1:
            return reduce(_OPERATORS[operator], (expand(operand, dot) for operand in operands))
        case Name() | Call() if column_names([node]) and (isinstance(node, Name) or node.function[0].isalpha()):
            return {frozenset([node]): None}
        case Call(function) if function.endswith(".isin"):
            # pandas' method hides its column in the function's name. The compiler says what to write instead.
            return {frozenset([node]): None}
    fix = f", as in I({_text(node)})" if column_names([node]) else ""
    raise InputError(f"{render(node)} is not a term; wrap arithmetic and comparisons in I(...){fix}")


def _text(node: Node) -> str:
    return render(node, quote=True)


def _is_number(node: Node) -> bool:
    """Whether the node is a constant other than 1, which in a formula stands for the intercept."""
    return isinstance(node, Constant) and node.value != 1


def _no_intercept() -> InputError:
    return InputError("every model has an intercept; remove '- 1' or '0' from the formula")


def _limited(terms: Products) -> Products:
    if len(terms) > MAX_TERMS:
        raise InputError(f"the formula has more than {MAX_TERMS:,} terms")
    return terms


def _interact(left: Products, right: Products) -> Products:
    terms: Products = {}
    for first in left:
        terms = _limited(terms | {first | second: None for second in right})
    return terms


def _cross(left: Products, right: Products) -> Products:
    return _limited(left | right | _interact(left, right))


_OPERATORS = {
    "+": lambda left, right: _limited(left | right),
    "-": lambda left, right: {term: None for term in left if term not in right},
    ":": _interact,
    "%in%": lambda left, right: _interact(left, {frozenset().union(*right): None}),
    "*": _cross,
    "/": lambda left, right: _limited(left | _interact({frozenset().union(*left): None}, right)),
}
