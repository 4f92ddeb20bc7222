"""Numbers with gaps, under `missing = "indicator"`: the terms that flag them, and the columns that fill them.

A gap is stored as 0 beside a flag. With m the flag and μ the mean so far, x + μm is then the number with its gaps at
that mean, whenever that is wanted. A product of such numbers needs a stored column for each way to swap in flags.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from streambma.formula.parsing import Formula
from streambma.formula.syntax import Call, Name, Node
from streambma.formula.terms import ProductTerm


def gap_of(variable: Node) -> Node:
    return Call("missing", (variable,))


def with_gap_terms(formula: Formula, gappy: Mapping[Node, Sequence[str]]) -> tuple[Formula, list[Node]]:
    """With `missing(x)` after the first term that reads x as a number, or before it if that is an interaction."""
    if not gappy:
        return formula, []
    terms, flags = [], []
    for term in formula.terms:
        found = dict.fromkeys(gap_of(Name(column)) for part in term.reads() for column in gappy.get(part, ()))
        new = [flag for flag in found if flag not in flags and ProductTerm((flag,)) not in formula.terms]
        flags += new
        added = [ProductTerm((flag,)) for flag in new]
        terms += [*added, term] if len(term.variables) > 1 else [term, *added]
    return replace(formula, terms=tuple(terms)), flags


def swaps(
    parts: Sequence[Node], bases: Mapping[Node, Node], gappy: Collection[Node]
) -> Iterator[tuple[dict[Node, Node], tuple[Node, ...]]]:
    """Each choice among a product's parts that have gaps, with their flags; and the product with those swapped in."""
    flags = {part: gap_of(base) for part in parts if (base := bases.get(part, part)) in gappy}
    for count in range(1, len(flags) + 1):
        for chosen in map(dict, combinations(flags.items(), count)):
            yield chosen, tuple(dict.fromkeys(chosen.get(part, part) for part in parts))
