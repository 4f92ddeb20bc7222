"""A GLM's log posterior and its derivatives, from some rows plus a quadratic that stands for earlier rows."""

import math
from typing import NamedTuple, cast

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.families import logit_row, write_derivatives, write_expected_weights
from streambma.numerics.compiled import unsigned, vectorised, vectorised_inline
from streambma.numerics.products import BLOCK_ROWS, add_combination, add_cross_products, add_sums
from streambma.numerics.quadratic import Quadratic

# Keeps the curvature positive where the rows give none. It moves no estimate by a visible amount.
RIDGE = 1e-9
# What `evaluate` writes beside the gradient. NumPy integers: numba would compile it again for each plain one.
NO_CURVATURE, OBSERVED, EXPECTED = cast(list[int], list(np.arange(3)))


class Workspace(NamedTuple):
    """Room for the fit of one model after another. A model uses the leading part of each array."""

    rows: Floats
    columns: Ints
    point: Floats
    gradient: Floats
    step: Floats
    trial: Floats
    curvature: Floats
    factor: Floats
    inverse: Floats

    @classmethod
    def up_to(cls, size: int) -> "Workspace":
        squares = np.empty((size, size)), np.zeros((size, size)), np.empty((size + 1, size))
        point, gradient, step, trial = np.empty((4, size))
        # Rows a whole page apart would compete for one place in the cache.
        return cls(np.empty((4, BLOCK_ROWS + 8)), np.arange(size), point, gradient, step, trial, *squares)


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

    def expand(self, point: Floats, *, expected: bool = False) -> Quadratic:
        """The second-order expansion at `point`, with observed or expected curvature."""
        work = Workspace.up_to(len(point))
        value = evaluate(self, work.columns, point, work, EXPECTED if expected else OBSERVED)
        pull = work.curvature @ point
        return Quadratic(work.curvature, work.gradient + pull, float(value - point @ (work.gradient + pull / 2)))

    def with_quadratic(self, quadratic: Quadratic) -> "Objective":
        """With this in place of the earlier rows' quadratic, for the expected curvature too."""
        precision, constant = quadratic.precision, float(quadratic.constant)
        return self._replace(constant=constant, precision=precision, linear=quadratic.linear, information=precision)


@vectorised_inline
def _add_rows(objective: Objective, columns: Ints, point: Floats, work: Workspace, wanted: int) -> float:
    value = 0.0
    for start in range(0, len(objective.weight), BLOCK_ROWS):
        weight, offset = objective.weight[start : start + BLOCK_ROWS], objective.offset[start:]
        count = len(weight)
        likelihood, score = work.rows[0], work.rows[1, :count]
        bend, predictor = work.rows[2, :count], work.rows[3, :count]
        for row in range(count):
            predictor[row] = offset[row]
        add_combination(objective.design, columns, start, point, predictor)
        write_derivatives(objective.family, predictor, objective.response[start:], work.rows)
        if wanted == EXPECTED:
            write_expected_weights(objective.family, predictor, bend)
        for row in range(count):
            value += weight[row] * likelihood[row]
            score[row] *= weight[row]
            bend[row] = max(bend[row], 0.0) * weight[row]
        add_sums(objective.design, columns, start, score, work.gradient)
        if wanted != NO_CURVATURE:
            add_cross_products(objective.design, columns, start, count, bend, work.curvature)
    return value


@vectorised_inline
def log_prior(objective: Objective, column: int, slope: float) -> tuple[float, float, float]:
    """A coefficient's log prior density, its derivative, and its negative curvature."""
    ridge, trials = objective.ridge[column], objective.log_f[column]
    if not trials:
        return -0.5 * ridge * slope**2, -ridge * slope, ridge
    # log-F(m, m) is the likelihood of m trials of which half succeed.
    value, score, bend = logit_row(slope, 0.5)
    value = trials * (value + math.log(2.0)) - 0.5 * ridge * slope**2
    return value, trials * score - ridge * slope, trials * bend + ridge


@vectorised
def evaluate(objective: Objective, columns: Ints, point: Floats, work: Workspace, wanted: int) -> float:
    """The objective at `point`, which covers `columns`. Writes the gradient, and the negative Hessian if wanted."""
    size, value, curvature = len(columns), objective.constant, work.curvature
    past = objective.information if wanted == EXPECTED else objective.precision
    for i in range(size):
        own, pull = columns[i], 0.0
        for j in range(size):
            pull += objective.precision[own, unsigned(columns[j])] * point[j]
        density, slope, bend = log_prior(objective, own, point[i])
        value += point[i] * (objective.linear[own] - 0.5 * pull) + density
        work.gradient[i] = objective.linear[own] - pull + slope
        if wanted != NO_CURVATURE:
            for j in range(i + 1):
                curvature[i, j] = past[own, unsigned(columns[j])]
            curvature[i, i] += bend
    value += _add_rows(objective, columns, point, work, wanted)
    if wanted != NO_CURVATURE:
        for i in range(size):
            for j in range(i):
                curvature[j, i] = curvature[i, j]
    return value
