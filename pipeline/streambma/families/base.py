"""What every family offers. The defaults are those of a log link."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from streambma.arrays import Flags, Floats
from streambma.families.kernel import EXPECTED, LARGEST_EXPONENT, OBSERVED, RowKernel, addressable, run_kernel
from streambma.numerics.quantiles import Mixture

LARGEST_COUNT = 1e15
# The log of each of a family's own parameters has a normal prior with this sd, which keeps it finite.
PARAMETER_SD = 5.0
# In sds of the predictor: how far a quadrature reaches, and the bounds on its step.
_REACH, _FINEST, _COARSEST = 5.6, 0.08, 0.7
# No row's log density counts below this, so that one impossible row leaves the score finite.
_LOG_FLOOR = -700.0


class Support(NamedTuple):
    """The values that a response may take. `text` completes "y must be"."""

    text: str
    holds: Callable[[Floats], Flags]


COUNTS = Support("a count (0, 1, 2, ...)", lambda y: (y >= 0) & (y <= LARGEST_COUNT) & (y == np.floor(y)))


class Link(NamedTuple):
    """`effect` names exp(slope), where that is anything. Under a `canonical` link no curvature depends on y."""

    kernel: RowKernel
    effect: str | None
    canonical: bool = False


@dataclass(frozen=True)
class Family(ABC):
    """A distribution under one of its links. `own` has the logs of its `parameters`, once they are estimated."""

    link: str
    own: tuple[float, ...] = ()

    # The first is the default.
    links: ClassVar[Mapping[str, Link]]
    support: ClassVar[Support]
    # Positive, and in every model. Their logs follow the intercept, and are fitted as any coefficient is.
    parameters: ClassVar[tuple[str, ...]] = ()
    # The response is the share of a row's trials that succeeded. It may be written as levels, or by cbind().
    binary: ClassVar[bool] = False
    # The log-likelihood is a sum of squares, which moments hold exactly.
    least_squares: ClassVar[bool] = False
    # Each model has a dispersion of its own, by which the log-likelihood is divided. No estimate can be infinite.
    free_dispersion: ClassVar[bool] = False
    # The mean fixes the variance, so counts may be overdispersed.
    fixed_variance: ClassVar[bool] = False
    # The family for whose overdispersion this one is the remedy.
    relaxes: ClassVar[str | None] = None

    @property
    def canonical(self) -> bool:
        return self.links[self.link].canonical

    @property
    def kernel(self) -> int:
        return int(addressable(self.links[self.link].kernel).address)

    def at(self, coefficients: Floats) -> Self:
        """With its own parameters as these coefficients have them, on any scale."""
        return replace(self, own=tuple(coefficients[1 : 1 + len(self.parameters)].tolist()))

    def expansion(self, predictor: Floats, response: Floats, *, expected: bool = False) -> tuple[Floats, ...]:
        """Each row's value, D scores and D by D curvature, as `kernel` describes them. The rows are the last axis."""
        assert len(self.own) == len(self.parameters)
        size, wanted = 1 + len(self.own), EXPECTED if expected else OBSERVED
        out = run_kernel(self.kernel, np.ravel(predictor), np.ravel(response), np.array(self.own), wanted)
        return out[0], out[1 : 1 + size], out[1 + size :].reshape(size, size, len(predictor))

    def derivatives(self, predictor: Floats, response: Floats, *, expected: bool = False) -> Floats:
        """Three rows: the value, and the score and curvature in the predictor alone."""
        value, score, curvature = self.expansion(predictor, response, expected=expected)
        return np.array([value, score[0], curvature[0, 0]])

    def largest_curvature(self, predictor: Floats, reach: Floats | float, response: Floats) -> Floats:
        """The most that each row's log-likelihood bends within `reach` of its predictor."""
        nearest = np.clip(self.most_curved_at(), predictor - reach, predictor + reach)
        return np.asarray(self.derivatives(nearest, response, expected=self.binary)[2])

    def most_curved_at(self) -> float:
        return math.inf

    def mean(self, predictor: Floats) -> Floats:
        """The inverse link."""
        return np.exp(np.minimum(predictor, LARGEST_EXPONENT))

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """At dispersion 1."""

    def pearson(self, response: Floats, mean: Floats) -> Floats:
        """Each row's part in Pearson's χ²."""
        with np.errstate(over="ignore"):
            return np.minimum((response - mean) ** 2 / np.maximum(self.variance(mean), 1e-100), 1e200)

    def starting_intercept(self, mean: float, size: float, offset: Floats) -> float:
        """About the intercept-only estimate, and finite even when one outcome alone has been seen."""
        return self.intercept_for(mean if self.free_dispersion else (mean * size + 0.5) / (size + 1.0), offset)

    def intercept_for(self, mean: float, offset: Floats) -> float:
        return math.log(mean) - (math.log(np.exp(offset).mean()) if len(offset) else 0.0)

    def profile(self, value: Floats, size: float) -> tuple[Floats, Floats]:
        """From models' values at dispersion 1 to their log-likelihoods at their best dispersions, and those."""
        return value, np.ones(len(value))

    def diagnostics(self, dispersion: float) -> dict[str, float]:
        return {}

    @abstractmethod
    def log_density(self, response: Floats, mean: Floats, mixture: Mixture) -> Floats:
        """Of each row under each of the mixture's components, whose means these are."""

    @abstractmethod
    def predictive_bounds(self, mixture: Mixture, level: float) -> list[Floats]:
        """The lower and upper bound on a new response in each row."""

    def likely_means(self, mixture: Mixture) -> tuple[Floats, Floats]:
        """Quadrature weights, and rising means. Beside the response's noise, the predictor is as good as normal."""
        centre, within = mixture.weight @ mixture.location, 0.0 if mixture.variance is None else mixture.variance
        spread = np.sqrt(mixture.weight @ (within + (mixture.location - centre) ** 2))
        # Where the response's noise is the smaller, its distribution function is a step that the nodes must resolve.
        bend = self.largest_curvature(centre, 2 * spread, np.maximum(self.mean(centre), 1e-100))
        steepness = np.max(spread * np.sqrt(bend / (mixture.weight @ mixture.dispersion)))
        half = math.ceil(_REACH * np.clip(steepness, 1 / _COARSEST, 1 / _FINEST))
        nodes = np.linspace(-_REACH, _REACH, 2 * half + 1)
        return special.softmax(-(nodes**2) / 2), np.maximum(self.mean(centre + np.outer(nodes, spread)), 1e-100)

    def scores(self, mixture: Mixture, response: Floats, weight: Floats) -> dict[str, float]:
        """How well rows were predicted. Their weights add up to 1."""
        means = self.mean(mixture.location)
        each = self.log_density(response, means, mixture)
        density = each[0] if len(each) == 1 else special.logsumexp(each, axis=0, b=mixture.weight[:, None])
        error = np.clip(mixture.weight @ means - response, -1e100, 1e100)
        return {"log_score": float(weight @ np.maximum(density, _LOG_FLOOR)), "rmse": math.sqrt(weight @ error**2)}
