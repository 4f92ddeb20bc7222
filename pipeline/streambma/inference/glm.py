"""Damped Newton fits of a GLM to some rows plus a quadratic that stands for earlier rows."""

import math
from typing import NamedTuple, cast

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.compiled import compiled, vectorised
from streambma.inference.families import LOGIT, canonical, derivatives, expected_weights, row_likelihood
from streambma.inference.linalg import cholesky, solve_lower, solve_upper
from streambma.inference.quadratic import Fits, Quadratic, chosen, empty_fits, record_fit

# Keeps the curvature positive where the rows give none. It moves no estimate by a visible amount.
RIDGE = 1e-9
# A last step promising less than this is taken unchecked: its error is of a higher order.
_CONVERGED = 1e-7
_MAX_EVALUATIONS = 500
_ABSURD = 1e25
# With a borrowed Hessian: the error left is this times the share by which that Hessian is wrong.
_POLISHED = 1e-3
_MAX_POLISHES = 6
# A NumPy integer: for a plain one, numba would compile the callee a second time.
_LOGIT = cast(int, np.int64(LOGIT))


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

    def maximise_near(self, masks: Flags, near: Quadratic, origin: Floats) -> Fits:
        """Fit each mask's coefficients with the curvature of a nearby expansion, which also gives the variances.

        Only gradients are computed, at a tenth of the cost. A model too far from `near` gets Newton's method.
        """
        return _maximise_near(self, masks, near.precision, near.linear, origin)

    def maximise_all(self, start: Floats) -> Fits:
        """Fit the full model. The variances are those of the working coefficients."""
        intercept = np.eye(1, len(start))[0]
        return self.maximise(np.ones((1, len(start)), dtype=np.bool_), start[None], intercept)

    def expand(self, point: Floats, *, expected: bool = False) -> Quadratic:
        """The second-order expansion at `point`, with observed or expected curvature."""
        size = len(point)
        gradient, curvature = np.empty(size), np.empty((size, size))
        evaluate(self, np.arange(size), point, gradient, curvature, expected)
        return Quadratic(curvature, gradient + curvature @ point)


@vectorised
def _first_order(objective: Objective, columns: Ints, point: Floats, gradient: Floats) -> tuple[float, Floats, Floats]:
    """The objective at `point`, and each row's predictor and curvature; writes the gradient."""
    design, weight = objective.design, objective.weight
    size, rows = len(columns), len(weight)
    predictor = objective.offset.copy()
    for i in range(size):
        column, slope = design[columns[i]], point[i]
        for row in range(rows):
            predictor[row] += slope * column[row]
    parts = derivatives(objective.family, predictor, objective.response)
    likelihood, score, value = parts[0], parts[1], objective.constant
    for row in range(rows):
        value += weight[row] * likelihood[row]
        score[row] *= weight[row]
    for i in range(size):
        own, slope = columns[i], 0.0
        column, pull = design[own], objective.ridge[own] * point[i]
        for row in range(rows):
            slope += column[row] * score[row]
        for j in range(size):
            pull += objective.precision[own, columns[j]] * point[j]
        value += point[i] * (objective.linear[own] - 0.5 * pull)
        gradient[i] = slope + objective.linear[own] - pull
        trials = objective.log_f[own]
        if trials > 0:
            # log-F(m, m) is the likelihood of m trials of which half succeed.
            density, slope, _ = row_likelihood(_LOGIT, point[i], 0.5)
            value += trials * (density + math.log(2.0))
            gradient[i] += trials * slope
    return value, predictor, parts[2]


@compiled
def evaluate(
    objective: Objective, columns: Ints, point: Floats, gradient: Floats, curvature: Floats, expected: bool
) -> float:
    """The objective at `point`, which covers `columns`; writes its gradient and negative Hessian."""
    value, predictor, bend = _first_order(objective, columns, point, gradient)
    if expected:
        bend = expected_weights(objective.family, predictor)
    size, rows = len(columns), len(bend)
    for row in range(rows):
        bend[row] = math.sqrt(max(bend[row], 0.0) * objective.weight[row])
    scaled = np.empty((size, rows))
    for i in range(size):
        column, target = objective.design[columns[i]], scaled[i]
        for row in range(rows):
            target[row] = column[row] * bend[row]
    np.dot(scaled, scaled.T, curvature)
    past = objective.information if expected else objective.precision
    for i in range(size):
        own = columns[i]
        for j in range(size):
            curvature[i, j] += past[own, columns[j]]
        curvature[i, i] += objective.ridge[own]
        if objective.log_f[own] > 0:
            curvature[i, i] += objective.log_f[own] * row_likelihood(_LOGIT, point[i], 0.5)[2]
    return value


@compiled
def newton(objective: Objective, columns: Ints, point: Floats, factor: Floats) -> float:
    """Move `point` to the maximum and return it; leaves the Cholesky factor of the information there."""
    size = len(columns)
    step, gradient, trial = np.zeros(size), np.empty(size), np.empty(size)
    curvature = np.empty((size, size))
    observed = size < 0  # False, but not a literal, for which numba would compile `evaluate` again
    value = evaluate(objective, columns, point, gradient, curvature, observed)
    # A start borrowed from another model can be absurd for an outlying row, and Newton's method
    # descends an exponential one unit a step. Draw such a start in towards zero first.
    for _ in range(_MAX_EVALUATIONS):
        if value > -_ABSURD:
            break
        for i in range(size):
            point[i] *= 0.5
        value = evaluate(objective, columns, point, gradient, curvature, observed)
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
        reached = evaluate(objective, columns, trial, gradient, curvature, observed)
        if reached > value:
            value, length = reached, 0.0
            for i in range(size):
                point[i] = trial[i]
        else:
            length *= 0.25
            if length < 1e-30:
                break
    if not canonical(objective.family):
        evaluate(objective, columns, point, gradient, factor, not observed)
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


@compiled
def _maximise_near(objective: Objective, masks: Flags, precision: Floats, linear: Floats, origin: Floats) -> Fits:
    fits = empty_fits(len(masks), len(origin))
    for model in range(len(masks)):
        columns = chosen(masks[model])
        size = len(columns)
        point, step, factor = np.empty(size), np.empty(size), np.empty((size, size))
        for i in range(size):
            point[i] = linear[columns[i]]
            for j in range(i + 1):
                factor[i, j] = precision[columns[i], columns[j]]
        cholesky(factor, size)
        solve_lower(factor, point, size)
        solve_upper(factor, point, size)
        promise = math.inf
        for _ in range(_MAX_POLISHES):
            before, value = promise, _first_order(objective, columns, point, step)[0]
            promise = 0.5 * solve_lower(factor, step, size)
            if not promise < 0.25 * before:
                promise = math.inf
                break
            solve_upper(factor, step, size)
            for i in range(size):
                point[i] += step[i]
            fits.value[model] = value + promise
            if promise < _POLISHED:
                break
        if promise >= _POLISHED:
            fits.value[model] = newton(objective, columns, point, factor)
        record_fit(fits, model, columns, point, factor, origin)
    return fits
