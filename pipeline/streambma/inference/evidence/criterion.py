"""A model's log marginal likelihood, up to a constant, from how well it fits."""

import math
from typing import NamedTuple

from streambma.inference.evidence.hyper_g import log_integral
from streambma.numerics.compiled import inlined

KNOWN_DISPERSION_BIC, GAUSSIAN_BIC, FIXED_G, KNOWN_VARIANCE_G, HYPER_G = range(5)

# Cross-products cannot resolve a residual sum of squares below this share of the total.
PERFECT_FIT = 1e-13


class Criterion(NamedTuple):
    """How to turn a model's fit into its evidence. The fit is measured by its gain, bᵀA⁻¹b over the model's slopes.

    For a Gaussian response that is the explained sum of squares, out of `total`. For any other it
    is twice the log-likelihood gained on the intercept alone. `rows` is the effective sample size.

    A g-prior has a `parameter`: g, or hyper-g's a. It measures a model against a base that all
    models hold, with `base_slopes` under a flat prior; `rows` is then the base's residual degrees
    of freedom and `total` its residual sum of squares.
    """

    kind: int
    rows: float
    total: float = 0.0
    parameter: float = 0.0
    base_gain: float = 0.0
    base_slopes: int = 0
    known_variance: float = 0.0


@inlined
def log_evidence(evidence: Criterion, gain: float, slopes: int) -> float:
    gain, slopes = gain - evidence.base_gain, slopes - evidence.base_slopes
    penalty = 0.5 * slopes * math.log(max(evidence.rows, 1.0))
    if evidence.kind == KNOWN_DISPERSION_BIC:
        return 0.5 * gain - penalty
    unexplained = max(1.0 - gain / evidence.total, PERFECT_FIT) if evidence.total > 0 else 1.0
    if evidence.kind == GAUSSIAN_BIC:
        return -0.5 * evidence.rows * math.log(unexplained) - penalty
    if slopes <= 0:
        return 0.0
    if evidence.kind == HYPER_G:
        a = evidence.parameter
        return math.log(a / 2 - 1) + log_integral(evidence.rows / 2, (slopes + a) / 2, unexplained)
    g = evidence.parameter
    if evidence.kind == FIXED_G:
        fit = -evidence.rows * math.log((1 + g * unexplained) / (1 + g))
    else:
        fit = g / (1 + g) * gain / evidence.known_variance if evidence.total > 0 else 0.0
    return 0.5 * (fit - slopes * math.log1p(g))
