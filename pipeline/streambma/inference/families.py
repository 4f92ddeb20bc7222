"""Response distributions and their links, one row at a time."""

import math

import numpy as np

from streambma.arrays import Floats
from streambma.inference.compiled import compiled

IDENTITY, LOGIT, POISSON = range(3)

# A family's first link is its default.
LINKS: dict[str, dict[str, int]] = {
    "gaussian": {"identity": IDENTITY},
    "binomial": {"logit": LOGIT},
    "poisson": {"log": POISSON},
}

# exp() of this, even squared, is finite.
_LARGEST_EXPONENT = 300.0


@compiled
def row_likelihood(family: int, predictor: float, response: float) -> tuple[float, float, float]:
    """A row's log-likelihood, and its slope and negative curvature in the linear predictor."""
    if family == LOGIT:
        tail = math.exp(-abs(predictor))
        small = tail / (1.0 + tail)
        if predictor >= 0:
            value, slope = (response - 1.0) * predictor, response - 1.0 + small
        else:
            value, slope = response * predictor, response - small
        return value - math.log1p(tail), slope, small * (1.0 - small)
    if family == POISSON:
        mean = math.exp(min(predictor, _LARGEST_EXPONENT))
        if predictor > _LARGEST_EXPONENT:
            return -math.inf, response - mean, mean
        # Measured from the saturated model, so that large counts do not swamp the sum's digits.
        saturated = response * (math.log(response) - 1.0) if response > 0 else 0.0
        return response * predictor - mean - saturated, response - mean, mean
    return -0.5 * (response - predictor) ** 2, response - predictor, 1.0


@compiled
def derivatives(family: int, predictor: Floats, response: Floats) -> tuple[Floats, Floats]:
    """Each row's score and GLM weight."""
    score, weight = np.empty(len(predictor)), np.empty(len(predictor))
    for row in range(len(predictor)):
        _, score[row], weight[row] = row_likelihood(family, predictor[row], response[row])
    return score, weight


def mean_response(family: int, predictor: Floats) -> Floats:
    """The inverse link."""
    if family == LOGIT:
        return np.asarray(np.exp(-np.logaddexp(0.0, -predictor)))
    if family == POISSON:
        return np.asarray(np.exp(np.minimum(predictor, _LARGEST_EXPONENT)))
    return predictor


def mean_slope(family: int, predictor: Floats) -> Floats:
    """The derivative of the inverse link, which for a canonical link is the GLM weight."""
    return derivatives(family, predictor, np.zeros(len(predictor)))[1]


def largest_weight(family: int, low: Floats, high: Floats) -> Floats:
    """The largest GLM weight that each row takes while its linear predictor is in [low, high]."""
    return mean_slope(family, np.clip(0.0, low, high) if family == LOGIT else high)


def starting_intercept(family: int, mean: float, count: float, offset: Floats) -> float:
    """About the intercept-only estimate, and finite even when one outcome alone has been seen."""
    shrunk = (mean * count + 0.5) / (count + 1.0)
    if family == LOGIT:
        return math.log(shrunk / (1.0 - shrunk)) - (float(offset.mean()) if len(offset) else 0.0)
    return math.log(shrunk) - (math.log(np.exp(offset).mean()) if len(offset) else 0.0)
