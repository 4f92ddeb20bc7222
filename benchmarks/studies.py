"""The simulated streams of the two online BMA papers."""

import numpy as np
import pyarrow as pa
from scipy.special import expit

CHANGING_SELECTION = np.r_[[0.1] * 21, [0.0] * 60]
ONLINE_BMA_SMALL = np.r_[[0.2] * 5, [0.0] * 6]
ONLINE_BMA_LARGE = np.r_[0.1, [0.2] * 15, [0.0] * 35]


def logistic_rows(coefficients, rows, sd, random):
    """Independent normal predictors, and a 0/1 response. The intercept comes first in `coefficients`."""
    design = random.normal(0, sd, (rows, len(coefficients) - 1))
    return design, random.binomial(1, expit(coefficients[0] + design @ coefficients[1:])).astype(np.float64)


def as_table(design, response):
    return pa.table(
        {f"x{index}": column for index, column in enumerate(np.ascontiguousarray(design.T))} | {"y": response}
    )
