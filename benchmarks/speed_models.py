"""The negative binomial and ordinal families beside R; the slowest window of a wide model; and the first `fit`.

Arguments: any of families, wide and first; all by default.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np
from studies import as_table, logistic_rows

from streambma import OnlineBMA
from support.data import CRASH_FILE, ROOT
from support.oracle import as_r_lists, simulate

RELEASE = "0a30fec"
SLOPES = (0.4, 0, -0.3, 0, 0.2, 0, 0.1, 0, 0.05, 0, 0.02)
FITS = {"negative-binomial": "MASS::glm.nb(y ~ ., rows)", "ordinal": "MASS::polr(factor(y) ~ ., rows, Hess = TRUE)"}
IN_R = """data <- read.csv("{file}")
seconds <- system.time(for (n in seq(500, nrow(data), 500)) {{ rows <- data[1:n, ]; fit <- {fit} }})[["elapsed"]]
cat(seconds, coef(fit))"""


def families(folder):
    for family, fit in FITS.items():
        (frame := simulate(family, 20_000, slopes=SLOPES)).to_csv(folder / "rows.csv", index=False)

        def ours(frame=frame, family=family):
            model = OnlineBMA("y ~ .", family)
            for start in range(0, len(frame), 500):
                model.update(frame[start : start + 500]).posterior()
            return model

        ours()
        ((seconds, model),) = common.medians(ours, turn=0)
        printed = subprocess.check_output(["Rscript", "-e", IN_R.format(file=folder / "rows.csv", fit=fit)], text=True)
        theirs, *estimate = map(float, printed.split())
        mean, sd = as_r_lists(model.with_settings(prior="flat").posterior())[:, :13]
        assert np.max(np.abs(mean - estimate[-13:]) / sd) < 0.1
        common.verdict(f"{family} beside R", f"{seconds:.2f} and {theirs:.1f} s", theirs / seconds, 5, 30)


def wide(_folder):
    """30 windows, which take it from fewer rows than columns to beyond its first thinning."""
    truth, random, seconds = np.r_[0, [0.3] * 20, [0.0] * 980], np.random.default_rng(0), []
    model = OnlineBMA("y ~ .", "binomial")
    OnlineBMA("y ~ .", "binomial", keep_rows=200).update(
        as_table(*logistic_rows(truth[:21], 500, 1, random))
    ).posterior()
    for _ in range(30):
        table, started = as_table(*logistic_rows(truth, 500, 1, random)), time.perf_counter()
        posterior = model.update(table).posterior()
        seconds.append(time.perf_counter() - started)
    assert {f"x{at}" for at in range(20)} <= {*posterior.median_model}
    peak, slowest, median = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000, max(seconds), np.median(seconds)
    detail = f"{slowest:.1f} s at window {np.argmax(seconds) + 1}, {median:.1f} s, {peak:,.0f} MB"
    common.verdict("p = 1,000: the slowest and the median window", detail, slowest / median, 4, 2, at_most=True)
    print(np.round(seconds, 1))


def first(folder):
    subprocess.run(f"git -C {ROOT} archive {RELEASE} pipeline schemas | tar -x -C {folder}", shell=True, check=True)
    arguments = "fit", CRASH_FILE, "--family", "binomial", "--formula", "dead ~ dvcat + seatbelt + sex"

    def cold(tree):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(tree / "pipeline")}
            subprocess.run(
                [sys.executable, "-m", "streambma", *arguments], env=environment, capture_output=True, check=True
            )

    (ours, _), (theirs, _) = common.medians(lambda: cold(ROOT), lambda: cold(folder), repeats=2, turn=0)
    common.verdict(
        "the first fit beside the release's", f"{ours:.0f} and {theirs:.0f} s", ours / theirs, 0.5, 0.25, at_most=True
    )


if __name__ == "__main__":
    jobs = {"wide": wide, "families": families, "first": first}
    with tempfile.TemporaryDirectory() as folder:
        for job in sys.argv[1:] or jobs:
            jobs[job](Path(folder))
