"""Make the likelihood of a weighted sample concave, without changing it to second order near its mode.

The quadratic that corrects a sample may curve upwards. Far from the mode, where the rows' own curvature fades, the sum
would then rise without bound. A sampled row's weight includes a surplus that represents discarded rows. The smallest
share of that surplus that makes the quadratic concave is moved into it. The expansion point is the full model's mode
with its slopes shrunk for overfitting, which is where the likely models lie.
"""

import math
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats
from streambma.inference.glm.newton import NearMode, approach
from streambma.inference.glm.objective import Objective
from streambma.numerics.quadratic import Quadratic

_SHARES = (1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0)
# The iteration stops when a step changes the result by less than this many posterior sds.
_TOLERANCE = 0.002
_MOST_ROUNDS = 20
# The fit has diverged if the rows' linear predictors move by more than this on average.
_FURTHEST_MOVE = 15.0


class ConcaveFit(NamedTuple):
    """A concave objective and its fit.

    `error` is 0, unless the correction had to be left out. It is then the sample's standard error, in posterior sds.
    """

    objective: Objective
    fit: NearMode
    error: float = 0.0


def fit_concave(objective: Objective, correction: Quadratic, surplus: Floats, start: Floats) -> ConcaveFit:
    """Fit the objective plus the `correction`. `surplus` is the part of each row's weight that stands for others.

    With few rows, and an estimate that has moved very far, the sum may have no mode. The correction is 0 on average,
    so it is then left out.
    """
    zeros = Quadratic.empty(len(start))
    carried = objective.with_quadratic(zeros)._replace(weight=surplus, ridge=zeros.linear, log_f=zeros.linear)
    past, point = Quadratic(objective.precision, objective.linear, objective.constant) + correction, start
    for _ in range(_MOST_ROUNDS):
        expansion = carried.expand(point)
        share, quadratic, missing = _least_share(past, expansion)
        concave = objective.with_quadratic(quadratic + Quadratic.around(point, missing))
        information = concave.precision
        if not objective.canonical:
            information = objective.information + share * carried.expand(point, expected=True).precision + missing
        concave = concave._replace(weight=objective.weight - share * surplus, information=information)
        fit = approach(concave, point)
        if not np.average(np.abs((fit.mode - start) @ objective.design), weights=surplus) < _FURTHEST_MOVE:
            break
        shrinkage = fit.noise_share(objective.leading, 1.0) * (np.arange(len(point)) >= objective.leading)
        step = fit.mode * (1 - shrinkage) - point
        point = point + step
        error = share * (step @ expansion.precision @ step) / math.sqrt(fit.curvature[0, 0])
        if error + math.sqrt(abs(step @ missing @ step)) < _TOLERANCE:
            return ConcaveFit(concave, fit)
    sampled = objective._replace(information=objective.precision)
    odds = surplus / np.maximum(objective.weight - surplus, 1e-300)
    return ConcaveFit(sampled, approach(sampled, 0 * start), math.sqrt(np.average(odds, weights=objective.weight)))


def _least_share(past: Quadratic, expansion: Quadratic) -> tuple[float, Quadratic, Floats]:
    """The smallest share of `expansion` that makes `past` concave when added to it.

    Returns the share, that sum, and any curvature that is still missing when the share is 1.
    """
    rounding = 1e-10 * np.abs(np.diag(past.precision) + np.diag(expansion.precision)).max() * np.eye(len(past.linear))
    for share in _SHARES:
        quadratic = past + expansion.scaled(share)
        try:
            np.linalg.cholesky(quadratic.precision + rounding)
        except np.linalg.LinAlgError:
            continue
        return share, quadratic, 0 * rounding
    return share, quadratic, quadratic.upward_curvature()
