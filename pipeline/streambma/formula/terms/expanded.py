"""Terms in which a number has several columns: `ns(x, 3)`, `season(date):g`, and the bend of `curve(x)`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from streambma.errors import InputError
from streambma.formula.calls import name_of, quoted
from streambma.formula.expanders import Expander, expander_of, is_expander
from streambma.formula.syntax import Call, Name, Node, render
from streambma.formula.terms.base import Cell, Derived, Product, Term
from streambma.formula.terms.product import ProductTerm


@dataclass(frozen=True)
class ExpandedTerm(ProductTerm):
    @staticmethod
    def claims(variable: Node) -> bool:
        return is_expander(variable)

    @classmethod
    def parse(cls, variables: tuple[Node, ...]) -> Sequence[Term]:
        """`curve(x)` becomes up to three nested terms: the line x, one bend, and the spline's remaining columns.

        A simple bend is then penalised for one coefficient only. Any other call is a single term.
        """
        if not (curves := [variable for variable in variables if name_of(variable) == "curve"]):
            return [cls(variables)]
        base = expander_of(curves[0]).base
        if len(variables) > 1:
            raise InputError(f"curve() cannot be part of an interaction; there write ns({quoted(base)}, df=3)")
        alone = isinstance(base, Name) or (isinstance(base, Call) and base.function[0].isalpha())
        line = ProductTerm((base if alone else Call("I", (base,)),))
        bend = BendTerm(variables, line)
        return [line, bend, *[WiggleTerm(variables, bend)] * (len(bend.expander.labels) > 1)]

    @cached_property
    def expanders(self) -> dict[Node, Expander]:
        return {variable: expander_of(variable) for variable in self.variables if is_expander(variable)}

    def text(self, *, quote: bool = False) -> str:
        named = self.expanders
        return (
            super().text(quote=True)
            if quote
            else ":".join(named[v].name if v in named else render(v) for v in self.variables)
        )

    def derived(self) -> list[Derived]:
        return [Derived(own.base, _parts(own), own.columns) for own in self.expanders.values()]

    def products(self) -> list[Product]:
        choices = [_parts(self.expanders[part]) if part in self.expanders else (part,) for part in self.variables]
        return [Product(parts[::-1], (str(at),)) for at, parts in enumerate(product(*choices[::-1]))]

    def coded(self, levels: Mapping[Node, Sequence[str]], earlier: Sequence[Term]) -> list[Cell]:
        return [(*own.label, *cell) for cell in super().coded(levels, earlier) for own in self.products()]

    def width(self, sizes: Mapping[Node, int]) -> int:
        return len(self.products()) * super().width(sizes)

    def check(self, factors: Mapping[Node, str], terms: Sequence[Term]) -> None:
        others = [pair for term in terms if isinstance(term, ExpandedTerm) for pair in term.expanders.items()]
        for variable, own in self.expanders.items():
            if own.base in factors:
                raise InputError(f"{own.name} needs a number, and {factors[own.base]} is a factor")
            if any(other.name == own.name and call != variable for call, other in others):
                raise InputError(f"the formula has {own.name} in two ways; write it the same way each time")


@dataclass(frozen=True)
class BendTerm(ExpandedTerm):
    """The first non-linear column of `curve(x)`. A model with it must include the straight `line`."""

    line: ProductTerm

    @property
    def expander(self) -> Expander:
        return self.expanders[self.variables[0]]

    def products(self) -> list[Product]:
        return [(every := super().products())[len(every) // 2]]

    def requires(self, other: Term) -> bool:
        return other == self.line


@dataclass(frozen=True)
class WiggleTerm(ExpandedTerm):
    """The remaining columns of `curve(x)`. A model with them must include the `bend`."""

    bend: BendTerm

    def text(self, *, quote: bool = False) -> str:
        return self.bend.text(quote=True) if quote else f"wiggle({render(self.bend.expander.base)})"

    def products(self) -> list[Product]:
        return [own for own in super().products() if own not in self.bend.products()]

    def requires(self, other: Term) -> bool:
        return other in (self.bend, self.bend.line)


def _parts(expander: Expander) -> tuple[Node, ...]:
    """A variable for each of the expander's columns, named as its coefficient will be."""
    return tuple(Call(f"{expander.name}[{label}]", ()) for label in expander.labels)
