"""The log-likelihood of many particles: sufficient statistics, plus rows that are evaluated exactly."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from streambma.arrays import Floats
from streambma.families.base import Family
from streambma.families.kernel import RELATIVE, call_kernel
from streambma.numerics.compiled import compiled
from streambma.numerics.products import dot
from streambma.numerics.quadratic import Quadratic

# Rows times particles in one block of linear predictors, which then stays in the processor's cache.
_BLOCK_CELLS, _LEAST_ROWS = 60_000, 256
# Three-point Gauss-Hermite quadrature.
_NODES, _NODE_WEIGHTS = (-(3**0.5), 0.0, 3**0.5), (1 / 6, 2 / 3, 1 / 6)


@dataclass(frozen=True)
class Observations:
    """Rows of the working design: its `dense` columns, then those of the `groups`."""

    family: Family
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
        """The design C times each particle's coefficients β, without the offset. The axes are (particle, row)."""
        dense, groups = np.hsplit(coefficients, [self.dense.shape[1]])
        product: Floats = dense @ self.dense.T
        return product + (self.groups @ groups.T).T if groups.size else product

    def blocks(self, particles: int) -> Iterator["Observations"]:
        # Slicing a sparse matrix has a cost of its own, which larger blocks spread.
        grouped = self.groups.shape[1] > 0
        size = max(_BLOCK_CELLS * (4 if grouped else 1) // particles, self.groups.shape[1], _LEAST_ROWS)
        for start in range(0, len(self.response), size):
            rows = slice(start, start + size)
            groups = self.groups[rows] if grouped and size < len(self.response) else self.groups
            yield Observations(
                self.family, self.dense[rows], groups, self.response[rows], self.offset[rows], self.weight[rows]
            )

    def evaluate(self, coefficients: Floats, *, gradient: bool) -> tuple[Floats, Floats]:
        """Each particle's log-likelihood, up to a constant, and its gradient if that is wanted."""
        own, dense = slice(1, 1 + len(self.family.parameters)), self.dense.shape[1]
        sums, total = np.zeros((len(coefficients), own.stop)), np.zeros(coefficients.shape)
        for block in self.blocks(len(coefficients)):
            work, rows = np.ascontiguousarray(block.times(coefficients)), (block.response, block.offset, block.weight)
            _evaluate(self.family.kernel, work, coefficients[:, own].copy(), np.array(rows), sums)
            if gradient:
                total[:, :dense] += work @ block.dense
                total[:, dense:] += (block.groups.T @ work.T).T if block.groups.shape[1] else 0.0
        total[:, own] += sums[:, 1:]
        return sums[:, 0], total

    def starting_intercept(self) -> float:
        size = float(self.weight.sum())
        return self.family.starting_intercept(float(self.weight @ self.response) / size, size, self.offset)

    def averaged(self, point: Floats, spread: Floats | None) -> tuple[Floats, ...]:
        """Each row's predictor Cβ at `point`, followed by its weighted log-likelihood, score and curvature.

        Given a `spread`, those three are averaged over a normal distribution of the predictor with that sd.
        """
        predictor, family = self.times(point[None])[0], self.family.at(point)
        moves, shares = ([0.0], (1.0,)) if spread is None else ([node * spread for node in _NODES], _NODE_WEIGHTS)
        parts = zip(*(family.expansion(predictor + self.offset + move, self.response) for move in moves), strict=True)
        return predictor, *(self.weight * np.tensordot(shares, part, 1) for part in parts)

    def quadratic(self, point: Floats, spread: Floats | None) -> Quadratic:
        """The averaged log-likelihood's expansion, up to a constant."""
        predictor, _, score, curvature = self.averaged(point, spread)
        rooted, target = (
            self.dense * np.sqrt(np.maximum(curvature[0, 0], 0.0))[:, None],
            score[0] + curvature[0, 0] * predictor,
        )
        gram, linear = rooted.T @ rooted, target @ self.dense
        if self.groups.shape[1]:
            weighted = self.groups.T.multiply(curvature[0, 0]).tocsr()
            cross = weighted @ self.dense
            gram = np.block([[gram, cross.T], [cross, (weighted @ self.groups).toarray()]])
            linear = np.append(linear, self.groups.T @ target)
        return Quadratic(gram, linear) + in_parameters(point, score, curvature).widen(
            np.arange(1, len(score)), len(gram)
        )


def in_parameters(point: Floats, score: Floats, curvature: Floats) -> Quadratic:
    """The expansion in the family's own parameters. Each is taken as orthogonal to all else, as a dispersion is."""
    bend = np.abs(np.einsum("iin->i", curvature[1:, 1:]))
    return Quadratic(np.diag(bend), score[1:].sum(axis=1) + bend * point[1 : len(score)])


@compiled
def _evaluate(kernel: int, work: Floats, own: Floats, rows: Floats, sums: Floats) -> None:
    """Turn each particle's row of Cβ into weighted scores. Add its value and its parameters' scores to `sums`."""
    response, offset, weight, count, size = rows[0], rows[1], rows[2], rows.shape[1], sums.shape[1]
    out, others = np.empty((1 + size + size * size, count)), np.empty((size - 1, count))
    for particle in range(len(work)):
        predictor = work[particle]
        for row in range(count):
            predictor[row] += offset[row]
        for place in range(size - 1):
            others[place].fill(own[particle, place])
        call_kernel(kernel, predictor, response, others, out, RELATIVE)
        for row in range(count):
            predictor[row] = out[1, row] * weight[row]
        for place in range(size):
            sums[particle, place] += dot(out[place + (place > 0)], weight, 0 * count, count)


@dataclass(frozen=True)
class ParticleLikelihood:
    """A log-likelihood in two parts: `rows` that are evaluated exactly, and a quadratic `summary` of the rest.

    A Gaussian response needs only the summary. For any other, the summary covers the rows past the row limit. It is
    minus half a weighted sum of squares, whose weights add up to `summarised`.
    """

    rows: Observations | None
    summary: Quadratic | None = None
    summarised: float = 0.0

    @property
    def size(self) -> float:
        return self.summarised + (float(self.rows.weight.sum()) if self.rows else 0.0)

    def plus(self, window: "ParticleLikelihood", share: float) -> "ParticleLikelihood":
        """This likelihood times the window's, with the window's raised to the power `share`."""
        if self.rows and window.rows:
            return replace(self, rows=self.rows.plus(window.rows, share))
        assert self.summary and window.summary
        return ParticleLikelihood(None, self.summary + window.summary.scaled(share), self.size + share * window.size)

    def residual_squares(self, coefficients: Floats) -> Floats:
        assert self.summary
        return np.maximum(-2 * self.summary.at(coefficients), 0.0)

    def value(self, coefficients: Floats, dispersion: Floats) -> Floats:
        if not self.rows:
            # The paper's weights leave out yᵀy/σ², which differs between particles.
            return -(self.residual_squares(coefficients) / dispersion + self.size * np.log(dispersion)) / 2
        value = self.rows.evaluate(coefficients, gradient=False)[0]
        return value + replace(self.summary, constant=0.0).at(coefficients) if self.summary else value

    def gradient(self, coefficients: Floats) -> Floats:
        assert self.rows
        gradient = self.rows.evaluate(coefficients, gradient=True)[1]
        return gradient + self.summary.linear - coefficients @ self.summary.precision if self.summary else gradient
