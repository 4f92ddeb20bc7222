"""What every family offers. The defaults are those of a log link."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from streambma.arrays import Flags, Floats
from streambma.families.kernel import EXPECTED, LARGEST_EXPONENT, OBSERVED, RowKernel, addressable, run_kernel
from streambma.numerics.quantiles import Mixture
from streambma.results import Parameter

LARGEST_COUNT = 1e15
# The log of each of a family's own parameters has a normal prior with this sd, which keeps it finite.
PARAMETER_SD = 5.0
# In sds of the predictor: how far a quadrature reaches, and the bounds on its step.
_REACH, _FINEST, _COARSEST = 5.6, 0.08, 0.7
# No row's log density counts below this, so that one impossible row leaves the score finite.
LOG_FLOOR = -700.0


class Support(NamedTuple):
    """The values that a response may take. `text` completes "y must be"."""

    text: str
    holds: Callable[[Floats], Flags]


COUNTS = Support("a count (0, 1, 2, ...)", lambda y: (y >= 0) & (y <= LARGEST_COUNT) & (y == np.floor(y)))


class Link(NamedTuple):
    """A link function, with the kernel that computes the log-likelihood under it.

    `effect` is what exp(slope) is called, such as "odds ratio". Under a `canonical` link, standard errors come from the
    observed curvature, and no expected information is kept.
    """

    kernel: RowKernel
    effect: str | None
    canonical: bool = False


@dataclass(frozen=True)
class Family(ABC):
    """A response's distribution, under one of its links.

    Every row has a main linear predictor. Some families need further predictors: one for each of their `parameters`,
    outcomes or intervals of time. Each of those has a design column, called an own column of the family, whose
    coefficient is that predictor's intercept. `own` holds those intercepts, once they have been estimated.
    """

    link: str
    own: tuple[float, ...] = ()
    # For survival: the unit to which times are rounded, or 0 if they are exact.
    time_resolution: float = 0.0

    # The first link is the default.
    links: ClassVar[Mapping[str, Link]]
    support: ClassVar[Support]
    # The names of its positive parameters, such as θ. Every model has them, and their logs are fitted as coefficients.
    parameters: ClassVar[tuple[str, ...]] = ()
    # The sd of the normal prior that keeps each own coefficient finite. It is infinite if they need none.
    own_sd: ClassVar[float] = PARAMETER_SD
    # An own coefficient is reported with this multiple of the intercept added to it.
    coupling: ClassVar[float] = 0.0
    # The response is one of several outcomes, which may be ordered, and may each have slopes of their own.
    categorical: ClassVar[bool] = False
    ordered: ClassVar[bool] = False
    slopes_by_outcome: ClassVar[bool] = False
    # The response is a time to an event, and is written with Surv().
    timed: ClassVar[bool] = False
    # The response is the share of a row's trials that succeeded. It may be written as levels, or by cbind().
    binary: ClassVar[bool] = False
    # The log-likelihood is a sum of squares, which moments hold exactly.
    least_squares: ClassVar[bool] = False
    # Each model has a dispersion of its own, by which the log-likelihood is divided. No estimate can be infinite.
    free_dispersion: ClassVar[bool] = False
    # The mean fixes the variance, so counts may be overdispersed.
    fixed_variance: ClassVar[bool] = False
    # The family whose overdispersion this one allows for, as the negative binomial does for the Poisson.
    relaxes: ClassVar[str | None] = None

    @property
    def canonical(self) -> bool:
        return self.links[self.link].canonical

    @property
    def kernel(self) -> int:
        """The address of the compiled log-likelihood, by which other compiled code calls it."""
        return int(addressable(self.links[self.link].kernel).address)

    @property
    def joint(self) -> bool:
        """Whether a prediction depends on all of a row's linear predictors, and not only on the main one."""
        return self.categorical or self.timed

    def at(self, coefficients: Floats, predictors: int | None = None) -> Self:
        """This family with `own` taken from a vector of stored coefficients, which begins with the main intercept."""
        return replace(self, own=tuple(coefficients[1 : predictors or 1 + len(self.parameters)].tolist()))

    def arranged(self, order: Sequence[int], count: int) -> tuple[Sequence[int], Floats]:
        """Which own columns get a fitted coefficient, and the fixed value of each one that does not.

        There are `count` own columns. `order` lists those that have rows, in the order of their outcomes or intervals.
        """
        return order, np.zeros(count)

    def own_names(self, labels: Sequence[str]) -> list[str]:
        """The name of each own column's coefficient, given the labels of those columns."""
        return [f"log({label})" for label in labels]

    def reported(self, labels: Sequence[str], figures: Floats) -> list[Parameter]:
        """The family's parameters as an update lists them.

        `figures` has four rows: mean, sd, lower and upper bound. Its columns are the intercept, then the own
        coefficients.
        """
        return list(map(exponentiated, labels, figures.T[1:].tolist()))

    def observed(self, response: Floats, own_columns: Floats) -> Floats:
        """What the kernel needs to know of each row's response, as an array whose first axis is the rows."""
        return response

    def expansion(self, predictor: Floats, observed: Floats, *, expected: bool = False) -> tuple[Floats, ...]:
        """Each row's log-likelihood, its D scores and its D by D curvature, with the rows as the last axis.

        `predictor` has all D linear predictors. If it has only the main one, the others are taken from `own`.
        """
        every = np.array(np.broadcast_arrays(predictor, *self.own)) if predictor.ndim == 1 else predictor
        (size, count), wanted = every.shape, EXPECTED if expected else OBSERVED
        out = run_kernel(self.kernel, every[0].copy(), np.ravel(observed), every[1:].copy(), wanted)
        return out[0], out[1 : 1 + size], out[1 + size :].reshape(size, size, count)

    def fitted(self, predictors: Floats, observed: Floats) -> Floats:
        """What is predicted for each row: a mean, or some probabilities. The rows are the last axis."""
        return self.mean(predictors[:1])

    def fitted_slopes(self, predictors: Floats, observed: Floats) -> Floats:
        """The derivatives of `fitted` with respect to each linear predictor. Axes: quantity, predictor, row."""
        slopes, information = np.zeros((1, *predictors.shape)), self.derivatives(predictors, observed, expected=True)[2]
        slopes[0, 0] = np.sqrt(np.maximum(information * self.variance(self.mean(predictors[0])), 0.0))
        return slopes

    def information(self, curvature: Floats) -> Floats:
        """A single figure for each row's information about the slopes, from the curvature that `expansion` gives."""
        return np.asarray(curvature[0, 0])

    def as_now_ordered(self, predictors: Floats) -> Floats:
        """Adapt predictors that were stored before some outcome had first occurred to the present list of outcomes."""
        return predictors

    def derivatives(self, predictor: Floats, response: Floats, *, expected: bool = False) -> Floats:
        """Three rows: the log-likelihood, and its score and curvature with respect to the main predictor."""
        value, score, curvature = self.expansion(predictor, response, expected=expected)
        return np.array([value, score[0], curvature[0, 0]])

    def largest_curvature(self, predictor: Floats, reach: Floats | float, response: Floats) -> Floats:
        """The largest curvature of each row's log-likelihood within a distance `reach` of its predictor."""
        first = np.atleast_2d(predictor)[0]
        nearest = np.clip(self.most_curved_at(), first - reach, first + reach)
        return np.asarray(self.derivatives(nearest, response, expected=self.binary)[2])

    def most_curved_at(self) -> float:
        """The value of the predictor at which the curvature peaks."""
        return math.inf

    def mean(self, predictor: Floats) -> Floats:
        """The inverse link."""
        return np.exp(np.minimum(predictor, LARGEST_EXPONENT))

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """The variance function: the response's variance at this mean, when the dispersion is 1."""

    def pearson(self, response: Floats, mean: Floats) -> Floats:
        """Each row's part in Pearson's χ²."""
        with np.errstate(over="ignore"):
            return np.minimum((response - mean) ** 2 / np.maximum(self.variance(mean), 1e-100), 1e200)

    def starting_intercept(self, mean: float, size: float, offset: Floats) -> float:
        """A start for Newton's method near the intercept-only estimate, finite even if the response is constant."""
        return self.intercept_for(mean if self.free_dispersion else (mean * size + 0.5) / (size + 1.0), offset)

    def starting_point(self, own_means: Floats, mean: float, size: float, offset: Floats) -> Floats:
        """A start for the intercept and the own coefficients, given the means of the own columns that have rows."""
        return np.append(self.starting_intercept(mean, size, offset), 0 * own_means)

    def intercept_for(self, mean: float, offset: Floats) -> float:
        """The intercept that gives about this mean response, allowing for the offsets."""
        return math.log(mean) - (math.log(np.exp(offset).mean()) if len(offset) else 0.0)

    def profile(self, value: Floats, size: float) -> tuple[Floats, Floats]:
        """Maximise over the dispersion. Returns each model's log-likelihood at its best dispersion, and that
        dispersion.

        `value` has the models' log-likelihoods at dispersion 1, and `size` is the number of rows.
        """
        return value, np.ones(len(value))

    def diagnostics(self, dispersion: float) -> dict[str, float]:
        return {}

    @abstractmethod
    def log_density(self, response: Floats, mean: Floats, mixture: Mixture) -> Floats:
        """The log density of each row's response under each component of the mixture. `mean` has their means."""

    def predictive_bounds(self, mixture: Mixture, level: float) -> list[Floats]:
        """Each row's lower and upper prediction bound for a new response. Empty if that is not a number."""
        return []

    def likely_means(self, mixture: Mixture) -> tuple[Floats, Floats]:
        """A quadrature rule over the uncertainty in each row's mean: the weights, and the means in rising order.

        The linear predictor is taken as normal, which matters little beside the response's own noise.
        """
        centre, within = mixture.weight @ mixture.location, 0.0 if mixture.variance is None else mixture.variance
        spread = np.sqrt(mixture.weight @ (within + (mixture.location - centre) ** 2))
        # Where the response's noise is the smaller, its distribution function is a step that the nodes must resolve.
        bend = self.largest_curvature(centre, 2 * spread, np.maximum(self.mean(centre), 1e-100))
        steepness = np.max(spread * np.sqrt(bend / (mixture.weight @ mixture.dispersion)))
        half = math.ceil(_REACH * np.clip(steepness, 1 / _COARSEST, 1 / _FINEST))
        nodes = np.linspace(-_REACH, _REACH, 2 * half + 1)
        return special.softmax(-(nodes**2) / 2), np.maximum(self.mean(centre + np.outer(nodes, spread)), 1e-100)

    def scores(self, mixture: Mixture, response: Floats, weight: Floats) -> dict[str, float]:
        """How well these rows were predicted, by name of score. `weight` adds up to 1."""
        means = self.mean(mixture.location)
        each = self.log_density(response, means, mixture)
        density = each[0] if len(each) == 1 else special.logsumexp(each, axis=0, b=mixture.weight[:, None])
        error = np.clip(mixture.weight @ means - response, -1e100, 1e100)
        return {"log_score": float(weight @ np.maximum(density, LOG_FLOOR)), "rmse": math.sqrt(weight @ error**2)}


def exponentiated(name: str, figures: Sequence[float]) -> Parameter:
    """A positive parameter, from the mean, sd and bounds of its log.

    As in R, the estimate is exp of that mean, and its sd comes from the delta method.
    """
    mean, lower, upper = (math.exp(min(figures[at], LARGEST_EXPONENT)) for at in (0, 2, 3))
    return Parameter(name=name, mean=mean, sd=mean * figures[1], lower=lower, upper=upper)
