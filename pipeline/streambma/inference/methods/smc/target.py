"""The posterior as the particles see it.

A particle is its variance parameters θ and some noise z. Its coefficients are z mapped through their
normal conditional given θ: the exact one for a Gaussian response, and else an approximation. In these
coordinates the posterior hardly moves as rows arrive, so weights stay even. The approximation only
affects efficiency, since weights and moves use the exact density.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.methods.smc.conditional import Conditional
from streambma.inference.methods.smc.likelihood import ParticleLikelihood
from streambma.inference.methods.smc.prior import ParticlePrior
from streambma.numerics.newton import ascend
from streambma.numerics.quadratic import Quadratic

# The most matrix entries that one block of particles may take for its factors.
_BLOCK_CELLS = 500_000
# A ridge just above rounding error, which keeps the cross-products of dependent columns definite.
_RIDGE = 1e-12
_PROBES = 128
_WIDEST_SPREAD = 6.0


class Cloud(NamedTuple):
    """Particles, a row each. `density` is the log posterior of (θ, z) over the standard normal density of z."""

    variances: Floats
    noise: Floats
    coefficients: Floats
    log_likelihood: Floats
    density: Floats

    @classmethod
    def join(cls, clouds: Sequence["Cloud"]) -> "Cloud":
        return cls(*map(np.concatenate, zip(*clouds, strict=True)))

    def take(self, particles: Ints | slice) -> "Cloud":
        return Cloud(*(part[particles] for part in self))

    def replaced(self, where: Flags, other: "Cloud") -> "Cloud":
        return Cloud(*(np.where(where, new.T, old.T).T for new, old in zip(other, self, strict=True)))


@dataclass(frozen=True)
class Target:
    """The distribution that the particles should follow.

    `normal` is the quadratic that maps noise to coefficients: the likelihood itself if Gaussian, or else an
    approximation.
    """

    prior: ParticlePrior
    likelihood: ParticleLikelihood
    normal: Quadratic

    @classmethod
    def of(
        cls, prior: ParticlePrior, likelihood: ParticleLikelihood, typical: Floats, random: np.random.Generator
    ) -> "Target":
        """Build the target. `typical` holds variance parameters from the middle of the posterior."""
        if likelihood.rows:
            return cls(prior, likelihood, _approximate(prior, likelihood, typical[None], random))
        assert likelihood.summary
        summary = _ridged(likelihood.summary)
        return cls(prior, replace(likelihood, summary=summary), summary)

    @property
    def exact(self) -> bool:
        return self.likelihood.rows is None

    def conditional(self, variances: Floats) -> Conditional:
        return Conditional(self.prior, self.normal.precision, self.normal.linear, variances)

    def in_blocks(self, count: int, work: Callable[[slice], Cloud]) -> Cloud:
        prior = self.prior
        outer = prior.width if prior.largest is None else prior.components[prior.largest].start
        size = max(_BLOCK_CELLS // (prior.width * (outer if prior.dimension else 1)), 1)
        return Cloud.join([work(slice(start, start + size)) for start in range(0, count, size)])

    def place(self, variances: Floats, noise: Floats) -> Cloud:
        return self.in_blocks(
            len(noise),
            lambda block: self.from_noise(self.conditional(variances[block]), variances[block], noise[block]),
        )

    def from_noise(self, given: Conditional, variances: Floats, noise: Floats) -> Cloud:
        coefficients = given.coefficients(noise)
        log_likelihood = self.likelihood.value(coefficients, self.prior.dispersion(variances))
        return self._cloud(given, variances, noise, coefficients, log_likelihood)

    def from_coefficients(self, given: Conditional, variances: Floats, cloud: Cloud) -> Cloud:
        """The cloud's coefficients under other variances or another map. Not for a Gaussian response."""
        return self._cloud(given, variances, given.noise(cloud.coefficients), cloud.coefficients, cloud.log_likelihood)

    def _cloud(
        self, given: Conditional, variances: Floats, noise: Floats, coefficients: Floats, log_likelihood: Floats
    ) -> Cloud:
        # Algorithm 7 has this penalty with the wrong sign.
        penalty = np.einsum("ij,ij->i", coefficients, self.prior.pull(coefficients, given.precisions)) / 2
        density = self.prior.log_density(variances, given.precisions) - penalty + log_likelihood
        density += np.einsum("ij,ij->i", noise, noise) / 2 - given.log_determinant
        return Cloud(variances, noise, coefficients, log_likelihood, density)


def _ridged(normal: Quadratic) -> Quadratic:
    return replace(normal, precision=normal.precision + np.diag(_RIDGE * np.diag(normal.precision)))


def _approximate(
    prior: ParticlePrior, likelihood: ParticleLikelihood, typical: Floats, random: np.random.Generator
) -> Quadratic:
    """Expand at the mode, then twice more with each row's derivatives averaged over its posterior spread.

    That approaches the variational normal, which is much nearer a skewed posterior than Laplace's is.
    """
    rows, width = likelihood.rows, prior.width
    assert rows
    folded = replace(likelihood.summary or Quadratic.empty(width), constant=0.0)
    precisions = [part.precision(typical) for part in prior.components]
    probes = np.eye(width) if width <= _PROBES else random.standard_normal((_PROBES, width)) / _PROBES**0.5
    point, spread = np.eye(1, width)[0] * rows.starting_intercept(), None

    def value(point: Floats) -> float:
        penalty = prior.pull(point[None], precisions)[0] @ point / 2
        return float(rows.averaged(point, spread)[1].sum() + folded.at(point) - penalty)

    def expand(point: Floats) -> tuple[Floats | None, tuple[Quadratic, Conditional]]:
        normal = _ridged(folded + rows.quadratic(point, spread))
        given = Conditional(prior, normal.precision, normal.linear, typical)
        distance = given.noise(point[None])
        return None if np.sum(distance**2) < 0.05 else -given.backward(distance)[0], (normal, given)

    for _ in range(2):
        point, (_, given) = ascend(value, expand, point)
        root = given.backward(probes)
        variance = np.concatenate([np.sum(block.times(root) ** 2, axis=0) for block in rows.blocks(len(root))])
        spread = np.minimum(np.sqrt(variance), _WIDEST_SPREAD)
    return ascend(value, expand, point)[1][0]
