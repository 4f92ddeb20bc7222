"""Main effects and interactions: `x`, `g` and `x:g`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from streambma.formula.syntax import Node
from streambma.formula.terms.base import Cell, Term


@dataclass(frozen=True)
class ProductTerm(Term):
    variables: tuple[Node, ...]

    @staticmethod
    def claims(variable: Node) -> bool:
        return True

    @classmethod
    def parse(cls, variables: tuple[Node, ...]) -> Sequence[Term]:
        return [cls(variables)]

    def coded(self, levels: Mapping[Node, Sequence[str]], earlier: Sequence[Term]) -> list[Cell]:
        """As in R, the first factor varies fastest."""
        kept = [levels[part][not self.lacks_margin(part, earlier) :] for part in self.variables if part in levels]
        return [cell[::-1] for cell in product(*kept[::-1])]

    def lacks_margin(self, variable: Node, earlier: Sequence[Term]) -> bool:
        """R's rule: a factor's baseline is dropped only if an earlier term contains this term's other variables."""
        rest = set(self.variables) - {variable}
        return bool(rest) and not any(rest <= set(term.variables) for term in earlier)
