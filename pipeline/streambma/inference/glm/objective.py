"""A GLM's log posterior and its derivatives, from some rows plus a quadratic that stands for earlier rows."""

import math
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.kernel import EXPECTED, NO_CURVATURE, OBSERVED, call_kernel
from streambma.numerics.compiled import unsigned, vectorised, vectorised_inline, vectorised_part, written_out
from streambma.numerics.elementary import logistic_likelihood
from streambma.numerics.products import BLOCK_ROWS, add_combination, add_cross_products, add_sums, dot
from streambma.numerics.quadratic import Quadratic

# Keeps the curvature positive where the rows give none. It moves no estimate by a visible amount.
RIDGE = 1e-9


class Workspace(NamedTuple):
    """Scratch arrays that are reused for one model's fit after another. A model uses the leading part of each.

    `sorted` lists the model's coefficients grouped by linear predictor, with predictor d's starting at `starts[d]`.
    `places` gives the position of each of those in the model.
    """

    rows: Floats
    predictors: Floats
    weighted: Floats
    columns: Ints
    sorted: Ints
    places: Ints
    starts: Ints
    slopes: Floats
    sums: Floats
    point: Floats
    gradient: Floats
    step: Floats
    trial: Floats
    products: Floats
    curvature: Floats
    factor: Floats
    inverse: Floats

    @classmethod
    def of(cls, objective: "Objective") -> "Workspace":
        size, count = len(objective.ridge), len(objective.fixed)
        # Rows a whole page apart would compete for one place in the cache.
        rows, split = np.empty((2 + 2 * count + count**2, BLOCK_ROWS + 8)), 1 + count + count**2
        indexes = np.arange(size), np.arange(size), np.arange(size), np.arange(count + 1)
        squares = np.empty((size, size)), np.empty((size, size)), np.zeros((size, size)), np.empty((size + 1, size))
        slopes, sums, point, gradient, step, trial = np.empty((6, size))
        return cls(
            rows[:split], rows[split:-1], rows[-1], *indexes, slopes, sums, point, gradient, step, trial, *squares
        )


class Objective(NamedTuple):
    """Σ w log f(observed | the row's predictors) + c + bᵀβ − βᵀAβ/2, plus log priors that are 0 at β = 0.

    f is the family's `kernel`. `design` has one row a coefficient, which adds to the predictor that it `feeds`, on top
    of that one's `fixed` value and the first one's offset. Every model holds the `leading` coefficients.
    `information` is A's expected counterpart, for standard errors. Each coefficient has a normal prior of precision
    `ridge`, and a log-F(m, m) one with m = `log_f`.
    """

    kernel: int
    canonical: bool
    leading: int
    design: Floats
    feeds: Ints
    fixed: Floats
    observed: Floats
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
        """This objective with another quadratic for the earlier rows. It also serves as their expected information."""
        precision, constant = quadratic.precision, float(quadratic.constant)
        return self._replace(constant=constant, precision=precision, linear=quadratic.linear, information=precision)


@written_out
def _add_rows(objective: Objective, columns: Ints, point: Floats, work: Workspace, wanted: int) -> float:
    value, size, total, starts = 0.0, len(columns), len(objective.weight), work.starts
    _sort_by_predictor(objective, columns, point, work, wanted)
    for start in range(0, total, BLOCK_ROWS):
        weight, offset = objective.weight[start : start + BLOCK_ROWS], objective.offset[start:]
        count, observed = len(weight), objective.observed[start * (len(objective.observed) // total) :]
        for d in range(len(objective.fixed)):
            predictor, fixed, share = work.predictors[d, :count], objective.fixed[d], 1.0 * (d == 0)
            for row in range(count):
                predictor[row] = fixed + share * offset[row]
            own = work.sorted[starts[d] : starts[d + 1]]
            add_combination(objective.design, own, start, work.slopes[starts[d] :], predictor)
        call_kernel(objective.kernel, work.predictors[0, :count], observed, work.predictors[1:], work.rows, wanted)
        value += dot(work.rows[0], weight, 0 * count, count)
        for d in range(len(objective.fixed)):
            score = work.rows[1 + d, :count]
            for row in range(count):
                score[row] *= weight[row]
            add_sums(objective.design, work.sorted[starts[d] : starts[d + 1]], start, score, work.sums[starts[d] :])
        if wanted != NO_CURVATURE:
            _add_curvature(objective, start, weight, work)
    for i in range(size):
        work.gradient[work.places[i]] += work.sums[i]
    for d in range(len(objective.fixed) if wanted != NO_CURVATURE else 0):
        for i in range(starts[d], starts[d + 1]):
            # In `products` a predictor's own block starts at the left, and the earlier predictors' follow it.
            for j in range(i + 1):
                at = j - starts[d] if j >= starts[d] else j + starts[d + 1] - starts[d]
                first, second = work.places[i], work.places[j]
                work.curvature[max(first, second), min(first, second)] += work.products[i, at]
    return value


@vectorised_part
def _sort_by_predictor(objective: Objective, columns: Ints, point: Floats, work: Workspace, wanted: int) -> None:
    at = 0
    for d in range(len(objective.fixed)):
        for i in range(len(columns)):
            if objective.feeds[columns[i]] == d:
                work.sorted[at], work.places[at], work.slopes[at], work.sums[at] = columns[i], i, point[i], 0.0
                for j in range(len(columns) if wanted != NO_CURVATURE else 0):
                    work.products[at, j] = 0.0
                at += 1
        work.starts[d + 1] = at


@vectorised_part
def _add_curvature(objective: Objective, start: int, weight: Floats, work: Workspace) -> None:
    count, predictors, starts = len(weight), len(objective.fixed), work.starts
    for d in range(predictors):
        own, bends = work.sorted[starts[d] : starts[d + 1]], work.rows[1 + predictors * (1 + d) :]
        bend, least = bends[d, :count], -math.inf if d else 0.0
        for row in range(count):
            bend[row] = max(bend[row], least) * weight[row]
        add_cross_products(objective.design, own, start, count, bend, work.products[starts[d] :])
        for e in range(d):
            other, weighted = work.sorted[starts[e] : starts[e + 1]], work.weighted[:count]
            for i in range(len(own) if len(other) else 0):
                values = objective.design[own[i], start:]
                for row in range(count):
                    weighted[row] = values[row] * bends[e, row] * weight[row]
                add_sums(objective.design, other, start, weighted, work.products[starts[d] + i, len(own) + starts[e] :])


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
    if len(objective.weight):
        value += _add_rows(objective, columns, point, work, wanted)
    if wanted != NO_CURVATURE:
        for i in range(size):
            for j in range(i):
                curvature[j, i] = curvature[i, j]
    return value
