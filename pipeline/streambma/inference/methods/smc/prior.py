"""The prior of a particle: normal coefficients given its variance components."""

from dataclasses import dataclass

import numpy as np

from streambma.arrays import Floats
from streambma.inference.methods.smc.covariance import Component


@dataclass(frozen=True)
class ParticlePrior:
    """The fixed effects come first, with this `precision` each; `components` govern all other coefficients.

    The last coefficients belong to `largest`, the random term with the most. `residual` is a Gaussian σ².
    """

    precision: Floats
    components: tuple[Component, ...]
    largest: int | None
    residual: Component | None

    @property
    def every_component(self) -> tuple[Component, ...]:
        return (*self.components, self.residual) if self.residual else self.components

    @property
    def width(self) -> int:
        return len(self.precision) + sum(part.count * part.order for part in self.components)

    @property
    def dimension(self) -> int:
        """The number of variance parameters."""
        return max((part.parameters.stop for part in self.every_component), default=0)

    def dispersion(self, variances: Floats) -> Floats:
        return np.exp(2 * variances[:, self.residual.first]) if self.residual else np.ones(len(variances))

    def log_density(self, variances: Floats, precisions: list[Floats]) -> Floats:
        """All of the log prior but −βᵀΛβ/2. `precisions` follow `every_component`."""
        parts = zip(self.every_component, precisions, strict=True)
        return sum((part.log_prior(variances, precision) for part, precision in parts), np.zeros(len(variances)))

    def pull(self, coefficients: Floats, precisions: list[Floats]) -> Floats:
        """Λβ, for the coefficients' prior precision Λ."""
        pull, fixed = np.empty_like(coefficients), slice(len(self.precision))
        pull[:, fixed] = coefficients[:, fixed] * self.precision
        for part, precision in zip(self.components, precisions, strict=False):
            pull[:, part.coefficients] = (part.effects(coefficients) @ precision).reshape(len(pull), -1)
        return pull
