"""Parse R's expression syntax into a tree.

Formulas come from config and state files, so they are never handed to `eval`, as the Python
formula libraries would.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from streambma.errors import InputError


@dataclass(frozen=True)
class Name:
    text: str


@dataclass(frozen=True)
class Constant:
    value: float | str


@dataclass(frozen=True)
class Call:
    """A call of a function or an operator.

    As in R, brackets are a call of "(". A named argument k=3 is a call of "k=", a list is a call of "[", and a named
    constant such as pi is a call with no arguments.
    """

    function: str
    arguments: tuple["Node", ...]


Node = Name | Constant | Call

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?:L\b)?|(?P<name>(?:\w+::)?{_NAME})|`(?P<quoted>[^`]+)`
    |(?P<text>"[^"]*"|'[^']*')|(?P<symbol>\*\*|\|\||&&|//|%(?:in|/)?%|[<>=!]=|[-+*/^:~|&!<>(),%\[\]]))""",
    re.VERBOSE,
)
_KEYWORD = re.compile(rf"\s*({_NAME})\s*=(?!=)")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_BINDING = {"~": 1, "|": 2, "||": 2, "&": 3, "&&": 3, "+": 6, "-": 6, ":": 9, "^": 11}
_BINDING |= dict.fromkeys(COMPARISONS, 5) | dict.fromkeys(("*", "/", "%", "//"), 7)
_BINDING |= dict.fromkeys(("%%", "%/%", "%in%"), 8)
_PREFIX_BINDING = {"!": 4, "-": 10, "+": 10}
# Names that stand for a number unless a column has them; `constants` tells which.
CONSTANTS = {"pi": math.pi, "Inf": math.inf, "NA": math.nan, "True": 1.0, "False": 0.0}
CONSTANTS |= {"np.pi": math.pi, "math.pi": math.pi, "np.e": math.e, "np.inf": math.inf, "np.nan": math.nan}
INITIALS = {"T": 1.0, "F": 0.0}
_MAX_NESTING = 40
DOT = Call(".", ())


@lru_cache(maxsize=32)
def parse(source: str) -> Node:
    return _Parser(source).whole()


def render(node: Node, *, quote: bool = False) -> str:
    """The node as text. With `quote`, awkward names get backticks, so that the text parses again."""
    if isinstance(node, Name):
        plain = not quote or (re.fullmatch(_NAME, node.text) and node.text not in (".", "TRUE", "FALSE", *CONSTANTS))
        return node.text if plain else f"`{node.text}`"
    if isinstance(node, Constant):
        if isinstance(node.value, float):
            return repr(node.value).removesuffix(".0")
        return f"'{node.value}'" if '"' in node.value else f'"{node.value}"'
    parts = [render(argument, quote=quote) for argument in node.arguments]
    if node.function == "(":
        return f"({parts[0]})"
    if node.function == "[":
        return f"[{', '.join(parts)}]"
    if node.function in _BINDING and len(parts) > 1:
        return (node.function if node.function in ("^", ":") else f" {node.function} ").join(parts)
    if node.function in _PREFIX_BINDING or node.function.endswith("="):
        return node.function + parts[0]
    return f"{node.function}({', '.join(parts)})" if parts else node.function


def written(column: str) -> str:
    """A column's name as it must be written in a formula, in backticks if need be."""
    return render(Name(column), quote=True)


def rewritten(node: Node, change: Callable[[Node], Node]) -> Node:
    """The tree with `change` applied to each node, from the leaves up."""
    if isinstance(node, Call):
        node = Call(node.function, tuple(rewritten(argument, change) for argument in node.arguments))
    return change(node)


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it, from left to right."""
    yield node
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)


def column_names(nodes: Iterable[Node]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(part.text for node in nodes for part in walk(node) if isinstance(part, Name)))


class _Parser:
    """A precedence-climbing parser. `_BINDING` gives each operator's precedence, which is as in R."""

    def __init__(self, source: str) -> None:
        self._source = source.rstrip()
        self._position = 0

    def whole(self) -> Node:
        node = self._expression(0, 0)
        if self._position < len(self._source):
            raise self._error("expected an operator such as + (put a name with spaces in `backticks`)")
        return node

    def _error(self, problem: str) -> InputError:
        rest = self._source[self._position :].strip()
        place = f"at {rest[:30]!r}" if rest else "at its end"
        return InputError(f"cannot read the formula {place}: {problem}")

    def _symbol(self) -> str | None:
        token = _TOKEN.match(self._source, self._position)
        return token["symbol"] and token["symbol"].replace("**", "^") if token else None

    def _advance(self, depth: int) -> re.Match[str]:
        token = _TOKEN.match(self._source, self._position)
        if token is None or token["symbol"] not in (None, "(", *_PREFIX_BINDING, *("[~" if depth else "")):
            raise self._error("expected a column name, a number or a bracket")
        self._position = token.end()
        return token

    def _accept(self, symbol: str) -> bool:
        token = _TOKEN.match(self._source, self._position)
        if token is None or self._symbol() != symbol:
            return False
        self._position = token.end()
        return True

    def _expression(self, floor: int, depth: int) -> Node:
        if depth > _MAX_NESTING:
            raise self._error(f"more than {_MAX_NESTING} levels of nesting")
        left = self._operand(depth)
        while (symbol := self._symbol()) and _BINDING.get(symbol, 0) > floor:
            # A run of one operator is a single node, so that a sum of a thousand terms is not that deep.
            operands = [left]
            while self._accept(symbol):
                operands.append(self._expression(_BINDING[symbol] - (symbol == "^"), depth + 1))
            left = Call(symbol, tuple(operands))
            depth += 1
        return left

    def _argument(self, depth: int) -> Node:
        keyword = _KEYWORD.match(self._source, self._position)
        if keyword is None:
            return self._expression(0, depth)
        self._position = keyword.end()
        return Call(f"{keyword[1]}=", (self._expression(0, depth),))

    def _operand(self, depth: int) -> Node:
        token = self._advance(depth)
        if token["number"]:
            return Constant(float(token["number"]))
        if token["text"]:
            return Constant(token["text"][1:-1])
        if token["quoted"]:
            return Name(token["quoted"])
        if token["symbol"] in _PREFIX_BINDING:
            return Call(token["symbol"], (self._expression(_PREFIX_BINDING[token["symbol"]], depth + 1),))
        if token["symbol"] == "~":
            # patsy's negation, which binds as tightly as a sign.
            return Call("(", (Call("!", (self._expression(_PREFIX_BINDING["-"], depth + 1),)),))
        if token["symbol"] or self._accept("("):
            return self._call(token["name"] or token["symbol"], depth + 1)
        if token["name"] in ("TRUE", "FALSE"):
            return Constant(float(token["name"] == "TRUE"))
        return Call(token["name"], ()) if token["name"] in (".", *CONSTANTS, *INITIALS) else Name(token["name"])

    def _call(self, function: str, depth: int) -> Node:
        arguments = [self._expression(0, depth) if function == "(" else self._argument(depth)]
        while function != "(" and self._accept(","):
            arguments.append(self._argument(depth))
        if not self._accept(end := "]" if function == "[" else ")"):
            raise self._error(f"expected {end}")
        match function, arguments:
            case "Q", [Constant(str(column))] if column and "`" not in column:
                return Name(column)
        return Call(function, tuple(arguments))
