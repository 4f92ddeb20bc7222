"""Damped Newton fits of an `Objective`'s models."""

import math
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.families.kernel import EXPECTED, NO_CURVATURE, OBSERVED
from streambma.inference.glm.objective import Objective, Workspace, evaluate
from streambma.inference.search.space import list_members
from streambma.numerics.compiled import vectorised, vectorised_inline, vectorised_part
from streambma.numerics.linalg import cholesky, solve_lower, solve_upper
from streambma.numerics.products import BLOCK_ROWS, add_combination
from streambma.numerics.quadratic import Fits, Quadratic, commonest_first, empty_fits, record_fit, refactor

# A last step that should gain less than this is taken unchecked: its error is of a higher order.
_CONVERGED = 1e-7
# A step that moves no predictor by more than d changes the curvature by about the share d, and so leaves at most
# d²/4 of its gain. These bound d, and d² times the gain, for a step that ends an approach.
_SHORT_STRIDE, _NEAR_ENOUGH = 0.5, 0.05
_MAX_EVALUATIONS = 500
_ABSURD = 1e25
# With a borrowed Hessian the error left is the last gain times the share by which that Hessian is wrong.
_POLISHED, _POLISHED_FULLY = 1e-3, 1e-10
_MAX_POLISHES = 6
_Near = tuple[Floats, Floats]


class NearMode(NamedTuple):
    """A point within a fraction of a standard error of the mode, the curvature near it, and its Cholesky factor."""

    mode: Floats
    curvature: Floats
    factor: Floats

    def noise_share(self, leading: int, dispersion: float) -> float:
        """How far to shrink the slopes, as James and Stein do: noise alone gives each a χ² of 1."""
        chi_square = float(np.square(self.mode @ self.factor)[leading:].sum()) / dispersion
        return min(max(len(self.mode) - leading - 2, 0) / max(chi_square, 1e-100), 1.0)


def maximise(objective: Objective, masks: Flags, starts: Floats, origins: Floats) -> Fits:
    """Fit each mask's coefficients, from that row of `starts`."""
    fits = empty_fits(*masks.shape)
    nothing = np.zeros((0, 0)), np.zeros(0)
    _maximise(objective, masks, np.arange(0), nothing, starts, origins, Workspace.of(objective), fits)
    return fits


class NearFits:
    """Fits models with the curvature of a nearby expansion, which also gives the variances. Each is fitted once.

    Only gradients are computed, at a fraction of the cost. A model too far from `near` gets Newton's method.
    """

    def __init__(self, objective: Objective, near: Quadratic, origins: Floats) -> None:
        self._objective, self._near, self._origins = objective, (near.precision, near.linear), origins
        self._places, self._fits = dict[bytes, int](), empty_fits(0, len(near.linear))

    def of(self, masks: Flags) -> Fits:
        keys = [mask.tobytes() for mask in masks]
        if new := {key: row for row, key in enumerate(keys) if key not in self._places}:
            masks = masks[list(new.values())]
            fits, order, work = empty_fits(*masks.shape), commonest_first(masks), Workspace.of(self._objective)
            _maximise(self._objective, masks, order, self._near, fits.mode, self._origins, work, fits)
            self._places |= {key: place for place, key in enumerate(new, len(self._places))}
            self._fits = Fits(*map(np.concatenate, zip(self._fits, fits, strict=True)))
        return self._fits.take(np.array([self._places[key] for key in keys]))


def maximise_all(objective: Objective, start: Floats, origins: Floats | None = None) -> Fits:
    """Fit the full model. Without `origins`, the variances are all those of working coefficients."""
    origins = np.eye(1, len(start)) if origins is None else origins
    return maximise(objective, np.ones((1, len(start)), dtype=np.bool_), start[None], origins)


def approach(objective: Objective, start: Floats) -> NearMode:
    """Come near the full model's mode: from a good start, in one step."""
    work, point = Workspace.of(objective), start.copy()
    newton(objective, work.columns, point, work, _NEAR_ENOUGH, 0.0)
    return NearMode(point, work.curvature, work.factor)


def polish(objective: Objective, near: NearMode) -> tuple[Floats, float]:
    """The full model's exact mode and maximum, starting from an approximate fit of a similar objective."""
    work, point = Workspace.of(objective), near.mode.copy()
    work.factor[:] = near.factor
    return point, newton(objective, work.columns, point, work, 0.0, _POLISHED_FULLY)[0]


@vectorised_part
def _stride(objective: Objective, columns: Ints, work: Workspace) -> float:
    """The most that the step changes a row's predictor, a coefficient with a log-F prior, or a family's parameter."""
    most = 0.0
    for i in range(len(columns)):
        most = max(most, abs(work.step[i]) if objective.log_f[columns[i]] or 0 < i < objective.leading else 0.0)
    for start in range(0, len(objective.weight), BLOCK_ROWS):
        change = work.weighted[: min(BLOCK_ROWS, len(objective.weight) - start)]
        for row in range(len(change)):
            change[row] = 0.0
        add_combination(objective.design, columns, start, work.step, change)
        for row in range(len(change)):
            most = max(most, abs(change[row]))
    return most


@vectorised_inline
def _factorise(work: Workspace, size: int) -> None:
    for i in range(size):
        for j in range(i + 1):
            work.factor[i, j] = work.curvature[i, j]
    cholesky(work.factor, size)


@vectorised_inline
def _newton_step(work: Workspace, size: int) -> float:
    """Write the step that the gradient and the factor give, and return the gain that it should bring."""
    for i in range(size):
        work.step[i] = work.gradient[i]
    gain = 0.5 * solve_lower(work.factor, work.step, size)
    solve_upper(work.factor, work.step, size)
    return gain


@vectorised
def newton(
    objective: Objective, columns: Ints, point: Floats, work: Workspace, slack: float, tolerance: float
) -> tuple[float, bool]:
    """Move `point` to the maximum over `columns`. Returns the value there, and whether the given factor sufficed.

    A positive `slack` stops early, near the maximum. A positive `tolerance` first tries steps with the Cholesky factor
    that is already in `work`, which need no Hessian. If those fail or are not tried, `work` is left with a new factor:
    of the expected information or, given `slack`, of the last observed curvature.
    """
    size, step, trial, gain = len(columns), work.step, work.trial, math.inf
    for _ in range(_MAX_POLISHES if tolerance else 0):
        before, value = gain, evaluate(objective, columns, point, work, NO_CURVATURE)
        gain = _newton_step(work, size)
        if not gain < 0.25 * before:
            break
        for i in range(size):
            point[i] += step[i]
        if gain < tolerance:
            return value + gain, True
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
            gain = _newton_step(work, size)
            stride = _stride(objective, columns, work) if slack else math.inf
            short = stride <= _SHORT_STRIDE and stride**2 * gain < slack
            if short or gain < _CONVERGED + 1e-14 * abs(value):
                for i in range(size):
                    point[i] += step[i]
                value += gain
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
    if not (slack or objective.canonical):
        evaluate(objective, columns, point, work, EXPECTED)
        _factorise(work, size)
    return value, False


@vectorised
def _maximise(
    objective: Objective,
    masks: Flags,
    order: Ints,
    near: _Near,
    starts: Floats,
    origins: Floats,
    work: Workspace,
    fits: Fits,
) -> None:
    """Fit each mask's model into `fits`.

    Each fit starts at the model's maximum of the quadratic `near`, which is factorised in this `order`. If `order` is
    empty, it starts at its row of `starts` instead.
    """
    (precision, linear), point, factored = near, work.point, 0 * len(masks)
    for model in range(len(masks)):
        if len(order):
            shared, size = refactor(precision, masks[model], order, work.columns, factored, work.factor)
            for i in range(size):
                point[i] = linear[work.columns[i]]
            solve_lower(work.factor, point, size)
            solve_upper(work.factor, point, size)
        else:
            shared, size = 0 * model, list_members(masks[model], work.columns)
            for i in range(size):
                point[i] = starts[model, work.columns[i]]
        columns = work.columns[:size]
        fits.value[model], served = newton(objective, columns, point, work, 0.0, _POLISHED if len(order) else 0.0)
        shared, factored = shared * served, size * served
        record_fit(fits, model, columns, point, work.factor, work.inverse, shared, origins)
