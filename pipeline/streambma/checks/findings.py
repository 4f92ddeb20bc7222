"""Columns that a model lacks, and which of them are only echoes of a larger one."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streambma.checks.variables import Variable
from streambma.numerics.moments import Moments

_MOST_NAMED = 6


class Finding(NamedTuple):
    """The model lacks the product of two variables, which are the same for a bend. `second` is None for a column that
    varies with the threshold or with time.

    `gain` is what that would explain, and `least` the gain from which it is both beyond chance and notable.
    """

    first: Variable
    second: Variable | None
    gain: float
    least: float


def without_echoes(findings: Iterable[Finding], moments: Moments) -> list[Finding]:
    """The largest first. If x goes with w, a missing x:g makes w:g look missing too, and x:w passes for a bend in x.

    So each must still count once the part that a larger one accounts for is taken from its score.
    """
    kept: list[Finding] = []
    for own in sorted(findings, key=lambda own: -own.gain):
        echo = max((_likeness(own, larger, moments) * math.sqrt(larger.gain) for larger in kept), default=0.0)
        if math.sqrt(own.gain) - echo >= math.sqrt(own.least):
            kept.append(own)
    return kept


def _likeness(one: Finding, other: Finding, moments: Moments) -> float:
    """The correlation that two products would have if their variables were normal."""

    def r(left: Variable | None, right: Variable | None) -> float:
        if left is None or right is None or left is right:
            return float(left is right)
        spread = np.outer(moments.scatter.diagonal()[left.columns], moments.scatter.diagonal()[right.columns])
        return float((np.abs(moments.scatter[np.ix_(left.columns, right.columns)]) / np.sqrt(spread + 1e-300)).max())

    (a, b), (c, d) = one[:2], other[:2]
    return (r(a, c) * r(b, d) + r(a, d) * r(b, c)) / math.sqrt((1 + r(a, b) ** 2) * (1 + r(c, d) ** 2))


def named(findings: Sequence[Finding]) -> tuple[Sequence[Finding], list[str]]:
    """As many as one message can name, and their terms."""
    shown = findings[:_MOST_NAMED]
    return shown, list(dict.fromkeys(each.term for own in shown for each in (own.first, own.second) if each))
