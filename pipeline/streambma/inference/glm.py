"""Damped Newton fits of a GLM to some rows plus a quadratic that stands for earlier rows."""

import math
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.compiled import compiled
from streambma.inference.families import LOGIT, canonical, expected_weight, row_likelihood
from streambma.inference.linalg import cholesky, solve_lower, solve_upper
from streambma.inference.quadratic import Fits, Quadratic, chosen, empty_fits, record_fit

# Keeps the curvature positive where the rows give none. It moves no estimate by a visible amount.
RIDGE = 1e-9
# A last step promising less than this is taken unchecked: its error is of a higher order.
_CONVERGED = 1e-7
_MAX_EVALUATIONS = 500
_ABSURD = 1e25


class Objective(NamedTuple):
    """Σ w log f(y | βᵀz + offset) + c + bᵀβ − βᵀAβ/2, plus log priors that are 0 at β = 0.

    `design` has one row a coefficient. `information` is A's expected counterpart, for standard
    errors. Each coefficient has a normal prior of precision `ridge`, and a log-F(m, m) one with m = `log_f`.
    """

    family: int
    design: Floats
    response: Floats
    offset: Floats
    weight: Floats
    constant: float
    precision: Floats
    linear: Floats
    information: Floats
    ridge: Floats
    log_f: Floats

    def maximise(self, masks: Flags, starts: Floats, origin: Floats) -> Fits:
        """Fit each mask's coefficients, from that row of `starts`."""
        return _maximise(self, masks, starts, origin)

    def maximise_all(self, start: Floats) -> Fits:
        """Fit the full model. The variances are those of the working coefficients."""
        intercept = np.eye(1, len(start))[0]
        return self.maximise(np.ones((1, len(start)), dtype=np.bool_), start[None], intercept)

    def expand(self, point: Floats, *, expected: bool = False) -> Quadratic:
        """The second-order expansion at `point`, with observed or expected curvature."""
        size = len(point)
        gradient, curvature = np.empty(size), np.empty((size, size))
        evaluate(self, self.design, np.arange(size), point, gradient, curvature, expected)
        return Quadratic(curvature, gradient + curvature @ point)


@compiled
def evaluate(
    objective: Objective,
    design: Floats,
    columns: Ints,
    point: Floats,
    gradient: Floats,
    curvature: Floats,
    expected: bool,
) -> float:
    """The objective at `point`; writes its gradient and negative Hessian. `design` holds only `columns`."""
    size, rows = design.shape
    value = objective.constant
    predictor = np.dot(point, design)
    score, weight = np.empty(rows), np.empty(rows)
    for row in range(rows):
        at = predictor[row] + objective.offset[row]
        part, slope, bend = row_likelihood(objective.family, at, objective.response[row])
        value += objective.weight[row] * part
        score[row] = objective.weight[row] * slope
        if expected:
            bend = expected_weight(objective.family, at)
        weight[row] = objective.weight[row] * bend
    weighted = np.empty((size, rows))
    for i in range(size):
        for row in range(rows):
            weighted[i, row] = design[i, row] * weight[row]
    products, slopes = np.dot(weighted, design.T), np.dot(design, score)
    past = objective.information if expected else objective.precision
    for i in range(size):
        own = columns[i]
        pull = objective.ridge[own] * point[i]
        for j in range(size):
            curvature[i, j] = products[i, j] + past[own, columns[j]]
            pull += objective.precision[own, columns[j]] * point[j]
        value += point[i] * (objective.linear[own] - 0.5 * pull)
        gradient[i] = slopes[i] + objective.linear[own] - pull
        curvature[i, i] += objective.ridge[own]
        trials = objective.log_f[own]
        if trials > 0:
            # log-F(m, m) is the likelihood of m trials of which half succeed.
            density, slope, bend = row_likelihood(LOGIT, point[i], 0.5)
            value += trials * (density + math.log(2.0))
            gradient[i] += trials * slope
            curvature[i, i] += trials * bend
    return value


@compiled
def gather(design: Floats, columns: Ints) -> Floats:
    result = np.empty((len(columns), design.shape[1]))
    for i in range(len(columns)):
        for row in range(design.shape[1]):
            result[i, row] = design[columns[i], row]
    return result


@compiled
def newton(objective: Objective, columns: Ints, point: Floats, factor: Floats) -> float:
    """Move `point` to the maximum and return it; leaves the Cholesky factor of the information there."""
    size, design = len(columns), gather(objective.design, columns)
    step, gradient, trial = np.zeros(size), np.empty(size), np.empty(size)
    curvature = np.empty((size, size))
    observed = size < 0  # False, but not a literal, for which numba would compile `evaluate` again
    value = evaluate(objective, design, columns, point, gradient, curvature, observed)
    # A start borrowed from another model can be absurd for an outlying row, and Newton's method
    # descends an exponential one unit a step. Draw such a start in towards zero first.
    for _ in range(_MAX_EVALUATIONS):
        if value > -_ABSURD:
            break
        for i in range(size):
            point[i] *= 0.5
        value = evaluate(objective, design, columns, point, gradient, curvature, observed)
    length = 0.0
    for _ in range(_MAX_EVALUATIONS):
        if length == 0.0:
            for i in range(size):
                step[i] = gradient[i]
                for j in range(size):
                    factor[i, j] = curvature[i, j]
            cholesky(factor, size)
            promise = 0.5 * solve_lower(factor, step, size)
            solve_upper(factor, step, size)
            if promise < _CONVERGED + 1e-14 * abs(value):
                for i in range(size):
                    point[i] += step[i]
                value += promise
                break
            length = 1.0
        for i in range(size):
            trial[i] = point[i] + length * step[i]
        reached = evaluate(objective, design, columns, trial, gradient, curvature, observed)
        if reached > value:
            value, length = reached, 0.0
            for i in range(size):
                point[i] = trial[i]
        else:
            length *= 0.25
            if length < 1e-30:
                break
    if not canonical(objective.family):
        evaluate(objective, design, columns, point, gradient, factor, not observed)
        cholesky(factor, size)
    return value


@compiled
def _maximise(objective: Objective, masks: Flags, starts: Floats, origin: Floats) -> Fits:
    fits = empty_fits(len(masks), len(origin))
    for model in range(len(masks)):
        columns = chosen(masks[model])
        size = len(columns)
        point, factor = np.empty(size), np.empty((size, size))
        for i in range(size):
            point[i] = starts[model, columns[i]]
        fits.value[model] = newton(objective, columns, point, factor)
        record_fit(fits, model, columns, point, factor, origin)
    return fits
