"""Yes or no, or the successes in some trials."""

import math

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.families.base import Family, Link, Support
from streambma.families.kernel import EXPECTED, LARGEST_EXPONENT
from streambma.numerics.compiled import inlined
from streambma.numerics.elementary import exp, log_normal_cdf, logistic_likelihood
from streambma.numerics.quantiles import Mixture, tails

_Derivatives = tuple[float, float, float]


def _logit(predictor: Floats, response: Floats, own: Floats, out: Floats, wanted: int) -> None:
    value, score, curvature = out[0], out[1], out[2]
    # Two short loops overlap better than one.
    for row in range(len(predictor)):
        curvature[row] = exp(-abs(predictor[row]))
    for row in range(len(predictor)):
        value[row], score[row], curvature[row] = logistic_likelihood(curvature[row], predictor[row], response[row])


def _probit(predictor: Floats, response: Floats, own: Floats, out: Floats, wanted: int) -> None:
    for row in range(len(predictor)):
        hit, miss = log_normal_cdf(predictor[row]), log_normal_cdf(-predictor[row])
        out[0, row], out[1, row], out[2, row] = _mixed(hit, (miss[0], -miss[1], miss[2]), response[row], wanted)


def _cloglog(predictor: Floats, response: Floats, own: Floats, out: Floats, wanted: int) -> None:
    for row in range(len(predictor)):
        rate = math.exp(min(predictor[row], LARGEST_EXPONENT))
        hit = predictor[row] - 0.5 * rate, 1.0 - 0.5 * rate, 0.5 * rate
        if rate >= 1e-8:
            chance = -math.expm1(-rate)
            slope = rate * math.exp(-rate) / chance
            hit = math.log(chance), slope, slope * (rate / chance - 1.0)
        out[0, row], out[1, row], out[2, row] = _mixed(hit, (-rate, -rate, rate), response[row], wanted)


@inlined
def _mixed(hit: _Derivatives, miss: _Derivatives, share: float, wanted: int) -> _Derivatives:
    """A row's log-likelihood, score and curvature, from those of a success (`hit`) and of a failure (`miss`).

    `share` is the proportion of successes. The expected curvature, μ'²/μ(1 − μ), is minus the product of the two
    scores.
    """
    curvature = -hit[1] * miss[1] if wanted == EXPECTED else share * hit[2] + (1 - share) * miss[2]
    return share * hit[0] + (1 - share) * miss[0], share * hit[1] + (1 - share) * miss[1], curvature


class Binomial(Family):
    links = {
        "logit": Link(_logit, "odds ratio", canonical=True),
        "probit": Link(_probit, None),
        "cloglog": Link(_cloglog, "hazard ratio"),
    }
    support = Support("0 or 1", lambda y: (y == 0) | (y == 1))
    binary = fixed_variance = True

    def most_curved_at(self) -> float:
        return 0.0

    def mean(self, predictor: Floats) -> Floats:
        if self.link == "cloglog":
            return np.asarray(-np.expm1(-super().mean(predictor)))
        return 1 / (1 + super().mean(-predictor)) if self.link == "logit" else np.asarray(special.ndtr(predictor))

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def intercept_for(self, mean: float, offset: Floats) -> float:
        if self.link == "cloglog":
            return super().intercept_for(-math.log1p(-mean), offset)
        link = special.logit if self.link == "logit" else special.ndtri
        return float(link(mean) - (offset.mean() if len(offset) else 0.0))

    def log_density(self, response: Floats, mean: Floats, mixture: Mixture) -> Floats:
        return response * np.log(np.maximum(mean, 1e-300)) + (1 - response) * np.log1p(-np.minimum(mean, 1 - 1e-16))

    def predictive_bounds(self, mixture: Mixture, level: float) -> list[Floats]:
        """The bounds for the outcome of a single trial, each 0 or 1."""
        weight, means = self.likely_means(mixture)
        return [np.where(1 - weight @ means < share, 1.0, 0.0) for share in tails(level)]

    def scores(self, mixture: Mixture, response: Floats, weight: Floats) -> dict[str, float]:
        """The log score and Brier score per trial, and the area under the ROC curve."""
        chance = mixture.weight @ self.mean(mixture.location)
        scores = {
            "log_score": float(weight @ self.log_density(response, chance, mixture)),
            "brier": float(weight @ (response * (1 - chance) ** 2 + (1 - response) * chance**2)),
        }
        rank = np.unique(chance, return_inverse=True)[1]
        hits, misses = np.bincount(rank, weight * response), np.bincount(rank, weight * (1 - response))
        if pairs := hits.sum() * misses.sum():
            # A tie counts as half.
            scores["auc"] = float(hits @ (misses.cumsum() - misses / 2) / pairs)
        return scores
