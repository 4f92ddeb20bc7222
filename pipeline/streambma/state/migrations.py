"""Read what an earlier format version stored differently.

A migration gets a value's stored tree, and a function that decodes a part of that as a given type.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.data.coding import two_level_variables
from streambma.data.rows import Rows
from streambma.design.estimate import Estimate
from streambma.formula.comparisons import is_chain
from streambma.formula.parsing import parse_formula
from streambma.formula.syntax import CONSTANTS, Call, Name, Node, parse, render, rewritten
from streambma.inference.evidence.base import INFORMATION
from streambma.inference.glm.folded import DISPLACEMENT, LIKELIHOOD, SENSITIVITY, Folded, Totals
from streambma.inference.glm.renewable import Renewable
from streambma.inference.methods.adaptive.method import AdaptiveState
from streambma.inference.methods.adaptive.sample import Sample
from streambma.inference.methods.smc.records import Records
from streambma.inference.window import Window
from streambma.numerics.moments import Moments
from streambma.numerics.quadratic import Quadratic

Decode = Callable[[Any, Any], Any]
# By format version, the types that it stored differently from today's.
Migrations = Mapping[int, Mapping[type, Callable[[Any, Decode], Any]]]


def formula_1(source: str) -> str:
    """Names such as pi were columns, `a < b < c` went from left to right, and a comparison was always one column."""

    def explicit(node: Node) -> Node:
        if isinstance(node, Call) and not node.arguments and node.function in CONSTANTS:
            return Name(node.function)
        if not (isinstance(node, Call) and is_chain(node)):
            return node
        left, *rest = node.arguments
        for right in rest:
            left = Call(node.function, (Call("(", (left,)) if isinstance(left, Call) else left, right))
        return left

    tree = rewritten(parse(source), explicit)
    logical = two_level_variables(parse_formula(render(tree, quote=True)))
    tree = rewritten(tree, lambda node: Call("as.numeric", (node,)) if node in logical else node)
    return source if tree == parse(source) else render(tree, quote=True)


def _adaptive_1(tree: Any, decode: Decode) -> AdaptiveState:
    """Each kept row stood for itself alone."""
    rows, estimate = decode(tree["kept"], Window), decode(tree["estimate"], Floats | None)
    sample = replace(Sample.of(rows), age=decode(tree["age"], Ints))
    return AdaptiveState(sample, tuple(_folded_1(part, estimate, decode) for part in tree["folded"]), estimate)


def _records_1(tree: Any, decode: Decode) -> Records:
    """Cases were not told from trials."""
    floats = {name: decode(tree[name], Floats) for name in ("values", "response", "offset", "weight")}
    places = {name: decode(tree[name], Ints) for name in ("indices", "pointers", "columns")}
    return Records(**floats, **places, cases=floats["weight"])


def _renewable_1(tree: Any, decode: Decode) -> Renewable:
    estimate = decode(tree["estimate"], Floats | None)
    folded = _folded_1(tree["folded"], estimate, decode)
    return Renewable(decode(tree["held"], Window), folded, decode(tree["separated"], Ints), estimate)


def _folded_1(tree: Any, estimate: Floats | None, decode: Decode) -> Folded:
    """Folded rows were weighted moments of the design and a working response. Only later moves can be followed."""
    working = decode(tree["working"], Moments)
    centre, cases = working.mean[:-1], decode(tree["cases"], float)
    if not cases:
        return Folded.empty(len(centre))

    def products(moments: Moments) -> Floats:
        """Of 1, the centred design, and any further column."""
        mean = moments.mean.copy()
        mean[: len(centre)] -= centre
        level = np.append(1.0, mean + moments.remainder)
        return np.asarray(np.pad(moments.scatter, (1, 0)) + moments.weight * np.outer(level, level))

    whole, zeros = products(working), np.zeros(len(centre) + 1)
    precision, constant = whole[:-1, :-1].copy(), decode(tree["constant"], float) - whole[-1, -1] / 2
    parts = {
        LIKELIHOOD: Quadratic(precision, whole[-1, :-1], constant),
        SENSITIVITY: Quadratic(products(decode(tree["sensitivity"], Moments)), zeros),
    }
    if (information := decode(tree["information"], Moments)).weight:
        parts[INFORMATION] = Quadratic(products(information), zeros)
    if estimate is not None:
        parts[DISPLACEMENT] = Quadratic.around(np.append(estimate[0] + centre @ estimate[1:], estimate[1:]), precision)
    pearson, surprises = decode(tree["pearson"], float), decode(tree["surprises"], float)
    totals = Totals(cases, pearson, cases, working.weight, surprises, unchecked=cases, unsampled=cases)
    return replace(Folded.empty(len(centre)), centre=centre, parts=parts, sums=np.array(totals))


MIGRATIONS: Migrations = {1: {AdaptiveState: _adaptive_1, Records: _records_1, Renewable: _renewable_1}}


def without_cluster_column(value: Any, *, named: bool) -> Any:
    """Version 2 stored each row's cluster as the last column of the design. This takes that column out of a value.

    Under sampling weights alone the clusters are not `named`, and a row got its cluster only when it was learned.
    """
    match value:
        case Rows():
            return replace(value, numbers=value.numbers[:, :-1], cluster=value.numbers[:, -1] if named else None)
        case Window():
            return replace(value, design=value.design[:, :-1], cluster=value.design[:, -1])
        case Moments():
            return value.select(np.delete(np.arange(len(value.mean)), -2))
        case Quadratic():
            return replace(value, precision=value.precision[..., :-1, :-1].copy(), linear=value.linear[..., :-1].copy())
        case Folded():
            return replace(value, centre=value.centre[:-1], feeds=value.feeds[:-1])
        case Estimate():
            return replace(value, coefficients=value.coefficients[:-1])
        case AdaptiveState() if value.estimate is not None:
            return replace(value, estimate=value.estimate[:-1])
    return value
