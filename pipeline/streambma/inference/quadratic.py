"""A quadratic log-likelihood, and its maximum in any submodel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.compiled import compiled
from streambma.inference.linalg import cholesky, solve_lower, solve_upper, variances


class Fits(NamedTuple):
    """One row a model, on the working scale, with zeros for the coefficients it leaves out.

    `variance[:, 0]` is that of the linear predictor at `origin`, not of the working intercept.
    `log_det` is the log-determinant of the model's precision.
    """

    value: Floats
    mode: Floats
    variance: Floats
    log_det: Floats

    def take(self, models: Ints | slice) -> "Fits":
        return Fits(*(part[models] for part in self))


@dataclass(frozen=True)
class Quadratic:
    """bᵀβ − βᵀAβ/2, where β starts with the intercept."""

    precision: Floats
    linear: Floats

    def bordered(self) -> Floats:
        """[[A, b], [bᵀ, 0]] for the slopes, with the intercept profiled out and A's diagonal scaled to 1."""
        share = self.precision[1:, 0] / self.precision[0, 0]
        matrix = np.zeros_like(self.precision)
        matrix[:-1, :-1] = self.precision[1:, 1:] - np.outer(share, self.precision[0, 1:])
        matrix[-1, :-1] = matrix[:-1, -1] = self.linear[1:] - share * self.linear[0]
        scale = np.append(np.sqrt(np.maximum(np.diag(matrix)[:-1], 1e-100)), 1.0)
        return np.asarray(matrix / np.outer(scale, scale))

    def fit(self, masks: Flags, origin: Floats) -> Fits:
        """Maximise over each mask's coefficients. The value is the gain on the intercept alone, doubled."""
        return _fit(self.precision, self.linear, masks, origin)


@compiled
def chosen(mask: Flags) -> Ints:
    """The positions of the set flags."""
    positions = np.empty(len(mask), dtype=np.int64)
    count = 0
    for position in range(len(mask)):
        if mask[position]:
            positions[count] = position
            count += 1
    return positions[:count]


@compiled
def empty_fits(models: int, size: int) -> Fits:
    return Fits(np.zeros(models), np.zeros((models, size)), np.zeros((models, size)), np.zeros(models))


@compiled
def record_fit(fits: Fits, model: int, columns: Ints, point: Floats, factor: Floats, origin: Floats) -> None:
    """Write a model's mode, and what follows from the Cholesky factor of its precision."""
    size = len(columns)
    work = variances(factor, size)
    for i in range(size):
        fits.mode[model, columns[i]] = point[i]
        fits.variance[model, columns[i]] = work[i]
        fits.log_det[model] += 2.0 * np.log(factor[i, i])
        work[i] = origin[columns[i]]
    fits.variance[model, 0] = solve_lower(factor, work, size)


@compiled
def _fit(precision: Floats, linear: Floats, masks: Flags, origin: Floats) -> Fits:
    fits = empty_fits(len(masks), len(linear))
    factor, vector = np.empty(precision.shape), np.empty(len(linear))
    for model in range(len(masks)):
        columns = chosen(masks[model])
        size = len(columns)
        for i in range(size):
            vector[i] = linear[columns[i]]
            for j in range(i + 1):
                factor[i, j] = precision[columns[i], columns[j]]
        cholesky(factor, size)
        solve_lower(factor, vector, size)
        for i in range(1, size):
            fits.value[model] += vector[i] ** 2
        solve_upper(factor, vector, size)
        record_fit(fits, model, columns, vector, factor, origin)
    return fits
