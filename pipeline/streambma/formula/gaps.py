"""Missing numbers: the terms that flag them, and the extra columns needed to fill them with their means.

A missing x is stored as 0, beside a flag m that is 1 in those rows. For any mean μ, x + μm is then x with its gaps
filled by μ. So the fit can use the latest mean without reading old rows again. For an interaction such as x:z, the same
needs a stored column for each product in which some numbers are replaced by their flags.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

from streambma.formula.parsing import Formula
from streambma.formula.syntax import Call, Name, Node
from streambma.formula.terms import ProductTerm
from streambma.formula.terms.base import Cell, Product, Term


def gap_of(variable: Node) -> Node:
    """The variable `missing(x)`, which is 1 where x is missing."""
    return Call("missing", (variable,))


def is_gap(variable: Node) -> bool:
    return isinstance(variable, Call) and variable.function == "missing"


@dataclass(frozen=True)
class GapTerm(ProductTerm):
    """`missing(x)` for an imputed number: its flag, and an extra slope `missing(x):x` for the filled values.

    A filled value is less certain than a known one, and so has a flatter slope under any link but the identity. With
    many rows, that difference would be put down to the predictors from which the value was filled. Until it could
    show, the extra column is 0.
    """

    imputed: Node

    def products(self) -> list[Product]:
        return [Product(self.variables), Product((*self.variables, self.imputed), ("slope",))]

    def coded(self, levels: Mapping[Node, Sequence[str]], earlier: Sequence[Term]) -> list[Cell]:
        return [product.label for product in self.products()]

    def width(self, sizes: Mapping[Node, int]) -> int:
        return 2


def with_gap_terms(
    formula: Formula, gappy: Mapping[Node, Sequence[str]], imputed: Collection[Node]
) -> tuple[Formula, list[Node]]:
    """Add a term `missing(x)` for each number that may have gaps. Returns the new formula, and those variables.

    It goes after the first term that reads x, or before that term if it is an interaction.
    """
    if not gappy:
        return formula, []
    alone = [term.variables[0] for term in reversed(formula.terms) if len(term.variables) == 1]
    sloped = {gap_of(Name(own[0])): part for part in alone if part in imputed and len(own := gappy.get(part, ())) == 1}
    terms, flags = list[Term](), []
    for term in formula.terms:
        found = dict.fromkeys(gap_of(Name(column)) for part in term.reads() for column in gappy.get(part, ()))
        new = [flag for flag in found if flag not in flags and ProductTerm((flag,)) not in formula.terms]
        flags += new
        added = [GapTerm((flag,), sloped[flag]) if flag in sloped else ProductTerm((flag,)) for flag in new]
        terms += [*added, term] if len(term.variables) > 1 else [term, *added]
    return replace(formula, terms=tuple(terms)), flags


def swaps(
    parts: Sequence[Node], bases: Mapping[Node, Node], gappy: Collection[Node]
) -> Iterator[tuple[dict[Node, Node], tuple[Node, ...]]]:
    """Each way to replace some of a product's variables by their missing flags.

    For x:z with gaps in both, those are missing(x):z, x:missing(z) and missing(x):missing(z). Each comes as the
    replaced variables with their flags, and the resulting product. `bases` maps a spline's columns to its variable.
    """
    flags = {part: gap_of(base) for part in parts if (base := bases.get(part, part)) in gappy}
    for count in range(1, len(flags) + 1):
        for chosen in map(dict, combinations(flags.items(), count)):
            yield chosen, tuple(dict.fromkeys(chosen.get(part, part) for part in parts))
