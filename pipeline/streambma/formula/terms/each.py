"""`each(site)`: every level is a term of its own, against all the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from streambma.errors import InputError
from streambma.formula.calls import bind, name_of, refusal
from streambma.formula.syntax import Call, Constant, Node
from streambma.formula.terms.base import Cell, Term


@dataclass(frozen=True)
class EachTerm(Term):
    """A factor whose levels are selected one by one. A level with fewer than `min_rows` rows gets no coefficient."""

    variables: tuple[Node, ...]
    min_rows: float
    split = True

    @staticmethod
    def claims(variable: Node) -> bool:
        return name_of(variable) == "each"

    @classmethod
    def parse(cls, variables: tuple[Node, ...]) -> Sequence[Term]:
        if len(variables) > 1:
            raise InputError("each() cannot be part of an interaction; for combinations write each(interaction(a, b))")
        assert isinstance(variables[0], Call)
        match bind(variables[0], ("x", "min_rows")).get("min_rows", Constant(0.0)):
            case Constant(float(least)):
                return [cls(variables, least)]
        raise refusal(variables[0], "min_rows must be a number")

    def coded(self, levels: Mapping[Node, Sequence[str]], earlier: Sequence[Term]) -> list[Cell]:
        return [(level,) for level in levels[self.variables[0]]]

    def lacks_margin(self, variable: Node, earlier: Sequence[Term]) -> bool:
        return True

    def least_rows(self) -> float:
        return self.min_rows
