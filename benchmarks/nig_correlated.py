"""Qian (2018), section 5.1: 100 predictors correlated 0.99, in 100 million rows made on the fly.

One pass saves two states; every prior is then applied to those. Given a folder that holds them
already, the pass is skipped.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pyarrow as pa

from streambma import OnlineBMA

SLOPES = np.append(np.arange(10, 0, -1) / 10, np.zeros(90))
NAMES = [f"x{number}" for number in range(1, 101)]
CORRELATION, NOISE, BATCH = 0.99, 10.0, 10_000
# The paper reports standard errors near 0.1. Its design gives those at a million rows, and 0.01 at 100 million.
EARLY_ROWS = 1_000_000
PRIORS = {
    "SSVS": {"prior": "ssvs"},
    "MC3": {"prior": "g", "g": "bic"},
    "RJ": {"prior": "g", "sampler": "reversible-jump"},
}
# Predictor: SSVS, MC3, reversible jump.
TABLE_1 = dict.fromkeys(range(1, 7), (1.0, 1.0, 1.0)) | {
    7: (0.9757, 1.0, 0.9992),
    8: (0.9629, 0.9940, 0.9810),
    9: (0.0014, 0.3110, 0.0183),
    10: (0.0026, 0.3671, 0.0174),
    91: (0.0013, 0.1771, 0.0139),
    92: (0.0015, 0.2132, 0.0070),
    93: (0.0032, 0.3365, 0.0171),
    94: (0.0008, 0.1938, 0.0043),
    95: (0.0012, 0.2253, 0.0047),
    96: (0.0010, 0.1738, 0.0069),
    97: (0.0011, 0.2046, 0.0140),
    98: (0.0010, 0.2054, 0.0153),
    99: (0.0010, 0.2097, 0.0050),
    100: (0.0008, 0.2015, 0.0168),
}


def usage():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return f"{time.process_time():.0f} s of CPU so far, peak memory {peak:.0f} MB"


def scan(states):
    random = np.random.Generator(np.random.SFC64(0))
    model = OnlineBMA("y ~ .", prior="flat")
    for rows in range(BATCH, max(states) + 1, BATCH):
        design = random.standard_normal((len(SLOPES), BATCH))
        design *= np.sqrt(1 - CORRELATION)
        design += np.sqrt(CORRELATION) * random.standard_normal(BATCH)
        response = SLOPES @ design + NOISE * random.standard_normal(BATCH)
        model.update(pa.record_batch([*design, response], [*NAMES, "y"]))
        if rows in states:
            model.save(states[rows])
            print(f"{rows:,} rows: {usage()}", flush=True)


def compare(state):
    model = OnlineBMA.load(state)
    flat = model.posterior()
    fits = {name: model.with_settings(**settings).posterior() for name, settings in PRIORS.items()}
    print(f"\n{flat.n:,} rows; least squares' standard error {flat.coefficients[1].sd:.3f}")
    print("predictor       t" + "".join(f"{name:>8} (Table 1)" for name in fits))
    for number, printed in TABLE_1.items():
        ours = [fit.coefficients[number].pip for fit in fits.values()]
        slope = flat.coefficients[number]
        print(
            f"{number:9}{slope.mean / slope.sd:8.1f}"
            + "".join(f"{a:8.4f}  ({b:.4f})" for a, b in zip(ours, printed, strict=True))
        )
    for name, fit in {"flat": flat, "lasso": model.with_settings(prior="lasso").posterior(), **fits}.items():
        error = np.array([row.mean for row in fit.coefficients[1:]]) - SLOPES
        mixing = "".join(f", {key} {fit.diagnostics[key]:.4g}" for key in ("ess", "r_hat") if key in fit.diagnostics)
        null = f", largest null probability {max(row.pip for row in fit.coefficients[11:]):.4f}" * (name in fits)
        print(f"{name}: slopes' RMSE {np.sqrt(np.mean(error**2)):.4f}{null}{mixing}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--keep", type=Path, help="a folder for the states")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sizes = sorted({min(EARLY_ROWS, arguments.rows) // BATCH * BATCH, arguments.rows // BATCH * BATCH})
        states = {rows: Path(arguments.keep or scratch, f"{rows}.state") for rows in sizes}
        if not all(state.exists() for state in states.values()):
            scan(states)
        for state in states.values():
            compare(state)
    print(usage())
