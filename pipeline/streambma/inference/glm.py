"""Damped Newton fits of a GLM to some rows plus a quadratic that stands for earlier rows."""

import math
from typing import NamedTuple, cast

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.compiled import vectorised, vectorised_inline
from streambma.inference.families import CANONICAL, logit_row, write_derivatives, write_expected_weights
from streambma.inference.linalg import cholesky, solve_lower, solve_upper
from streambma.inference.products import BLOCK_ROWS, add_combination, add_cross_products, add_sums
from streambma.inference.quadratic import Fits, Quadratic, commonest_first, empty_fits, record_fit, refactor

# Keeps the curvature positive where the rows give none. It moves no estimate by a visible amount.
RIDGE = 1e-9
# A last step promising less than this is taken unchecked: its error is of a higher order.
_CONVERGED = 1e-7
# A step that moves no predictor by more than d changes the curvature by about the share d, and so leaves at most
# d²/4 of its promise. These bound d, and d² times the promise, for a step that ends an approach.
_SHORT_STRIDE, _NEAR_ENOUGH = 0.5, 0.05
_MAX_EVALUATIONS = 500
_ABSURD = 1e25
# With a borrowed Hessian the error left is the last promise times the share by which that Hessian is wrong.
_POLISHED, _POLISHED_FULLY = 1e-3, 1e-10
_MAX_POLISHES = 6
# What `evaluate` writes beside the gradient. NumPy integers: numba would compile it again for each plain one.
NO_CURVATURE, OBSERVED, EXPECTED = cast(list[int], list(np.arange(3)))


class Work(NamedTuple):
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
    def up_to(cls, size: int) -> "Work":
        squares = np.empty((size, size)), np.zeros((size, size)), np.empty((size + 1, size))
        point, gradient, step, trial = np.empty((4, size))
        # Rows a whole page apart would compete for one place in the cache.
        return cls(np.empty((4, BLOCK_ROWS + 8)), np.arange(size), point, gradient, step, trial, *squares)


class Approach(NamedTuple):
    """A point within a fraction of a standard error of the mode, the curvature near it, and its Cholesky factor."""

    mode: Floats
    curvature: Floats
    factor: Floats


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
        fits = empty_fits(*masks.shape)
        _maximise(self, masks, starts, origin, Work.up_to(len(origin)), fits)
        return fits

    def maximise_near(self, masks: Flags, near: Quadratic, origin: Floats) -> Fits:
        """Fit each mask's coefficients with the curvature of a nearby expansion, which also gives the variances.

        Only gradients are computed, at a fraction of the cost. A model too far from `near` gets Newton's method.
        """
        fits, work = empty_fits(*masks.shape), Work.up_to(len(origin))
        _maximise_near(self, masks, commonest_first(masks), near.precision, near.linear, origin, work, fits)
        return fits

    def maximise_all(self, start: Floats, origin: Floats | None = None) -> Fits:
        """Fit the full model. Without an `origin`, the variances are all those of working coefficients."""
        origin = np.eye(1, len(start))[0] if origin is None else origin
        return self.maximise(np.ones((1, len(start)), dtype=np.bool_), start[None], origin)

    def approach(self, start: Floats) -> Approach:
        """Come near the full model's mode: from a good start, in one step."""
        work, point = Work.up_to(len(start)), start.copy()
        newton(self, work.columns, point, work, _NEAR_ENOUGH)
        return Approach(point, work.curvature, work.factor)

    def polish(self, approach: Approach) -> tuple[Floats, float]:
        """The full model's mode and maximum, from an approach to those of a like objective."""
        work, point = Work.up_to(len(approach.mode)), approach.mode.copy()
        work.factor[:] = approach.factor
        return point, _polish(self, work.columns, point, work, _POLISHED_FULLY)[0]

    def expand(self, point: Floats, *, expected: bool = False) -> Quadratic:
        """The second-order expansion at `point`, with observed or expected curvature."""
        work = Work.up_to(len(point))
        evaluate(self, work.columns, point, work, EXPECTED if expected else OBSERVED)
        return Quadratic(work.curvature, work.gradient + work.curvature @ point)


@vectorised_inline
def _add_rows(objective: Objective, columns: Ints, point: Floats, work: Work, wanted: int) -> float:
    value = 0.0
    for start in range(0, len(objective.weight), BLOCK_ROWS):
        weight, offset = objective.weight[start : start + BLOCK_ROWS], objective.offset[start:]
        count = len(weight)
        likelihood, score, bend, predictor = (
            work.rows[0],
            work.rows[1, :count],
            work.rows[2, :count],
            work.rows[3, :count],
        )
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
            add_cross_products(objective.design, columns, start, bend, work.curvature)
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
def evaluate(objective: Objective, columns: Ints, point: Floats, work: Work, wanted: int) -> float:
    """The objective at `point`, which covers `columns`. Writes the gradient, and the negative Hessian if wanted."""
    size, value, curvature = len(columns), objective.constant, work.curvature
    past = objective.information if wanted == EXPECTED else objective.precision
    for i in range(size):
        own, pull = columns[i], 0.0
        for j in range(size):
            pull += objective.precision[own, np.uint64(columns[j])] * point[j]
        density, slope, bend = log_prior(objective, own, point[i])
        value += point[i] * (objective.linear[own] - 0.5 * pull) + density
        work.gradient[i] = objective.linear[own] - pull + slope
        if wanted != NO_CURVATURE:
            for j in range(i + 1):
                curvature[i, j] = past[own, np.uint64(columns[j])]
            curvature[i, i] += bend
    value += _add_rows(objective, columns, point, work, wanted)
    if wanted != NO_CURVATURE:
        for i in range(size):
            for j in range(i):
                curvature[j, i] = curvature[i, j]
    return value


@vectorised
def _stride(objective: Objective, columns: Ints, work: Work) -> float:
    """The most that the step changes a row's predictor, or a coefficient with a log-F prior."""
    most = 0.0
    for i in range(len(columns)):
        most = max(most, abs(work.step[i]) if objective.log_f[columns[i]] else 0.0)
    for start in range(0, len(objective.weight), BLOCK_ROWS):
        change = work.rows[3, : min(BLOCK_ROWS, len(objective.weight) - start)]
        for row in range(len(change)):
            change[row] = 0.0
        add_combination(objective.design, columns, start, work.step, change)
        for row in range(len(change)):
            most = max(most, abs(change[row]))
    return most


@vectorised_inline
def _factorise(work: Work, size: int) -> None:
    for i in range(size):
        for j in range(i + 1):
            work.factor[i, j] = work.curvature[i, j]
    cholesky(work.factor, size)


@vectorised_inline
def _newton_step(work: Work, size: int) -> float:
    """Write the step that the gradient and the factor give, and return the gain that it promises."""
    for i in range(size):
        work.step[i] = work.gradient[i]
    promise = 0.5 * solve_lower(work.factor, work.step, size)
    solve_upper(work.factor, work.step, size)
    return promise


@vectorised
def newton(objective: Objective, columns: Ints, point: Floats, work: Work, slack: float) -> float:
    """Move `point` to the maximum or, given some `slack`, near it; and return the value there.

    Leaves a Cholesky factor in `work`: of the expected information, or with slack of the last curvature.
    """
    size, step, trial = len(columns), work.step, work.trial
    value = evaluate(objective, columns, point, work, OBSERVED)
    # A start borrowed from another model can be absurd for an outlying row, and Newton's method
    # descends an exponential one unit a step. Draw such a start in towards zero first.
    for _ in range(_MAX_EVALUATIONS):
        if value > -_ABSURD:
            break
        for i in range(size):
            point[i] *= 0.5
        value = evaluate(objective, columns, point, work, OBSERVED)
    length = 0.0
    for _ in range(_MAX_EVALUATIONS):
        if length == 0.0:
            _factorise(work, size)
            promise = _newton_step(work, size)
            stride = _stride(objective, columns, work) if slack else math.inf
            short = stride <= _SHORT_STRIDE and stride**2 * promise < slack
            if short or promise < _CONVERGED + 1e-14 * abs(value):
                for i in range(size):
                    point[i] += step[i]
                value += promise
                break
            length = 1.0
        for i in range(size):
            trial[i] = point[i] + length * step[i]
        reached = evaluate(objective, columns, trial, work, OBSERVED)
        if reached > value:
            value, length = reached, 0.0
            for i in range(size):
                point[i] = trial[i]
        else:
            length *= 0.25
            if length < 1e-30:
                break
    if not (slack or objective.family in CANONICAL):
        evaluate(objective, columns, point, work, EXPECTED)
        _factorise(work, size)
    return value


@vectorised
def _polish(objective: Objective, columns: Ints, point: Floats, work: Work, tolerance: float) -> tuple[float, bool]:
    """Like `newton`, with the factor in `work` for as long as it serves. Also tells whether it served to the end."""
    promise = math.inf
    for _ in range(_MAX_POLISHES):
        before, value = promise, evaluate(objective, columns, point, work, NO_CURVATURE)
        promise = _newton_step(work, len(columns))
        if not promise < 0.25 * before:
            break
        for i in range(len(columns)):
            point[i] += work.step[i]
        if promise < tolerance:
            return value + promise, True
    return newton(objective, columns, point, work, 0.0), False


@vectorised_inline
def list_columns(mask: Flags, columns: Ints) -> int:
    """Write the positions of the set flags, and return their number."""
    size = 0
    for position in range(len(mask)):
        if mask[position]:
            columns[size] = position
            size += 1
    return size


@vectorised
def _maximise(objective: Objective, masks: Flags, starts: Floats, origin: Floats, work: Work, fits: Fits) -> None:
    for model in range(len(masks)):
        columns = work.columns[: list_columns(masks[model], work.columns)]
        for i in range(len(columns)):
            work.point[i] = starts[model, columns[i]]
        fits.value[model] = newton(objective, columns, work.point, work, 0.0)
        record_fit(fits, model, columns, work.point, work.factor, work.inverse, 0 * model, origin)


@vectorised
def _maximise_near(
    objective: Objective,
    masks: Flags,
    order: Ints,
    precision: Floats,
    linear: Floats,
    origin: Floats,
    work: Work,
    fits: Fits,
) -> None:
    point, factored = work.point, 0 * len(masks)
    for model in range(len(masks)):
        shared, factored = refactor(precision, masks[model], order, work.columns, factored, work.factor)
        columns, size = work.columns[:factored], factored
        for i in range(size):
            point[i] = linear[columns[i]]
        solve_lower(work.factor, point, size)
        solve_upper(work.factor, point, size)
        fits.value[model], factor_kept = _polish(objective, columns, point, work, _POLISHED)
        if not factor_kept:
            shared = factored = 0
        record_fit(fits, model, columns, point, work.factor, work.inverse, shared, origin)
