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
from streambma.inference.methods.smc.likelihood import ParticleLikelihood, Sums
from streambma.inference.methods.smc.prior import ParticlePrior

# The most matrix entries that one block of particles may take for its factors.
_BLOCK_CELLS = 500_000
# A ridge just above rounding error, which keeps the cross-products of dependent columns definite.
_RIDGE = 1e-12
_NEWTON_STEPS, _HALVINGS = 40, 40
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
    """`normal` is the likelihood, or the quadratic that stands for it in the map from noise to coefficients."""

    prior: ParticlePrior
    likelihood: ParticleLikelihood
    normal: Sums

    @classmethod
    def of(
        cls, prior: ParticlePrior, likelihood: ParticleLikelihood, typical: Floats, random: np.random.Generator
    ) -> "Target":
        """`typical` are variance parameters from the middle of the posterior."""
        if likelihood.rows:
            return cls(prior, likelihood, _approximate(prior, likelihood, typical[None], random))
        assert likelihood.sums
        sums = _ridged(likelihood.sums)
        return cls(prior, replace(likelihood, sums=sums), sums)

    @property
    def exact(self) -> bool:
        return self.likelihood.rows is None

    def conditional(self, variances: Floats) -> Conditional:
        return Conditional(self.prior, self.normal.gram, self.normal.linear, variances)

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


def _ridged(sums: Sums) -> Sums:
    return replace(sums, gram=sums.gram + np.diag(_RIDGE * np.diag(sums.gram)))


def _approximate(
    prior: ParticlePrior, likelihood: ParticleLikelihood, typical: Floats, random: np.random.Generator
) -> Sums:
    """Expand at the mode, then twice more with each row's derivatives averaged over its posterior spread.

    That approaches the variational normal, which is much nearer a skewed posterior than Laplace's is.
    """
    rows, width = likelihood.rows, prior.width
    assert rows
    folded = likelihood.sums or Sums(np.zeros((width, width)), np.zeros(width), 0.0, 0.0)
    precisions = [part.precision(typical) for part in prior.components]
    probes = np.eye(width) if width <= _PROBES else random.standard_normal((_PROBES, width)) / _PROBES**0.5
    point, spread = np.zeros((1, width)), None
    point[0, 0] = rows.starting_intercept()

    def evaluate(point: Floats) -> tuple[float, Floats, Floats]:
        predictor = rows.times(point)[:, 0]
        parts = rows.averaged(predictor, spread)
        slope = folded.linear - (point @ folded.gram + prior.pull(point, precisions)) / 2
        return float(parts[0].sum() + slope[0] @ point[0]), predictor, parts

    for last in (False, False, True):
        value, predictor, parts = evaluate(point)
        for _ in range(_NEWTON_STEPS):
            normal = _ridged(folded.plus(rows.quadratic(predictor, parts[1], parts[2]), 1.0))
            given = Conditional(prior, normal.gram, normal.linear, typical)
            distance = given.noise(point)
            if np.sum(distance**2) < 0.05:
                break
            step = -given.backward(distance)
            for _ in range(_HALVINGS):
                if (trial := evaluate(point + step))[0] >= value:
                    break
                step /= 2
            else:
                break
            point, (value, predictor, parts) = point + step, trial
        if not last:
            root = given.backward(probes)
            variance = np.concatenate([np.sum(block.times(root) ** 2, axis=1) for block in rows.blocks(len(root))])
            spread = np.minimum(np.sqrt(variance), _WIDEST_SPREAD)
    return normal
