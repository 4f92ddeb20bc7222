"""Penalised splines: `s(x)`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streambma.errors import InputError
from streambma.formula.syntax import Call, Constant, Name, Node, render, walk
from streambma.formula.terms.base import Cell, Term

_DEFAULT_SIZE, _SIZES = 17, range(3, 101)


@dataclass(frozen=True)
class SmoothTerm(Term):
    """A straight line plus `size` penalised basis functions of `argument`, which is the only column stored.

    The knots span `bounds` or, without those, the values seen during the warm-up.
    """

    variables: tuple[Node, ...]
    argument: Node
    size: int
    bounds: tuple[float, float] | None
    penalised = True

    @staticmethod
    def claims(variable: Node) -> bool:
        return isinstance(variable, Call) and variable.function == "s"

    @classmethod
    def parse(cls, variables: tuple[Node, ...]) -> Sequence[Term]:
        node = variables[0]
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
        return [cls(variables, variable, int(size), (options["from="], options["to="]) if options else None)]

    def source(self, variable: Node) -> Node:
        return self.argument

    def coded(self, levels: Mapping[Node, Sequence[str]], earlier: Sequence[Term]) -> list[Cell]:
        return [()]

    def width(self, sizes: Mapping[Node, int]) -> int:
        return 1 + self.size

    def check(self, factors: Mapping[Node, str], terms: Sequence[Term]) -> None:
        if sum(isinstance(term, SmoothTerm) and term.argument == self.argument for term in terms) > 1:
            raise InputError("the formula has two s() terms of one variable; keep one")
