"""The normal distribution of the coefficients given each particle's variance components."""

import numpy as np

from streambma.arrays import Floats
from streambma.inference.methods.smc.prior import ParticlePrior
from streambma.numerics.stacks import factor, solve


class Conditional:
    """N(Ω⁻¹b/σ², Ω⁻¹) with Ω = G/σ² + Λ = FFᵀ, as a map from standard normal noise to coefficients.

    The groups of one term share no rows, so the largest term's part of Ω is block diagonal. It is
    eliminated first, which makes the cost linear in its groups: F = [[C, 0], [Wᵀ, L]].
    One set of variances may serve any number of particles.
    """

    def __init__(self, prior: ParticlePrior, gram: Floats, linear: Floats, variances: Floats) -> None:
        self.precisions = [part.precision(variances) for part in prior.every_component]
        if not prior.dimension:
            variances = variances[:1]
        scale = 1 / prior.dispersion(variances)[:, None, None]
        self._outer = outer = prior.width if prior.largest is None else prior.components[prior.largest].start
        dense, fixed = gram[:outer, :outer] * scale, np.arange(len(prior.precision))
        dense[:, fixed, fixed] += prior.precision
        self._blocks: Floats | None = None
        self.log_determinant = np.zeros(len(variances))
        for index, (part, precision) in enumerate(zip(prior.components, self.precisions, strict=False)):
            places = np.arange(prior.width)[part.coefficients].reshape(part.count, part.order)
            rows, columns = places[:, :, None], places[:, None, :]
            if index != prior.largest:
                dense[:, rows, columns] += precision[:, None]
                continue
            blocks = factor(gram[rows, columns] * scale[:, None] + precision[:, None])
            self.log_determinant += np.log(np.diagonal(blocks, axis1=2, axis2=3)).sum(axis=(1, 2))
            self._blocks = blocks.reshape(-1, part.order, part.order)
            self._cross = self._within(gram[outer:, :outer] * scale)
            dense -= self._cross.mT @ self._cross
        self._factor = factor(dense)
        self.log_determinant += np.log(np.diagonal(self._factor, axis1=1, axis2=2)).sum(axis=1)
        self._shift = self.forward(linear * scale[:, 0])

    def coefficients(self, noise: Floats) -> Floats:
        return self.backward(noise + self._shift)

    def noise(self, coefficients: Floats) -> Floats:
        """The inverse of `coefficients`."""
        outer, inner = self._split(coefficients)
        product = self._factor.mT @ outer
        if self._blocks is not None:
            own = self._blocks.mT @ inner.reshape(len(self._blocks), -1, 1)
            product = np.concatenate([product, own.reshape(inner.shape) + self._cross @ outer], axis=1)
        return np.asarray(product[:, :, 0] - self._shift)

    def forward(self, vectors: Floats) -> Floats:
        """F⁻¹v, which turns a gradient in the coefficients into one in the noise."""
        outer, inner = self._split(vectors)
        if self._blocks is not None:
            inner = self._within(inner)
            outer = outer - self._cross.mT @ inner
        return np.concatenate([solve(self._factor, outer), inner], axis=1)[:, :, 0]

    def backward(self, vectors: Floats) -> Floats:
        """F⁻ᵀv."""
        outer, inner = self._split(vectors)
        outer = solve(self._factor, outer, transpose=True)
        if self._blocks is not None:
            inner = self._within(inner - self._cross @ outer, transpose=True)
        return np.concatenate([outer, inner], axis=1)[:, :, 0]

    def _split(self, vectors: Floats) -> tuple[Floats, Floats]:
        return vectors[:, : self._outer, None], vectors[:, self._outer :, None]

    def _within(self, right: Floats, *, transpose: bool = False) -> Floats:
        assert self._blocks is not None
        by_group = right.reshape(-1, self._blocks.shape[1], right.shape[2])
        return solve(self._blocks, by_group, transpose=transpose).reshape(right.shape)
