"""Find the coefficients whose maximum-likelihood estimate is infinite, as flags over the basis's columns."""

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.families.base import Family
from streambma.inference.glm.newton import maximise_all
from streambma.inference.glm.objective import Objective
from streambma.inference.method import Context
from streambma.numerics.linalg import cholesky, inverse_root

_ALMOST_FLAT = 1e-6


def runs_away(objective: Objective, start: Floats, null: Floats) -> Flags:
    """Under an almost flat prior a separating coefficient runs on until its rows have no weight left.

    Its variance is then huge. So is that of a nearly aliased column, but that one's is huge at the null too.
    """
    flat = objective._replace(log_f=np.full(len(start), _ALMOST_FLAT))
    variance = maximise_all(flat, start).variance[0, 1:]
    huge = variance > 0.01 / _ALMOST_FLAT
    if not huge.any():
        return huge
    factor = flat.expand(null).precision
    cholesky(factor, len(factor))
    return np.asarray(huge & (variance > 100 * np.square(inverse_root(factor)[1:]).sum(axis=1)))


def pure_groups(family: Family, context: Context) -> Flags:
    """A level, or either value of a 0/1 column, with one outcome only.

    The stream's moments show this exactly, even when the rows have been folded into a finite quadratic.
    """
    moments, basis, flags = context.moments, context.basis, context.moments.indicators[:-1]
    if not flags.any():
        return flags[basis.columns]
    share, rate = moments.mean[:-1], moments.mean[-1]
    joint = moments.scatter[:-1, -1] / moments.weight + share * rate

    def pure(mass: Floats, events: Floats) -> Flags:
        slack = 1e-12 * rate
        return np.asarray((events <= slack) | ((mass - events <= slack) & family.binary))

    inside, outside = flags & pure(share, joint), flags & pure(1 - share, rate - joint)
    baseline = np.ones(len(share), dtype=np.bool_)
    baseline[context.candidates] = False
    term = np.array([term for term, _ in context.cells], dtype=np.int64)
    # Every level is measured from the baseline, so a pure baseline sends them all to infinity.
    main_effect = np.array([len(cell) == 1 for _, cell in context.cells], dtype=np.bool_)
    whole_terms = term[inside & baseline & main_effect]
    return np.asarray((inside | outside | np.isin(term, whole_terms))[basis.columns])
