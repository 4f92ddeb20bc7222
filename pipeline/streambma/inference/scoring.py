"""A model's log posterior weight, up to a constant: its evidence plus its prior."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import Basis
from streambma.inference.compiled import compiled

KNOWN_DISPERSION_BIC, GAUSSIAN_BIC = range(2)

# Cross-products cannot resolve a residual sum of squares below this share of the total.
PERFECT_FIT = 1e-13


class Evidence(NamedTuple):
    """How a model's fit becomes its log marginal likelihood.

    The fit is a `gain`, bᵀA⁻¹b over the model's slopes: the explained sum of squares out of `total`
    for a Gaussian response, and otherwise twice the log-likelihood gained on the intercept alone.
    """

    kind: int
    rows: float
    total: float = 0.0


class ModelSpace(NamedTuple):
    """The models and their prior. Term t owns slopes `starts[t]` to `starts[t + 1]`."""

    starts: Ints
    log_prior_by_size: Floats
    term_log_odds: Floats
    max_slopes: int


@dataclass(frozen=True)
class ModelPrior:
    """Uniform over models, or beta-binomial(a, b) over their number of terms."""

    beta_binomial: tuple[float, float] | None = None

    def space(self, basis: Basis, count: int) -> ModelSpace:
        terms = len(basis.terms)
        by_size = np.zeros(terms + 1)
        if self.beta_binomial:
            size = np.arange(terms + 1)
            by_size = betaln(self.beta_binomial[0] + size, self.beta_binomial[1] + terms - size)
        # Among more columns than rows some large model always fits perfectly, and BIC would pick it.
        max_slopes = (count - 1) // 2 if basis.underdetermined else len(basis.columns)
        return ModelSpace(basis.starts, by_size, np.zeros(terms), max_slopes)


@compiled
def log_evidence(evidence: Evidence, gain: float, slopes: int) -> float:
    penalty = 0.5 * slopes * math.log(evidence.rows)
    if evidence.kind == KNOWN_DISPERSION_BIC:
        return 0.5 * gain - penalty
    unexplained = max(1.0 - gain / evidence.total, PERFECT_FIT) if evidence.total > 0 else 1.0
    return -0.5 * evidence.rows * math.log(unexplained) - penalty


@compiled
def log_weight(space: ModelSpace, evidence: Evidence, model: Flags, gain: float) -> float:
    size, slopes, prior = 0, 0, 0.0
    for term in range(len(model)):
        if model[term]:
            size += 1
            slopes += space.starts[term + 1] - space.starts[term]
            prior += space.term_log_odds[term]
    if slopes > space.max_slopes:
        return -math.inf
    return float(log_evidence(evidence, gain, slopes) + prior + space.log_prior_by_size[size])


@compiled
def log_weights(space: ModelSpace, evidence: Evidence, models: Flags, gains: Floats) -> Floats:
    result = np.empty(len(models))
    for index in range(len(models)):
        result[index] = log_weight(space, evidence, models[index], gains[index])
    return result
