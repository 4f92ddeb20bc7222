"""The terms of additive and mixed models: `s(x)` and `(1 + x | g)`."""

from dataclasses import dataclass
from typing import Any

from streambma.errors import InputError
from streambma.features.syntax import Call, Constant, Name, Node, render, walk

_DEFAULT_SIZE, _SIZES = 17, range(3, 101)
MAX_EFFECTS = 8


@dataclass(frozen=True)
class SmoothTerm:
    """A straight line plus `size` penalised basis functions, whose knots span `bounds` or else the warm-up's rows."""

    variable: Node
    size: int
    bounds: tuple[float, float] | None


@dataclass(frozen=True)
class RandomTerm:
    """Correlated effects for each combination of the `grouping` columns that occurs."""

    grouping: tuple[Name, ...]
    intercept: bool
    slopes: tuple[Node, ...]

    @property
    def factor(self) -> Node:
        """Stands for the groups among a model's variables, apart from any other use of their columns."""
        return Call("|", self.grouping)

    @property
    def effects(self) -> tuple[str, ...]:
        return (*["Intercept"] * self.intercept, *map(render, self.slopes))

    def text(self, *, quote: bool = False) -> str:
        effects = " + ".join([str(int(self.intercept)), *(render(slope, quote=quote) for slope in self.slopes)])
        return f"({effects} | {':'.join(render(name, quote=quote) for name in self.grouping)})"


def is_smooth(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "s"


def bar_of(node: Node) -> Call | None:
    """The `effects | groups` inside a random term's brackets."""
    match node:
        case Call("(", (Call("|" | "||", (_, _)) as bar,)):
            return bar
    return None


def smooth_term(node: Node) -> SmoothTerm:
    assert isinstance(node, Call)
    variable, *rest = node.arguments
    options: dict[str, Any] = {}
    for option in rest:
        match option:
            case Call("k=" | "from=" | "to=" as name, (Constant(float(value)),)) if name not in options:
                options[name] = value
            case Call("from=" | "to=" as name, (Call("-", (Constant(float(value)),)),)) if name not in options:
                options[name] = -value
            case _:
                raise InputError(f"{render(node)}: s() takes one variable, then the numbers k=, from= and to=")
    if not any(isinstance(part, Name) for part in walk(variable)):
        raise InputError(f"{render(node)}: s() needs a column first, as in s(age, k=10)")
    size = options.pop("k=", _DEFAULT_SIZE)
    if size not in _SIZES:
        raise InputError(f"{render(node)}: k must be a whole number from {_SIZES[0]} to {_SIZES[-1]}")
    if options and not (len(options) == 2 and -1e30 <= options["from="] < options["to="] <= 1e30):
        raise InputError(f"{render(node)}: give both from= and to=, the smaller as from=")
    return SmoothTerm(variable, int(size), (options["from="], options["to="]) if options else None)


def number_in(variable: Node) -> Node:
    """What to compute for a numeric variable: a smooth's column holds its argument."""
    return smooth_term(variable).variable if is_smooth(variable) else variable
