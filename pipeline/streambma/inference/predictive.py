"""From the posterior of rows' linear predictors to their means, intervals and predictive scores."""

import math

import numpy as np
from scipy import special

from streambma.arrays import Floats, Ints
from streambma.inference.families import BINOMIAL, GAMMA, IDENTITY, mean_response
from streambma.inference.fit import Mixture
from streambma.inference.window import Window
from streambma.numerics.compiled import compiled
from streambma.numerics.quantiles import mixture_interval, point_interval

_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(15)
# No row's log density counts below this, so that one impossible row leaves the score finite.
_LOG_FLOOR = -700.0


def expected_response(family: int, mixture: Mixture) -> Floats:
    return np.asarray(mixture.weight @ mean_response(family, mixture.location))


def credible_interval(family: int, mixture: Mixture, level: float) -> tuple[Floats, Floats]:
    """Bounds on each row's mean response."""
    if mixture.variance is None:
        lower, upper = point_interval(mixture.weight, mixture.location, level)
    else:
        lower, upper = mixture_interval(mixture.weight, mixture.location, mixture.variance, mixture.freedom, level)
    return mean_response(family, lower), mean_response(family, upper)


def predictive_interval(family: int, mixture: Mixture, level: float) -> tuple[Floats, Floats]:
    """Bounds on a new response for each row: of one trial, if binomial."""
    tail = (1 - level) / 2
    variance = np.zeros_like(mixture.location) if mixture.variance is None else mixture.variance
    if family == IDENTITY:
        total = variance + mixture.dispersion[:, None]
        return mixture_interval(mixture.weight, mixture.location, total, mixture.freedom, level)
    # Beside the response's own noise, the predictor's posterior is as good as normal.
    centre = mixture.weight @ mixture.location
    spread = np.sqrt(mixture.weight @ (variance + (mixture.location - centre) ** 2))
    means, weight = mean_response(family, centre + np.outer(_NODES, spread)), _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
    if family in BINOMIAL:
        miss = 1 - weight @ means
        return (miss < tail) * 1.0, (miss < 1 - tail) * 1.0
    dispersion = float(mixture.weight @ mixture.dispersion)
    lower, upper = (
        _quantile(family, np.maximum(means, 1e-100), weight, dispersion, share) for share in (tail, 1 - tail)
    )
    return lower, upper


def scores(family: int, mixture: Mixture, rows: Window) -> dict[str, float]:
    """Mean log predictive density, and Brier score and AUC or else RMSE. Binomial scores are per trial."""
    means, response = mean_response(family, mixture.location), rows.response
    predicted, weight = mixture.weight @ means, rows.weight / rows.weight.sum()
    if family not in BINOMIAL:
        density = _log_density(family, means, mixture, response)
        log_score = np.maximum(special.logsumexp(density, axis=0, b=mixture.weight[:, None]), _LOG_FLOOR)
        error = np.clip(predicted - response, -1e100, 1e100)
        return {"log_score": float(weight @ log_score), "rmse": float(np.sqrt(weight @ error**2))}
    log_score, brier, auc = _binomial_scores(predicted, np.ascontiguousarray(response), weight, predicted.argsort())
    return {"log_score": log_score, "brier": brier} | ({} if math.isnan(auc) else {"auc": auc})


@compiled
def _binomial_scores(predicted: Floats, response: Floats, weight: Floats, order: Ints) -> tuple[float, float, float]:
    """The AUC counts a tie as half, and is NaN unless both outcomes occur. `order` sorts the predictions."""
    log_score = brier = pairs = hits = misses = tied_hits = tied_misses = 0.0
    for place, row in enumerate(order):
        chance, hit, miss = predicted[row], weight[row] * response[row], weight[row] * (1 - response[row])
        if hit:
            log_score += hit * math.log(max(chance, 1e-300))
        if miss:
            log_score += miss * math.log1p(-min(chance, 1 - 1e-16))
        brier += hit * (1 - chance) ** 2 + miss * chance**2
        tied_hits, tied_misses = tied_hits + hit, tied_misses + miss
        if place + 1 == len(order) or predicted[order[place + 1]] > chance:
            pairs += tied_hits * (misses + tied_misses / 2)
            hits, misses, tied_hits, tied_misses = hits + tied_hits, misses + tied_misses, 0.0, 0.0
    return log_score, brier, pairs / (hits * misses) if hits and misses else math.nan


def _log_density(family: int, means: Floats, mixture: Mixture, response: Floats) -> Floats:
    dispersion = np.maximum(mixture.dispersion, 1e-100)[:, None]
    if family == IDENTITY:
        squared = (response - means) ** 2 / dispersion
        if mixture.freedom is None:
            return np.asarray(-(squared + np.log(2 * np.pi * dispersion)) / 2)
        freedom = mixture.freedom[:, None]
        scale = special.betaln(freedom / 2, 0.5) + np.log(freedom * dispersion) / 2
        return np.asarray(-(freedom + 1) / 2 * np.log1p(squared / freedom) - scale)
    means = np.maximum(means, 1e-100)
    if family == GAMMA:
        ratio, shape = response / means, 1 / dispersion
        return np.asarray(shape * (np.log(shape * ratio) - ratio) - special.gammaln(shape) - np.log(response))
    if dispersion.max() <= 1 + 1e-6:
        return np.asarray(response * np.log(means) - means - special.gammaln(response + 1))
    # A quasi-Poisson model has no density; the negative binomial with its variance stands in.
    size = means / (dispersion - 1)
    ways = -special.betaln(size, response + 1) - np.log(size + response)
    return np.asarray(ways - size * np.log(dispersion) + response * np.log1p(-1 / dispersion))


def _quantile(family: int, means: Floats, weight: Floats, dispersion: float, share: float) -> Floats:
    """By bisection: on the log scale for an amount, and on whole numbers for a count."""
    if family == GAMMA:
        unit = max(special.gammaincinv(1 / dispersion, share) * dispersion, 1e-100)
        low, high = np.log(unit * means[0]), np.log(unit * means[-1])
        for _ in range(24):
            middle = (low + high) / 2
            enough = weight @ special.gammainc(1 / dispersion, np.exp(middle) / (means * dispersion)) >= share
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.asarray(np.exp(high))
    top = np.minimum(means[-1], 1e14)
    low, high = np.full(len(top), -1.0), np.ceil(top + 10 * np.sqrt(dispersion * top) + 20 * dispersion)
    while np.any(high - low > 1):
        middle = np.ceil((low + high) / 2)
        if dispersion > 1 + 1e-6:
            below = special.betainc(means / (dispersion - 1), middle + 1, 1 / dispersion)
        else:
            below = special.pdtr(middle, means)
        enough = weight @ below >= share
        low, high = np.where(enough | (high - low <= 1), low, middle), np.where(enough, middle, high)
    return np.asarray(high)
