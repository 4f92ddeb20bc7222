"""The jobs of against_release.py that need no broker. They use the public API alone, so that any release can run them.

Reads a job's name from each line of standard input, runs it, and prints its CPU seconds.
"""

import sys
import time
from functools import cache

import numpy as np
import pandas as pd
from studies import CHANGING_SELECTION, ONLINE_BMA_SMALL, as_table, logistic_rows

from streambma import OnlineBMA


@cache
def batches(coefficients, rows, size, sd=1):
    return as_table(*logistic_rows(np.array(coefficients), rows, sd, np.random.default_rng(0))).to_batches(size)


@cache
def gaussian(rows):
    design = np.random.default_rng(0).normal(size=(rows, 100))
    return as_table(design[:, 1:], design[:, 0] + design[:, 1:21] @ np.linspace(0.005, 0.1, 20))


@cache
def graded():
    """Counts from 0 to 3, which serve as grades too."""
    design = (random := np.random.default_rng(0)).normal(size=(10_000, 12))
    frame = pd.DataFrame(design).add_prefix("x").assign(y=random.poisson(np.exp(0.3 * design[:, 0])).clip(0, 3))
    return [frame[start : start + 500] for start in range(0, len(frame), 500)]


def stream(parts, family="binomial", **settings):
    model = OnlineBMA("y ~ .", family, **settings)
    for part in parts:
        model.update(part).posterior()


JOBS = {
    "changing": lambda: stream(batches(tuple(CHANGING_SELECTION), 15_000, 300), method="changing", mc3_steps=10_910),
    "adaptive": lambda: stream(batches(tuple(CHANGING_SELECTION), 15_000, 300), mc3_steps=10_910),
    "online2": lambda: stream(batches(tuple(ONLINE_BMA_SMALL), 10_000, 100, 3), method="online2"),
    "negative binomial": lambda: stream(graded(), "negative-binomial"),
    "ordinal": lambda: stream(graded(), "ordinal"),
    "g-prior": lambda: stream([gaussian(100_000)], "gaussian", prior="g", mc3_steps=100_000),
    "Gaussian summary": lambda: OnlineBMA("y ~ .").update(gaussian(500_000)),
    "Gaussian windows of 500": lambda: OnlineBMA("y ~ .").update(gaussian(100_000), batch_size=500),
    "300 columns": lambda: stream(batches((0.0, *[0.3] * 20, *[0.0] * 280), 4000, 500)),
}

if __name__ == "__main__":
    for line in sys.stdin:
        started = time.process_time()
        JOBS[line.strip()]()
        print(time.process_time() - started, flush=True)
