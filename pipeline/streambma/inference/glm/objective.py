"""A GLM's log posterior and its derivatives, from some rows plus a quadratic that stands for earlier rows."""

import math
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.kernel import EXPECTED, NO_CURVATURE, OBSERVED, call_kernel
from streambma.numerics.compiled import unsigned, vectorised, vectorised_inline
from streambma.numerics.elementary import logistic_likelihood
from streambma.numerics.products import BLOCK_ROWS, add_combination, add_cross_products, add_sums, dot
from streambma.numerics.quadratic import Quadratic

# Keeps the curvature positive where the rows give none. It moves no estimate by a visible amount.
RIDGE = 1e-9


class Workspace(NamedTuple):
    """Room for the fit of one model after another. A model uses the leading part of each array."""

    rows: Floats
    predictor: Floats
    cross: Floats
    columns: Ints
    point: Floats
    gradient: Floats
    step: Floats
    trial: Floats
    curvature: Floats
    factor: Floats
    inverse: Floats

    @classmethod
    def of(cls, objective: "Objective") -> "Workspace":
        size, leading = len(objective.ridge), objective.leading
        squares = np.empty((size, size)), np.zeros((size, size)), np.empty((size + 1, size))
        cross, point, gradient, step, trial = np.empty((5, size))
        # Rows a whole page apart would compete for one place in the cache.
        rows = np.empty((2 + leading + leading**2, BLOCK_ROWS + 8))
        return cls(rows[:-1], rows[-1], cross, np.arange(size), point, gradient, step, trial, *squares)


class Objective(NamedTuple):
    """Σ w log f(y | βᵀz + offset) + c + bᵀβ − βᵀAβ/2, plus log priors that are 0 at β = 0.

    `design` has one row a coefficient. `information` is A's expected counterpart, for standard
    errors. Each coefficient has a normal prior of precision `ridge`, and a log-F(m, m) one with m = `log_f`.
    f is the family's `kernel`. Every model holds the `leading` coefficients: the intercept, then f's own parameters.
    """

    kernel: int
    canonical: bool
    leading: int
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
        work = Workspace.of(self)
        value = evaluate(self, work.columns, point, work, EXPECTED if expected else OBSERVED)
        pull = work.curvature @ point
        return Quadratic(work.curvature, work.gradient + pull, float(value - point @ (work.gradient + pull / 2)))

    def with_quadratic(self, quadratic: Quadratic) -> "Objective":
        """With this in place of the earlier rows' quadratic, for the expected curvature too."""
        precision, constant = quadratic.precision, float(quadratic.constant)
        return self._replace(constant=constant, precision=precision, linear=quadratic.linear, information=precision)


@vectorised_inline
def _add_rows(objective: Objective, columns: Ints, point: Floats, work: Workspace, wanted: int) -> float:
    value, leading = 0.0, objective.leading
    for start in range(0, len(objective.weight), BLOCK_ROWS):
        weight, offset = objective.weight[start : start + BLOCK_ROWS], objective.offset[start:]
        count = len(weight)
        likelihood, score = work.rows[0], work.rows[1, :count]
        bend, predictor = work.rows[1 + leading, :count], work.predictor[:count]
        for row in range(count):
            predictor[row] = offset[row]
        add_combination(objective.design, columns, start, point, predictor)
        call_kernel(objective.kernel, predictor, objective.response[start:], point[1:leading], work.rows, wanted)
        for row in range(count):
            value += weight[row] * likelihood[row]
            score[row] *= weight[row]
            bend[row] = max(bend[row], 0.0) * weight[row]
        add_sums(objective.design, columns, start, score, work.gradient)
        if wanted != NO_CURVATURE:
            add_cross_products(objective.design, columns, start, count, bend, work.curvature)
        for own in range(1, leading):
            work.gradient[own] += dot(work.rows[1 + own], weight, 0 * count, count)
            if wanted != NO_CURVATURE:
                _add_own_curvature(objective, columns, start, weight, own, work)
    return value


@vectorised
def _add_own_curvature(
    objective: Objective, columns: Ints, start: int, weight: Floats, own: int, work: Workspace
) -> None:
    """Of one of the family's parameters: with every coefficient through the predictor, and with its fellows."""
    bends, count = work.rows[1 + objective.leading * (1 + own) :], len(weight)
    for row in range(count):
        bends[0, row] *= weight[row]
    for i in range(len(columns)):
        work.cross[i] = dot(bends[i], weight, 0 * count, count) if 0 < i <= own else 0.0
    add_sums(objective.design, columns, start, bends[0, :count], work.cross)
    for i in range(len(columns)):
        work.curvature[max(i, own), min(i, own)] += work.cross[i]


@vectorised_inline
def log_prior(objective: Objective, column: int, slope: float) -> tuple[float, float, float]:
    """A coefficient's log prior density, its derivative, and its negative curvature."""
    ridge, trials = objective.ridge[column], objective.log_f[column]
    if not trials:
        return -0.5 * ridge * slope**2, -ridge * slope, ridge
    # log-F(m, m) is the likelihood of m trials of which half succeed.
    value, score, bend = logistic_likelihood(math.exp(-abs(slope)), slope, 0.5)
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
