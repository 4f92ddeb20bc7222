"""The log-likelihood of many particles: sufficient statistics, plus rows that are evaluated exactly."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from streambma.arrays import Floats
from streambma.inference.families import LOGIT, POISSON, derivatives, starting_intercept

# Rows times particles in one block of linear predictors, which then stays in the processor's cache.
_BLOCK_CELLS = 60_000
_LARGEST_EXPONENT = 300.0
# Three-point Gauss-Hermite quadrature.
_NODES, _NODE_WEIGHTS = (-(3**0.5), 0.0, 3**0.5), (1 / 6, 2 / 3, 1 / 6)


@dataclass(frozen=True)
class Sums:
    """CᵀWC, CᵀWy, yᵀWy and Σw, for the working design C."""

    gram: Floats
    linear: Floats
    squares: float
    size: float

    def plus(self, other: "Sums", share: float) -> "Sums":
        return Sums(
            self.gram + share * other.gram,
            self.linear + share * other.linear,
            self.squares + share * other.squares,
            self.size + share * other.size,
        )

    def residual_squares(self, coefficients: Floats) -> Floats:
        fitted = np.einsum("ij,ij->i", coefficients @ self.gram - 2 * self.linear, coefficients)
        return np.asarray(np.maximum(self.squares + fitted, 0.0))


@dataclass(frozen=True)
class Observations:
    """Rows of the working design: its `dense` columns, then those of the `groups`."""

    family: int
    dense: Floats
    groups: sparse.csr_array
    response: Floats
    offset: Floats
    weight: Floats

    def plus(self, other: "Observations", share: float) -> "Observations":
        return Observations(
            self.family,
            np.concatenate([self.dense, other.dense]),
            sparse.vstack([self.groups, other.groups], format="csr"),
            np.concatenate([self.response, other.response]),
            np.concatenate([self.offset, other.offset]),
            np.concatenate([self.weight, share * other.weight]),
        )

    def times(self, coefficients: Floats) -> Floats:
        """Cβ without the offset, as (row, particle)."""
        dense, groups = coefficients.T[: self.dense.shape[1]], coefficients.T[self.dense.shape[1] :]
        return np.asarray(self.dense @ dense + self.groups @ groups if len(groups) else self.dense @ dense)

    def blocks(self, particles: int) -> Iterator["Observations"]:
        # Slicing a sparse matrix has a cost of its own, which larger blocks spread.
        grouped = self.groups.shape[1] > 0
        size = max(_BLOCK_CELLS * (4 if grouped else 1) // particles, self.groups.shape[1], 1)
        for start in range(0, len(self.response), size):
            rows = slice(start, start + size)
            groups = self.groups[rows] if grouped and size < len(self.response) else self.groups
            yield Observations(
                self.family, self.dense[rows], groups, self.response[rows], self.offset[rows], self.weight[rows]
            )

    def value(self, coefficients: Floats) -> Floats:
        total, coefficients = np.zeros(len(coefficients)), np.asfortranarray(coefficients)
        for block in self.blocks(len(coefficients)):
            work = block._predictor(coefficients)
            if self.family not in (LOGIT, POISSON):
                total += block.weight @ block._general(work, 0)
                continue
            total += (block.weight * block.response) @ work
            np.exp(work, out=work)
            if self.family == LOGIT:
                np.log(np.add(work, 1.0, out=work), out=work)
            total -= block.weight @ work
        return total

    def gradient(self, coefficients: Floats) -> Floats:
        total, coefficients = np.zeros(coefficients.T.shape), np.asfortranarray(coefficients)
        dense = self.dense.shape[1]
        for block in self.blocks(len(coefficients)):
            work = block._predictor(coefficients)
            if self.family == LOGIT:
                np.reciprocal(np.add(np.exp(work, out=work), 1.0, out=work), out=work)
                work += block.response[:, None] - 1
            elif self.family == POISSON:
                np.subtract(block.response[:, None], np.exp(work, out=work), out=work)
            else:
                work = block._general(work, 1)
            work *= block.weight[:, None]
            total[:dense] += block.dense.T @ work
            if dense < len(total):
                total[dense:] += block.groups.T @ work
        return total.T

    def starting_intercept(self) -> float:
        size = float(self.weight.sum())
        return starting_intercept(self.family, float(self.weight @ self.response) / size, size, self.offset)

    def averaged(self, predictor: Floats, spread: Floats | None) -> Floats:
        """Each row's weighted value, score and curvature, averaged over a normal about Cβ = `predictor`."""
        centre = predictor + self.offset
        if spread is None:
            return self.weight * derivatives(self.family, centre, self.response)
        parts = [derivatives(self.family, centre + node * spread, self.response) for node in _NODES]
        return np.asarray(self.weight * np.tensordot(_NODE_WEIGHTS, parts, 1))

    def quadratic(self, predictor: Floats, score: Floats, curvature: Floats) -> Sums:
        """The log-likelihood's expansion about Cβ = `predictor`, as the sums of a weighted regression."""
        rooted, target = self.dense * np.sqrt(np.maximum(curvature, 0.0))[:, None], score + curvature * predictor
        gram, linear = rooted.T @ rooted, target @ self.dense
        if self.groups.shape[1]:
            weighted = self.groups.T.multiply(curvature).tocsr()
            cross = weighted @ self.dense
            gram = np.block([[gram, cross.T], [cross, (weighted @ self.groups).toarray()]])
            linear = np.append(linear, self.groups.T @ target)
        return Sums(gram, linear, 0.0, 0.0)

    def _predictor(self, coefficients: Floats) -> Floats:
        predictor = self.times(coefficients)
        if self.offset.any():
            predictor += self.offset[:, None]
        return np.minimum(predictor, _LARGEST_EXPONENT, out=predictor)

    def _general(self, predictor: Floats, order: int) -> Floats:
        response = np.repeat(self.response, predictor.shape[1])
        return np.asarray(derivatives(self.family, predictor.ravel(), response)[order].reshape(predictor.shape))


@dataclass(frozen=True)
class ParticleLikelihood:
    """A Gaussian response has `sums` alone. Any other has `rows`, and `sums` for those past the row limit."""

    sums: Sums | None
    rows: Observations | None

    @property
    def size(self) -> float:
        return (self.sums.size if self.sums else 0.0) + (float(self.rows.weight.sum()) if self.rows else 0.0)

    def plus(self, window: "ParticleLikelihood", share: float) -> "ParticleLikelihood":
        """With the window's likelihood raised to the power `share`."""
        if self.rows and window.rows:
            return replace(self, rows=self.rows.plus(window.rows, share))
        assert self.sums and window.sums
        return replace(self, sums=self.sums.plus(window.sums, share))

    def value(self, coefficients: Floats, dispersion: Floats) -> Floats:
        total = self.rows.value(coefficients) if self.rows else np.zeros(len(coefficients))
        if self.sums and self.rows:
            total += np.einsum("ij,ij->i", self.sums.linear - coefficients @ self.sums.gram / 2, coefficients)
        elif self.sums:
            # The paper's weights leave out yᵀy/σ², which differs between particles.
            total -= (self.sums.residual_squares(coefficients) / dispersion + self.sums.size * np.log(dispersion)) / 2
        return total

    def gradient(self, coefficients: Floats) -> Floats:
        assert self.rows
        gradient = self.rows.gradient(coefficients)
        return gradient + self.sums.linear - coefficients @ self.sums.gram if self.sums else gradient
