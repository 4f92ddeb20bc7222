"""Find a single level that matters in a factor that is not selected as a whole."""

import math
from collections.abc import Iterator

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.inference.basis import ALIAS_TOLERANCE, Basis
from streambma.inference.evidence.criterion import Criterion
from streambma.inference.fit import Standout
from streambma.inference.search.space import log_evidences

_LEAST_COLUMNS = 3
# A level is reported at these posterior odds, under a prior that expects one of the factor's levels to matter.
_ODDS = 20.0


def standouts(
    bordered: Floats, basis: Basis, criterion: Criterion, models: Flags, probability: Floats
) -> Iterator[Standout]:
    """Try each level of each excluded factor as a single addition to the best model, and yield those that stand out.

    The baseline has no column, so it is tried as the sum of the other levels' columns.
    """
    wide = np.flatnonzero((basis.widths >= _LEAST_COLUMNS) & ~models[0])
    if not len(wide := wide[probability @ models[:, wide] < 0.5]) or basis.underdetermined:
        return
    held = np.flatnonzero(models[0].repeat(basis.widths))
    left = bordered - bordered[:, held] @ np.linalg.lstsq(bordered[np.ix_(held, held)], bordered[held])[0]
    for term in wide.tolist():
        own = np.arange(basis.starts[term], basis.starts[term + 1])
        at = own - basis.starts[0]
        # `bordered` has scaled each column by about the sd of its level's indicator.
        scale = np.sqrt(np.abs(basis.centre[own] * (1 - basis.centre[own])))
        pulls, pivots = left[-1, at], left[at, at]
        pulls, pivots = np.append(pulls, scale @ pulls), np.append(pivots, scale @ left[np.ix_(at, at)] @ scale)
        gains = pulls**2 / np.where(pivots > ALIAS_TOLERANCE, pivots, np.inf)
        best, before = int(gains.argmax()), -left[-1, -1]
        without, with_it = log_evidences(criterion, np.array([before, before + gains[best]]), len(held) + np.arange(2))
        if with_it - without > math.log(_ODDS * len(gains)):
            yield Standout(int(basis.terms[term]), int(basis.columns[own[best]]) if best < len(own) else -1)
