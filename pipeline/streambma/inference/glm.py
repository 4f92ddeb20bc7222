"""Damped Newton fits of a GLM to some rows plus a quadratic that stands for earlier rows."""

import math
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.compiled import compiled
from streambma.inference.families import LOGIT, row_likelihood
from streambma.inference.linalg import cholesky, solve_lower, solve_upper
from streambma.inference.quadratic import Fits, Quadratic, chosen, spread_variances

# Keeps the curvature positive where the rows give none. It moves no estimate by a visible amount.
_RIDGE = 1e-9
# A last step promising less than this is taken unchecked: its error is of a higher order.
_CONVERGED = 1e-7
_MAX_EVALUATIONS = 500
_ABSURD = 1e25


class Objective(NamedTuple):
    """Σ log f(y | βᵀz + offset) + bᵀβ − βᵀAβ/2 + Σ log-F(m, m) log-densities, each 0 at β = 0.

    `design` has one row a coefficient. `prior` holds each coefficient's m; 0 is flat.
    """

    family: int
    design: Floats
    response: Floats
    offset: Floats
    precision: Floats
    linear: Floats
    prior: Floats

    def maximise(self, masks: Flags, starts: Floats, origin: Floats) -> Fits:
        """Fit each mask's coefficients, from that row of `starts`."""
        return Fits(*_maximise(self, masks, starts, origin))

    def maximise_all(self, start: Floats) -> Fits:
        """Fit the full model. The variances are those of the working coefficients."""
        intercept = np.eye(1, len(start))[0]
        return self.maximise(np.ones((1, len(start)), dtype=np.bool_), start[None], intercept)

    def expand(self, point: Floats) -> Quadratic:
        """The second-order expansion at `point`."""
        size = len(point)
        gradient, curvature = np.empty(size), np.empty((size, size))
        _evaluate(self, self.design, np.arange(size), point, gradient, curvature)
        return Quadratic(curvature, gradient + curvature @ point)


@compiled
def _evaluate(
    objective: Objective, design: Floats, columns: Ints, point: Floats, gradient: Floats, curvature: Floats
) -> float:
    """The objective at `point`; writes its gradient and negative Hessian. `design` holds only `columns`."""
    size, rows = design.shape
    value = 0.0
    predictor = np.dot(point, design)
    score, weight = np.empty(rows), np.empty(rows)
    for row in range(rows):
        part, score[row], weight[row] = row_likelihood(
            objective.family, predictor[row] + objective.offset[row], objective.response[row]
        )
        value += part
    weighted = np.empty((size, rows))
    for i in range(size):
        for row in range(rows):
            weighted[i, row] = design[i, row] * weight[row]
    products, slope = np.dot(weighted, design.T), np.dot(design, score)
    for i in range(size):
        pull = _RIDGE * point[i]
        for j in range(size):
            past = objective.precision[columns[i], columns[j]]
            curvature[i, j] = products[i, j] + past
            pull += past * point[j]
        # log-F(m, m) is the likelihood of m trials of which half succeed.
        trials = objective.prior[columns[i]]
        density, prior_slope, prior_weight = row_likelihood(LOGIT, point[i], 0.5)
        value += point[i] * (objective.linear[columns[i]] - 0.5 * pull) + trials * (density + math.log(2.0))
        gradient[i] = slope[i] + objective.linear[columns[i]] - pull + trials * prior_slope
        curvature[i, i] += _RIDGE + trials * prior_weight
    return value


@compiled
def _newton(objective: Objective, columns: Ints, point: Floats, factor: Floats) -> float:
    """Move `point` to the maximum and return it; leaves the Cholesky factor of the curvature there."""
    size, rows = len(columns), objective.design.shape[1]
    design = np.empty((size, rows))
    for i in range(size):
        for row in range(rows):
            design[i, row] = objective.design[columns[i], row]
    step, gradient, trial = np.zeros(size), np.empty(size), np.empty(size)
    curvature = np.empty((size, size))
    value = _evaluate(objective, design, columns, point, gradient, curvature)
    # A start borrowed from another model can be absurd for an outlying row, and Newton's method
    # descends an exponential one unit a step. Draw such a start in towards zero first.
    for _ in range(_MAX_EVALUATIONS):
        if value > -_ABSURD:
            break
        for i in range(size):
            point[i] *= 0.5
        value = _evaluate(objective, design, columns, point, gradient, curvature)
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
                return value + promise
            length = 1.0
        for i in range(size):
            trial[i] = point[i] + length * step[i]
        reached = _evaluate(objective, design, columns, trial, gradient, curvature)
        if reached > value:
            value, length = reached, 0.0
            for i in range(size):
                point[i] = trial[i]
        else:
            length *= 0.25
            if length < 1e-30:
                break
    return value


@compiled
def _maximise(
    objective: Objective, masks: Flags, starts: Floats, origin: Floats
) -> tuple[Floats, Floats, Floats]:
    value, mode, variance = np.zeros(len(masks)), np.zeros(masks.shape), np.zeros(masks.shape)
    for model in range(len(masks)):
        columns = chosen(masks[model])
        size = len(columns)
        point, factor = np.empty(size), np.empty((size, size))
        for i in range(size):
            point[i] = starts[model, columns[i]]
        value[model] = _newton(objective, columns, point, factor)
        for i in range(size):
            mode[model, columns[i]] = point[i]
        spread_variances(factor, columns, origin, variance[model])
    return value, mode, variance
