"""The two simulation studies of Ghosh, Tan and Luo: RMSE of the coefficients and of the predictions.

The paper has 100 replicates; the number here is the first argument. Every method sees the same data.
"""

import sys

import common  # noqa: F401
import numpy as np
from studies import ONLINE_BMA_LARGE, ONLINE_BMA_SMALL, as_table, logistic_rows

from streambma import OnlineBMA

# The coefficients, the predictors' sd, the rows in a batch, and the batches reported.
STUDIES = {"p = 10": (ONLINE_BMA_SMALL, 3, 100, (10, 50, 100)), "p = 50": (ONLINE_BMA_LARGE, 3**0.5, 200, (10, 30, 50))}
METHODS = {
    "offline": {"method": "offline"},
    "adaptive": {"method": "adaptive"},
    "online2": {"method": "online2"},
    "online1": {"method": "online1"},
    "full model": {"method": "offline", "prior": "flat"},
}


def replicate(truth, sd, rows, reported, random):
    """For each method and batch: coefficient RMSE, prediction RMSE, and RMS distance from offline's coefficients."""
    table, test = (
        as_table(*logistic_rows(truth, rows * reported[-1], sd, random)),
        logistic_rows(truth, 10_000, sd, random),
    )
    coefficients, errors = [], []
    for settings in METHODS.values():
        model = OnlineBMA("y ~ .", "binomial", mc3_steps=10_000, **settings)
        for start, stop in zip((0, *reported), reported, strict=False):
            model.update(table[start * rows : stop * rows], batch_size=rows)
            coefficients.append([row.mean for row in model.posterior().coefficients])
            errors.append(model.predict(as_table(*test)) - test[1])
    coefficients, errors = (np.reshape(part, (len(METHODS), len(reported), -1)) for part in (coefficients, errors))
    return [np.sqrt(np.mean(gap**2, axis=2)) for gap in (coefficients - truth, errors, coefficients - coefficients[0])]


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 100
    for name, study in STUDIES.items():
        means = np.mean([replicate(*study, np.random.default_rng(seed)) for seed in range(replicates)], axis=0)
        print(f"{name}, {replicates} replicates, batches {study[3]}: coefficients | predictions | from offline")
        for method, row in zip(METHODS, means.transpose(1, 0, 2), strict=True):
            print(f"{method:<11}", " | ".join(" ".join(f"{figure:.5f}" for figure in part) for part in row), flush=True)
