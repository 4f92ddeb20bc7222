"""The part of a posterior that predictions need, as plain arrays. It holds no rows, so it can be published."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.inference.basis import Basis
from streambma.inference.term_draws import TermDraws
from streambma.inference.window import Window
from streambma.inference.wiring import with_offset
from streambma.numerics.quantiles import Mixture, mixture_interval

# How many components stand for the posterior in a prediction. A joint family has several predictors in each.
COMPONENTS, JOINT_COMPONENTS = 256, 32
# Components are taken in groups of about this many cells, which stay in the processor's cache.
_GROUP_CELLS = 1 << 16


@dataclass(frozen=True)
class Covariances:
    """Each component's covariance, among the coefficients that its model holds.

    `held` lists those coefficients. The variance of xᵀβ is xᵀUx, where U is the component's upper `triangle` with the
    entries off the diagonal doubled. A smaller model's triangle is padded with zeros.
    """

    held: Ints
    triangle: Floats

    @classmethod
    def of(cls, matrices: Sequence[Floats]) -> "Covariances":
        used = [np.flatnonzero(matrix.diagonal()) for matrix in matrices]
        size = max(map(len, used))
        held, blocks = np.zeros((len(used), size), np.int64), np.zeros((len(used), size, size))
        for at, (matrix, own) in enumerate(zip(matrices, used, strict=True)):
            held[at, : len(own)], blocks[at, : len(own), : len(own)] = own, matrix[np.ix_(own, own)]
        return cls(held, np.triu(blocks) + np.triu(blocks.mT, 1))

    def along(self, design: Floats, first: int = 0, count: int | None = None) -> Floats:
        """The variance of each column's combination of the coefficients, in `count` components from the `first`."""
        held, triangle = self.held[first:][:count], self.triangle[first:][:count]
        variance = np.empty((len(held), design.shape[1]))
        step = max(_GROUP_CELLS // max(held.shape[1] * design.shape[1], 1), 1)
        for start in range(0, len(held), step):
            part = design[held[start : start + step]]
            np.einsum("cij,cij->cj", triangle[start : start + step] @ part, part, out=variance[start : start + step])
        return np.maximum(variance, 0.0, out=variance)


@dataclass(frozen=True)
class CoefficientMixture:
    """The posterior of the working coefficients, with a row for each component. The fields are as in `Mixture`."""

    weight: Floats
    mode: Floats
    dispersion: Floats
    freedom: Floats | None = None
    covariances: Covariances | None = None

    def predictor(self, basis: Basis, rows: Window) -> Mixture:
        design = basis.transform(rows.design)
        variance = self.covariances.along(design * (basis.feeds == 0)[:, None]) if self.covariances else None
        predictors = basis.predictors(self.mode, design)
        others = predictors[:, 1:] if basis.wiring.family.joint else None
        return Mixture(self.weight, predictors[:, 0] + rows.offset, self.dispersion, variance, self.freedom, others)

    def probability_bounds(self, basis: Basis, rows: Window, family: Family, level: float) -> Floats:
        """Credible bounds for the probabilities that an ordinal, multinomial or survival model predicts.

        The axes are the bound (lower, upper), the quantity and the row. Within each model, a probability's log odds are
        taken to be normal.
        """
        assert self.covariances
        design, observed = basis.transform(rows.design), basis.wiring.observed(family, rows)
        locations, variances = [], []
        for at, linear in enumerate(basis.predictors(self.mode, design)):
            predictors = with_offset(linear, rows)
            chance = family.fitted(predictors, observed).clip(1e-100, 1 - 1e-15)
            slopes = family.fitted_slopes(predictors, observed) / (chance * (1 - chance))[:, None]
            locations.append(special.logit(chance).ravel())
            variances.append(self.covariances.along(np.hstack(design * slopes[:, basis.feeds]), at, 1)[0])
        bounds = mixture_interval(self.weight, np.array(locations), np.clip(variances, 1e-30, 1e6), self.freedom, level)
        return np.asarray(special.expit(bounds).reshape(2, -1, len(rows)))


@dataclass(frozen=True)
class Predictive:
    """`centres` give a prediction's mean. `spread` gives its intervals, and is None if the centres serve for both.

    `terms` are the smooths and random terms, with a draw for each component.
    """

    centres: CoefficientMixture
    spread: CoefficientMixture | None = None
    terms: TermDraws | None = None

    def predictor(self, basis: Basis, rows: Window, *, spread: bool) -> Mixture:
        """The posterior of the rows' linear predictors. Intervals need its `spread`, and means do not."""
        mixture = ((spread and self.spread) or self.centres).predictor(basis, rows)
        if not self.terms:
            return mixture
        added = self.terms.added(rows.design, mixture.weight, basis.wiring.family, spread=spread)
        return replace(mixture, location=mixture.location + added)
