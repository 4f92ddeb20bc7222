"""The error that `adaptive` reports beside the one that it makes, on simulated feeds that drift.

The first table has 40,000 rows for each of 20 seeds. The second follows one feed to 10 million rows.
"""

import common  # noqa: F401
import numpy as np

from streambma import OnlineBMA
from support.ordered import actual_and_reported, drifting, slope_error


def calibration():
    print("family, drift, keep_rows: the mean of the largest error, of the reported one, and the share within that")
    for family in ("binomial", "poisson", "gamma"):
        for drift in (0.0, 1.0, 3.0):
            for keep_rows in (1000, 10_000):
                actual, reported = actual_and_reported(family, drift, 40_000, keep_rows, range(20))
                covered = np.mean(actual <= reported)
                print(
                    f"{family}, {drift}, {keep_rows}: {actual.mean():.4f}, {reported.mean():.4f}, {covered:.2f}",
                    flush=True,
                )


def growth():
    print("drift over each million rows, rows: the largest error, and the reported one")
    for drift in (0.0, 0.3):
        frame = drifting("binomial", 10 * drift, 10_000_000, 0)
        model, done = OnlineBMA("y ~ .", "binomial", prior="flat"), 0
        for rows in (100_000, 1_000_000, 3_000_000, 10_000_000):
            posterior, done = model.update(frame[done:rows], batch_size=500).posterior(), rows
            error, reported = (
                slope_error(posterior, frame[:rows], "binomial"),
                posterior.diagnostics["approximation_error"],
            )
            print(f"{drift}, {rows:,}: {error:.3f}, {reported:.3f}", flush=True)


if __name__ == "__main__":
    calibration()
    growth()
