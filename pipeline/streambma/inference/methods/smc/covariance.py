"""Variance components under the prior of Huang and Wand (2013), for many particles at once.

    Σ | a ~ Inverse-Wishart(ν + q − 1, 2ν diag(1/a)),    aₖ ~ Inverse-Gamma(1/2, 1/sₖ²)

With q = 1 and ν = 1 the standard deviation is half-Cauchy(s). Larger matrices take ν = 2, which makes
each correlation uniform. Particles hold Σ unconstrained: its Cholesky factor is diag(exp(t))·U, where U
has a unit diagonal and the sinh of the other parameters below it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.numerics.stacks import factor, inverse


@dataclass(frozen=True)
class Component:
    """One covariance matrix: its prior `scale`, and its place among a particle's variance parameters.

    It governs `count` vectors of effects, which lie one after another from coefficient `start`.
    """

    scale: Floats
    first: int
    start: int = 0
    count: int = 0

    @cached_property
    def order(self) -> int:
        return len(self.scale)

    @cached_property
    def parameters(self) -> slice:
        return slice(self.first, self.first + self.order * (self.order + 1) // 2)

    @cached_property
    def coefficients(self) -> slice:
        return slice(self.start, self.start + self.count * self.order)

    @property
    def _freedom(self) -> int:
        return min(self.order, 2)

    @cached_property
    def _below(self) -> Flags:
        return np.tri(self.order, k=-1, dtype=np.bool_)

    def effects(self, coefficients: Floats) -> Floats:
        """This component's random effects, with the axes (particle, group, effect)."""
        return coefficients[:, self.coefficients].reshape(len(coefficients), self.count, self.order)

    def root(self, variances: Floats) -> Floats:
        """Each particle's lower Cholesky factor of Σ."""
        own = variances[:, self.parameters]
        unit = np.tile(np.eye(self.order), (len(own), 1, 1))
        unit[:, self._below] = np.sinh(own[:, self.order :])
        return np.asarray(np.exp(own[:, : self.order, None]) * unit)

    def precision(self, variances: Floats) -> Floats:
        if self.order == 1:
            return np.exp(-2 * variances[:, self.parameters, None])
        inverted = inverse(self.root(variances))
        return inverted.mT @ inverted

    def log_prior(self, variances: Floats, precision: Floats) -> Floats:
        """The parameters' log density with a integrated out, times |Σ|^(−count/2) from the effects' density."""
        own, q, freedom = variances[:, self.parameters], self.order, self._freedom
        half_log_determinant = own[:, :q].sum(axis=1)
        jacobian = (q + 1) * half_log_determinant + np.log(np.cosh(own[:, q:])).sum(axis=1)
        tails = (freedom + q) / 2 * np.log(self.auxiliary_rate(precision)).sum(axis=1)
        return np.asarray(jacobian - (freedom + 2 * q + self.count) * half_log_determinant - tails)

    def auxiliary_rate(self, precision: Floats) -> Floats:
        """The rate of a given Σ. The paper's 1/s is a misprint for 1/s²."""
        return np.asarray(self._freedom * np.diagonal(precision, axis1=1, axis2=2) + 1 / self.scale**2)

    def draw(self, variances: Floats, scatter: Floats, count: float, random: np.random.Generator) -> Floats:
        """Algorithm 5's Gibbs step: a given Σ, then Σ given a and the `scatter` of `count` vectors."""
        q, freedom, diagonal = self.order, self._freedom, np.arange(self.order)
        rate = self.auxiliary_rate(self.precision(variances))
        spread = scatter.copy()
        spread[:, diagonal, diagonal] += 2 * freedom * random.gamma((freedom + q) / 2, size=rate.shape) / rate
        # Bartlett's factor A with its diagonal reversed, so that AᵀA is Wishart and chol(spread)·A⁻¹ is lower.
        bartlett = np.zeros_like(spread)
        bartlett[:, self._below] = random.standard_normal((len(rate), q * (q - 1) // 2))
        bartlett[:, diagonal, diagonal] = np.sqrt(random.chisquare(freedom + count + diagonal, rate.shape))
        root = factor(spread) @ inverse(bartlett)
        size = root[:, diagonal, diagonal]
        return np.column_stack([np.log(size), np.arcsinh((root / size[:, :, None])[:, self._below])])
