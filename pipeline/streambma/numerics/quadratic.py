"""A quadratic log-likelihood, and its maximum in any submodel."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.numerics.compiled import compiled, vectorised_inline, vectorised_part
from streambma.numerics.linalg import cholesky_row, invert_row, solve_lower, solve_row, solve_upper
from streambma.numerics.products import dot


class Fits(NamedTuple):
    """The maxima of many models, one row for each, on the working scale (see `inference.basis.Basis`).

    A coefficient that a model leaves out is 0. The first entries of `variance` belong to the intercepts on the data's
    scale, which are the rows of `origins` times the coefficients. `log_det` is the log-determinant of the model's
    precision.
    """

    value: Floats
    mode: Floats
    variance: Floats
    log_det: Floats

    def take(self, models: Ints | slice) -> "Fits":
        return Fits(*(part[models] for part in self))


@dataclass(frozen=True)
class Quadratic:
    """c + bᵀβ − βᵀAβ/2, where β starts with the intercept. Several may be stacked along a first axis."""

    precision: Floats
    linear: Floats
    constant: float = 0.0

    @classmethod
    def empty(cls, size: int) -> "Quadratic":
        return cls(np.zeros((size, size)), np.zeros(size))

    @classmethod
    def of_rows(cls, design: Floats, feeds: Ints, curvature: Floats, at: Floats | None = None) -> "Quadratic":
        """The quadratic −Σ (u − at)ᵀC(u − at)/2, summed over observations, where C is each one's `curvature`.

        An observation's u is its vector of linear predictors, and `feeds` says which predictor each coefficient adds
        to. Observations lie along the last axis, and the design has a row for each coefficient.
        """
        if len(curvature) == 1:
            precision = (design * curvature[0, 0]) @ design.T
        else:
            precision, groups = (
                np.zeros((len(design),) * 2),
                [np.flatnonzero(feeds == d) for d in range(len(curvature))],
            )
            parts = [design[group] for group in groups]
            for d, e in np.argwhere(np.tril(curvature.any(axis=2))).tolist():
                block = (parts[d] * curvature[d, e]) @ parts[e].T
                precision[np.ix_(groups[d], groups[e])], precision[np.ix_(groups[e], groups[d])] = block, block.T
        if at is None:
            return cls(precision, np.zeros(len(design)))
        pull = np.einsum("ijn,jn->in", curvature, at)
        return cls(precision, gradient_of_rows(design, feeds, pull), -float(np.vdot(pull, at)) / 2)

    @classmethod
    def around(cls, point: Floats, precision: Floats) -> "Quadratic":
        """−(β − point)ᵀA(β − point)/2."""
        return cls(precision, precision @ point, -float(point @ precision @ point) / 2)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.precision + other.precision, self.linear + other.linear, self.constant + other.constant)

    def scaled(self, factor: float) -> "Quadratic":
        return Quadratic(self.precision * factor, self.linear * factor, self.constant * factor)

    def at(self, points: Floats) -> Floats:
        """The function's value at each point. A point's coordinates lie along the last axis."""
        return np.asarray(self.constant + np.vecdot(points, self.linear - points @ self.precision / 2))

    def upward_curvature(self) -> Floats:
        """The smallest matrix that, added to A, makes the function concave."""
        values, vectors = np.linalg.eigh(self.precision)
        return np.asarray((vectors * np.maximum(-values, 0.0)) @ vectors.T)

    def take(self, places: Ints) -> "Quadratic":
        """The function of the coefficients at `places` alone, with all others held at 0."""
        return Quadratic(self.precision.take(places, -2).take(places, -1), self.linear[..., places], self.constant)

    def widen(self, places: Ints, size: int) -> "Quadratic":
        """Move the coefficients to `places` among `size`."""
        stack = self.linear.shape[:-1]
        precision, linear = np.zeros((*stack, size, size)), np.zeros((*stack, size))
        precision[..., places[:, None], places], linear[..., places] = self.precision, self.linear
        return Quadratic(precision, linear, self.constant)

    def sheared(self, places: Ints, shares: Floats) -> "Quadratic":
        """The same function in new coordinates γ, where β equals γ with `shares` @ γ added at `places`."""
        rows = self.precision[..., places, :]
        half = shares.T @ (rows + rows[..., places] @ shares / 2)
        linear = self.linear + self.linear[..., places] @ shares
        return Quadratic(self.precision + half + half.mT, linear, self.constant)

    def shifted(self, gap: Floats, intercepts: Ints) -> "Quadratic":
        """The same function after the design's columns are shifted by `gap`, with the intercepts absorbing the shift.

        `intercepts` gives, for each coefficient, the position of its predictor's intercept.
        """
        places = np.arange(intercepts.max() + 1)
        return self.sheared(places, (intercepts == places[:, None]) * np.append(0.0, gap))

    def bordered(self, leading: int = 1) -> Floats:
        """[[A, b], [bᵀ, 0]] with the `leading` coefficients profiled out, and A's diagonal scaled to 1."""
        matrix = np.zeros((len(self.linear) + 1,) * 2)
        matrix[:-1, :-1], matrix[-1, :-1], matrix[:-1, -1] = self.precision, self.linear, self.linear
        for _ in range(leading):
            matrix = matrix[1:, 1:] - np.outer(matrix[0, 1:], matrix[0, 1:]) / (matrix[0, 0] or 1.0)
        spread = np.append(np.sqrt(np.maximum(matrix.diagonal()[:-1], 1e-100)), 1.0)
        matrix[-1, -1] = 0.0
        return np.asarray(matrix / np.outer(spread, spread))

    def fit(self, masks: Flags, origins: Floats) -> Fits:
        """Maximise over the coefficients that each mask flags.

        Each fit's value is twice its gain over the model with the intercepts alone, which are the coefficients that
        have a row in `origins`.
        """
        fits, origins = empty_fits(*masks.shape), np.atleast_2d(origins)
        _fit(self.precision, self.linear, masks, commonest_first(masks), origins, fits)
        return fits


def gradient_of_rows(design: Floats, feeds: Ints, score: Floats) -> Floats:
    """The gradient in β, from each observation's derivatives with respect to its linear predictors."""
    return np.asarray(design @ score[0] if len(score) == 1 else np.vecdot(design, score[feeds]))


def empty_fits(models: int, size: int) -> Fits:
    return Fits(np.zeros(models), np.zeros((models, size)), np.zeros((models, size)), np.zeros(models))


def commonest_first(masks: Flags) -> Ints:
    """Order the coefficients by how many of the models hold them, with the intercept first.

    In this order, one model and the next share as many leading rows of their Cholesky factors as possible.
    """
    return np.argsort(-np.count_nonzero(masks[:64], axis=0), kind="stable")


@vectorised_part
def refactor(precision: Floats, mask: Flags, order: Ints, columns: Ints, size: int, factor: Floats) -> tuple[int, int]:
    """Update `columns` and the Cholesky `factor` from the last model, of `size` coefficients, to the one in `mask`.

    Returns the number of leading rows that did not change, and the new size.
    """
    shared = count = 0
    for column in order:
        if mask[column]:
            if shared == count < size and columns[count] == column:
                shared += 1
            columns[count] = column
            count += 1
    for i in range(shared, count):
        for j in range(i + 1):
            factor[i, j] = precision[columns[i], columns[j]]
        cholesky_row(factor, i)
    return shared, count


@vectorised_inline
def record_fit(
    fits: Fits, model: int, columns: Ints, point: Floats, factor: Floats, inverse: Floats, known: int, origins: Floats
) -> None:
    """Write one model's mode, variances and log-determinant into `fits`, given its precision's Cholesky factor L.

    `inverse` is workspace for L⁻ᵀ and one more row. Its first `known` columns are left from the previous model.
    """
    size, along, product = len(columns), inverse[-1], 1.0
    for i in range(known, size):
        invert_row(factor, inverse, i)
    for i in range(size):
        fits.mode[model, columns[i]], fits.variance[model, columns[i]] = point[i], dot(inverse[i], inverse[i], i, size)
        product *= factor[i, i]
        # A logarithm of each pivot would take longer than the rest.
        if i == size - 1 or not 1e-50 < product < 1e50:
            fits.log_det[model], product = fits.log_det[model] + 2.0 * math.log(product), 1.0
    for place in range(len(origins)):
        for i in range(size):
            along[i] = origins[place, columns[i]]
        fits.variance[model, place] = solve_lower(factor, along, size)


@compiled
def _fit(precision: Floats, linear: Floats, masks: Flags, order: Ints, origins: Floats, fits: Fits) -> None:
    width, size = len(linear), 0 * len(linear)
    factor, inverse = np.empty((width, width)), np.empty((width + 1, width))
    columns, whitened, point = np.empty(width, dtype=np.int64), np.empty(width), np.empty(width)
    for model in range(len(masks)):
        shared, size = refactor(precision, masks[model], order, columns, size, factor)
        for i in range(shared, size):
            whitened[i] = linear[columns[i]]
            solve_row(factor, whitened, i)
        for i in range(size):
            point[i] = whitened[i]
            fits.value[model] += whitened[i] ** 2 if i >= len(origins) else 0.0
        solve_upper(factor, point, size)
        record_fit(fits, model, columns[:size], point, factor, inverse, shared, origins)
