"""Response distributions and their links, one row at a time, at dispersion 1."""

import math

import numpy as np
from scipy.special import logit, ndtr, ndtri

from streambma.arrays import Floats
from streambma.numerics.compiled import compiled, inlined, vectorised
from streambma.numerics.elementary import exp_of_negative, log1p_of_small

IDENTITY, LOGIT, POISSON, PROBIT, CLOGLOG, GAMMA = range(6)
BINOMIAL = (LOGIT, PROBIT, CLOGLOG)
# Those whose observed and expected information are the same.
CANONICAL = (IDENTITY, LOGIT, POISSON)

# A family's first link is its default.
LINKS: dict[str, dict[str, int]] = {
    "gaussian": {"identity": IDENTITY},
    "binomial": {"logit": LOGIT, "probit": PROBIT, "cloglog": CLOGLOG},
    "poisson": {"log": POISSON},
    "gamma": {"log": GAMMA},
}

# exp() of this, even squared, is finite.
_LARGEST_EXPONENT = 300.0


@compiled
def _log_normal_cdf(z: float) -> tuple[float, float, float]:
    """log Φ(z), its slope and its negative curvature."""
    if z < -30.0:
        slope = -z - 1.0 / z + 2.0 / z**3
        return -0.5 * z * z - math.log(slope * math.sqrt(2.0 * math.pi)), slope, 1.0 - 1.0 / z**2
    chance = 0.5 * math.erfc(-z / math.sqrt(2.0))
    slope = math.exp(-0.5 * z * z) / (math.sqrt(2.0 * math.pi) * chance)
    return math.log(chance), slope, slope * (slope + z)


@inlined
def logit_row(predictor: float, response: float) -> tuple[float, float, float]:
    return _logit_given(exp_of_negative(abs(predictor)), predictor, response)


@inlined
def _logit_given(tail: float, predictor: float, response: float) -> tuple[float, float, float]:
    small = tail / (1.0 + tail)
    side = 1.0 if predictor >= 0 else 0.0
    miss = response - side
    return miss * predictor - log1p_of_small(tail), miss + (2.0 * side - 1.0) * small, small * (1.0 - small)


@compiled
def row_likelihood(family: int, predictor: float, response: float) -> tuple[float, float, float]:
    """A row's log-likelihood, and its slope and negative curvature in the linear predictor.

    Counts and amounts are measured from the saturated model, so the value is minus half the deviance.
    """
    if family == LOGIT:
        return logit_row(predictor, response)
    if family == IDENTITY:
        return -0.5 * (response - predictor) ** 2, response - predictor, 1.0
    if family == PROBIT:
        up, down, miss = _log_normal_cdf(predictor), _log_normal_cdf(-predictor), 1.0 - response
        return response * up[0] + miss * down[0], response * up[1] - miss * down[1], response * up[2] + miss * down[2]
    exponent = math.log(response) - predictor if family == GAMMA else predictor
    rate = math.exp(min(exponent, _LARGEST_EXPONENT))
    if family == GAMMA:
        return exponent + 1.0 - rate - max(exponent - _LARGEST_EXPONENT, 0.0) * rate, rate - 1.0, rate
    if family == POISSON:
        saturated = response * (math.log(response) - 1.0) if response > 0 else 0.0
        value = response * predictor - rate - saturated
        return value - max(exponent - _LARGEST_EXPONENT, 0.0) * rate, response - rate, rate
    if rate < 1e-8:
        value, slope, curvature = predictor - 0.5 * rate, 1.0 - 0.5 * rate, 0.5 * rate
    else:
        chance = -math.expm1(-rate)
        slope = rate * math.exp(-rate) / chance
        value, curvature = math.log(chance), slope * (rate / chance - 1.0)
    miss = (1.0 - response) * rate
    return response * value - miss, response * slope - miss, response * curvature + miss


@vectorised
def write_derivatives(family: int, predictor: Floats, response: Floats, result: Floats) -> None:
    """`row_likelihood` of each row, as three rows: value, score and curvature."""
    value, score, curvature = result[0], result[1], result[2]
    if family == LOGIT:
        # On its own, so that the compiler can vectorise the commonest case. Two short loops overlap better than one.
        for row in range(len(predictor)):
            curvature[row] = exp_of_negative(abs(predictor[row]))
        for row in range(len(predictor)):
            value[row], score[row], curvature[row] = _logit_given(curvature[row], predictor[row], response[row])
    else:
        for row in range(len(predictor)):
            value[row], score[row], curvature[row] = row_likelihood(family, predictor[row], response[row])


@vectorised
def write_expected_weights(family: int, predictor: Floats, result: Floats) -> None:
    """The Fisher information of each row about its linear predictor: the GLM weight."""
    if family == LOGIT:
        for row in range(len(predictor)):
            result[row] = logit_row(predictor[row], 0.0)[2]
        return
    for row in range(len(predictor)):
        if family in CANONICAL:
            result[row] = row_likelihood(family, predictor[row], 0.0)[2]
        elif family == GAMMA:
            result[row] = 1.0
        else:
            # For a 0/1 response, μ'²/(μ(1 − μ)) is minus the product of the two outcomes' scores.
            hit, miss = row_likelihood(family, predictor[row], 1.0), row_likelihood(family, predictor[row], 0.0)
            result[row] = -hit[1] * miss[1]


def derivatives(family: int, predictor: Floats, response: Floats) -> Floats:
    write_derivatives(family, predictor, response, result := np.empty((3, len(predictor))))
    return result


def expected_weights(family: int, predictor: Floats) -> Floats:
    write_expected_weights(family, predictor, result := np.empty(len(predictor)))
    return result


@vectorised
def _write_chances(predictor: Floats, result: Floats) -> None:
    for row in range(len(predictor)):
        tail = exp_of_negative(abs(predictor[row]))
        result[row] = (1.0 if predictor[row] >= 0 else tail) / (1.0 + tail)


def mean_response(family: int, predictor: Floats) -> Floats:
    """The inverse link."""
    if family == IDENTITY:
        return predictor
    if family == LOGIT:
        _write_chances(predictor.ravel(), chances := np.empty(predictor.size))
        return chances.reshape(predictor.shape)
    if family == PROBIT:
        return np.asarray(ndtr(predictor))
    rate = np.exp(np.minimum(predictor, _LARGEST_EXPONENT))
    return np.asarray(-np.expm1(-rate) if family == CLOGLOG else rate)


def largest_curvature(family: int, predictor: Floats, reach: Floats | float, response: Floats) -> Floats:
    """The most that each row's log-likelihood bends within `reach` of its predictor."""
    low, high = predictor - reach, predictor + reach
    if family in BINOMIAL:
        return expected_weights(family, np.clip(0.0, low, high))
    return np.asarray(derivatives(family, low if family == GAMMA else high, response)[2])


def variance_function(family: int, mean: Floats) -> Floats:
    """The response's variance at dispersion 1."""
    if family in BINOMIAL:
        return np.asarray(mean * (1 - mean))
    return np.asarray(mean ** {IDENTITY: 0, POISSON: 1, GAMMA: 2}[family])


def starting_intercept(family: int, mean: float, size: float, offset: Floats) -> float:
    """About the intercept-only estimate, and finite even when one outcome alone has been seen."""
    shrunk = mean if family == GAMMA else (mean * size + 0.5) / (size + 1.0)
    if family in (LOGIT, PROBIT):
        return float((logit if family == LOGIT else ndtri)(shrunk) - (offset.mean() if len(offset) else 0.0))
    rate = -math.log1p(-shrunk) if family == CLOGLOG else shrunk
    return math.log(rate) - (math.log(np.exp(offset).mean()) if len(offset) else 0.0)
