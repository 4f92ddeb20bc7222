"""Simulated effects of each shape, and a network with one bad site."""

import numpy as np
import pandas as pd
from scipy.special import expit

from support.oracle import draw_response

SHAPES = {"no_effect": lambda x: 0 * x, "line": lambda x: 0.25 * x, "curve": lambda x: 0.25 * x**2}


def shaped(shape, family, seed, rows=5000):
    random = np.random.default_rng(seed)
    x, z = random.normal(size=(2, rows))
    return pd.DataFrame({"x": x, "z": z, "y": draw_response(family, SHAPES[shape](x) + 0.5 * z - 0.5, random)})


def sites(seed, bad="s007"):
    """199 sites, one of which has 1,250 of 20,000 rows and an odds ratio of 7."""
    random = np.random.default_rng(seed)
    site = random.choice([name for name in map("s{:03}".format, range(199)) if name != bad], 20_000)
    site[random.choice(20_000, 1250, replace=False)], x = bad, random.normal(size=20_000)
    return pd.DataFrame(
        {"site": site, "x": x, "y": random.binomial(1, expit(-3.5 + 0.5 * x + np.log(7) * (site == bad)))}
    )
