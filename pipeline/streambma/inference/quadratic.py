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
    """

    value: Floats
    mode: Floats
    variance: Floats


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
        return Fits(*_fit(self.precision, self.linear, masks, origin))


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
def spread_variances(factor: Floats, columns: Ints, origin: Floats, out: Floats) -> None:
    """Write a model's variances, as `Fits` holds them, from the Cholesky factor of its precision."""
    size = len(columns)
    work = variances(factor, size)
    for i in range(size):
        out[columns[i]] = work[i]
        work[i] = origin[columns[i]]
    out[0] = solve_lower(factor, work, size)


@compiled
def _fit(precision: Floats, linear: Floats, masks: Flags, origin: Floats) -> tuple[Floats, Floats, Floats]:
    gain, mode, variance = np.zeros(len(masks)), np.zeros(masks.shape), np.zeros(masks.shape)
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
            gain[model] += vector[i] ** 2
        solve_upper(factor, vector, size)
        for i in range(size):
            mode[model, columns[i]] = vector[i]
        spread_variances(factor, columns, origin, variance[model])
    return gain, mode, variance
