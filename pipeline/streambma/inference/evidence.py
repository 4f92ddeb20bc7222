"""A model's log marginal likelihood, up to a constant, from how well it fits."""

import math
from typing import NamedTuple

from streambma.inference.compiled import compiled

KNOWN_DISPERSION_BIC, GAUSSIAN_BIC = range(2)

# Cross-products cannot resolve a residual sum of squares below this share of the total.
PERFECT_FIT = 1e-13


class Evidence(NamedTuple):
    """The fit is a `gain`, bᵀA⁻¹b over the model's slopes.

    For a Gaussian response that is the explained sum of squares, out of `total`. For any other it
    is twice the log-likelihood gained on the intercept alone. `rows` is the effective sample size.
    """

    kind: int
    rows: float
    total: float = 0.0


@compiled
def log_evidence(evidence: Evidence, gain: float, slopes: int) -> float:
    penalty = 0.5 * slopes * math.log(max(evidence.rows, 1.0))
    if evidence.kind == KNOWN_DISPERSION_BIC:
        return 0.5 * gain - penalty
    unexplained = max(1.0 - gain / evidence.total, PERFECT_FIT) if evidence.total > 0 else 1.0
    return -0.5 * evidence.rows * math.log(unexplained) - penalty
