"""Find the coefficients whose maximum-likelihood estimate is infinite, and give those a prior."""

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.inference.glm import Objective
from streambma.inference.linalg import cholesky, variances

# The m of log-F(m, m): online-bma's choice for a separating slope, and half an event for an
# intercept that has seen one outcome only.
SLOPE_PRIOR, INTERCEPT_PRIOR = 4.0, 1.0
_ALMOST_FLAT = 1e-6


def separating_slopes(objective: Objective, start: Floats, null: Floats) -> Flags:
    """Flags over the slopes, given a finite `start` and the intercept-only point `null`.

    Under an almost flat prior a separating coefficient runs on until its rows have no weight left,
    so its variance is huge. So is that of a nearly aliased column, but that one's is huge at the
    null too.
    """
    flat = objective._replace(prior=np.full(len(start), _ALMOST_FLAT))
    variance = flat.maximise_all(start).variance[0, 1:]
    huge = variance > 0.01 / _ALMOST_FLAT
    if not huge.any():
        return huge
    factor = flat.expand(null).precision
    cholesky(factor, len(factor))
    return np.asarray(huge & (variance > 100 * variances(factor, len(factor))[1:]))
