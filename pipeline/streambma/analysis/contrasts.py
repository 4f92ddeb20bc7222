"""Which comparisons are a model's marginal effects, and what each does to the design.

A variable is changed in every term that holds it, so the effect of `age` in `age * sex` is averaged over both sexes.
"""

from collections import Counter, defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streambma.arrays import Ints
from streambma.design.layout import DesignLayout, Parts
from streambma.formula.gaps import GapTerm
from streambma.formula.syntax import Node, column_names, render

# The first two of a design's inputs. The others are sums of stored columns.
ONES, ZEROS = 0, 1


class Slope(NamedTuple):
    """A number's derivative: these working `coefficients` multiply it by these `inputs`."""

    name: str
    coefficients: Ints
    inputs: Ints


class Step(NamedTuple):
    """A level against its baseline, or 1 against 0, as two of the `settings`."""

    name: str
    after: int
    before: int


class Contrasts(NamedTuple):
    """`sums` lists the stored columns that add up to each input after the first two.

    A row of `settings` gives the input that each working coefficient multiplies. The first is the design as it is, and
    each other has one variable set to one value in every row.
    """

    sums: list[list[int]]
    settings: Ints
    effects: list[Slope | Step]


@lru_cache(maxsize=32)
def contrasts(layout: DesignLayout, columns: tuple[int, ...], indicators: tuple[bool, ...]) -> Contrasts:
    """`columns` are those of the basis, and `indicators` flags the stored columns that hold only 0 and 1."""
    inputs: dict[tuple[int, ...], int] = {}

    def input_of(stored: tuple[int, ...]) -> int:
        return inputs.setdefault(stored, len(inputs) + 2) if stored else ONES

    sources, terms = layout.feeds[1].tolist(), layout.coding.formula.terms
    place = {frozenset(layout.parts[at]): at for at in set(sources) if layout.columns[at].term >= 0}
    actual = np.array([ONES, *(input_of((sources[at],)) if layout.parts[at] else ONES for at in columns)])
    holders = defaultdict[Node, dict[int, Parts]](dict)
    for coefficient, at in enumerate(columns, 1):
        # Only the values that are known can be changed.
        imputed = layout.columns[at].term >= 0 and isinstance(terms[layout.columns[at].term], GapTerm)
        for variable, _ in () if imputed else layout.parts[at]:
            holders[variable][coefficient] = layout.parts[at]
    settings, effects = [actual], list[Slope | Step]()
    for variable in _free_variables(layout):
        held = holders[variable]
        rests = [_without(variable, parts, place, layout) for parts in held.values()]
        if not held or None in rests:
            continue
        coefficients, others = np.array(list(held)), np.array([input_of(rest or ()) for rest in rests])
        levels, name = [dict(parts)[variable] for parts in held.values()], render(variable)
        alone = place.get(frozenset([(variable, None)]))
        compared: dict[str | None, str]
        if order := layout.ordered.get(variable):
            compared = {order[0]: "", **{level: f"{name}[{level}]" for level in order[1:] if level in levels}}
        elif alone is not None and indicators[alone]:
            # No coefficient has the level "0", so that setting makes them all multiply zeros.
            compared = {"0": "", None: name}
        else:
            effects.append(Slope(name, coefficients, others))
            continue
        baseline = len(settings)
        for level, label in compared.items():
            effects += [Step(label, len(settings), baseline)] if label else []
            settings.append(actual.copy())
            settings[-1][coefficients] = np.where([own == level for own in levels], others, ZEROS)
    return Contrasts(list(map(list, inputs)), np.array(settings), effects)


def _free_variables(layout: DesignLayout) -> list[Node]:
    """The variables that can change while all the others stay as they are, which `x` in `x + I(x^2)` cannot."""
    terms = layout.coding.written.terms
    read = {variable for term in terms if not term.groupings() for variable in term.variables}
    readers = Counter(column for variable in read for column in column_names([variable]))
    plain = [term for term in terms if not (term.penalised or term.split or term.stratifies)]
    return [
        variable
        for variable in dict.fromkeys(variable for term in plain for variable in term.variables)
        if all(readers[column] == 1 for column in column_names([variable]))
    ]


def _without(
    variable: Node, parts: Parts, place: dict[frozenset[tuple[Node, str | None]], int], layout: DesignLayout
) -> tuple[int, ...] | None:
    """The stored columns that add up to the product of the other parts, or None if there are no such columns."""
    if not (rest := frozenset(part for part in parts if part[0] != variable)):
        return ()
    if rest in place:
        return (place[rest],)
    return tuple(place[rest | {(variable, level)}] for level in layout.ordered.get(variable, ())) or None
