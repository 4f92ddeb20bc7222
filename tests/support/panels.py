"""Simulated panels, and their maximum likelihood estimates by brute force."""

from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_hess3

from streambma.data import coding

RWM_FORMULA = "docvis ~ age + female + outwork + hhninc + (1 | id)"


def panel(groups, family="gaussian", *, rows=4, sd=0.8, slope_sd=0.0, seed=0):
    """About so many `rows` a group, sorted by group. `x` varies within a group, and `b` only between them."""
    random = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), random.integers(1, 2 * rows, groups))
    x, b = random.normal(size=len(group)), random.integers(2, size=groups)[group]
    level, slope = random.normal(size=(2, groups))[:, group]
    predictor = 0.3 + 0.4 * x - 0.5 * b + sd * level + slope_sd * (0.6 * level + 0.8 * slope) * x
    draw = {
        "gaussian": lambda: random.normal(predictor, 0.5),
        "binomial": lambda: random.binomial(1, special.expit(predictor)),
        "poisson": lambda: random.poisson(np.exp(predictor)),
        "negative-binomial": lambda: random.negative_binomial(2, 2 / (2 + np.exp(predictor))),
    }
    return pd.DataFrame({"y": draw[family](), "x": x, "b": b, "g": group, "truth": predictor})


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


def dense_up_to(groups):
    """Within this, so many groups have a column each, and their effects are sampled as particles."""
    return patch.object(coding, "MAX_DENSE_GROUPS", groups)


def brute_force(frame, log_density, start, order, step):
    """Estimates and standard errors, with each group's standard normal effects integrated over an even grid.

    `log_density` takes the parameters and the grid's points, and gives a value for each row and point.
    """
    grid = np.array(list(product(np.arange(-4.8, 4.81, step), repeat=order))).T
    starts = np.flatnonzero(np.diff(frame["g"], prepend=-1))

    def loss(parameters):
        heights = np.add.reduceat(log_density(parameters, grid), starts) - np.sum(grid**2, axis=0) / 2
        return -special.logsumexp(heights, axis=1).sum()

    best = optimize.minimize(lambda at: loss(at) / len(frame), start, method="SLSQP", options={"ftol": 1e-7}).x
    return best, np.sqrt(np.diag(np.linalg.inv(approx_hess3(best, loss, 0.005))))
