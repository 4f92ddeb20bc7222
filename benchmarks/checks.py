"""How often the checks speak, on models that are right and on models with one fault; and what they cost.

Usage: python benchmarks/checks.py false-alarms|power|orders|cost [RUNS]
"""

import sys
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from streambma import OnlineBMA, Pipeline
from streambma.monitor.checks import Checked
from support.data import CRASH_FORMULA, CRASH_LEVELS, dataset
from support.misfits import FAMILIES, FAULTS, TERMS, found, model_of, simulated


def kinds(family, frame, window):
    return found(model_of(family).update(frame, batch_size=window))


def false_alarms(runs):
    """Windows have 500 rows, or 2% of a million."""
    for rows, window, count in ((500, 500, runs), (20_000, 500, runs // 4), (1_000_000, 20_000, runs // 40)):
        alarms = [
            (family, *spoke)
            for family in FAMILIES
            for seed in range(1000, 1000 + count)
            if (spoke := kinds(family, simulated(family, rows, seed), window))
        ]
        print(f"{rows:,} rows: {len(alarms)} of {count * len(FAMILIES)} runs", dict(Counter(alarms)), flush=True)


def power(runs):
    for fault, families in FAULTS.items():
        hits = {
            family: sum(
                fault in kinds(family, simulated(family, 3000, seed, fault), 500) for seed in range(2000, 2000 + runs)
            )
            for family in families
        }
        print(f"{fault}: {sum(hits.values())} of {runs * len(families)}", hits, flush=True)


def orders(runs):
    """Right models and U shapes, in 2,000 rows that are sorted or come in small windows."""
    for column, window in (("x", 500), ("w", 500), ("g", 500), ("y", 500), (None, 50)):
        alarms, hits = [], 0
        for family in FAMILIES:
            for seed in range(3000, 3000 + runs):
                right, bent = (simulated(family, 2000, seed, fault) for fault in (None, "nonlinear"))
                if column:
                    right, bent = (frame.sort_values(column, kind="stable") for frame in (right, bent))
                alarms += [(family, *spoke)] if (spoke := kinds(family, right, window)) else []
                hits += "nonlinear" in kinds(family, bent, window)
        print(f"sorted by {column}, windows of {window}: {hits} of {runs * len(FAMILIES)} found;", alarms, flush=True)


def cost(runs):
    """The least CPU time of some runs with the checks, over the least of as many without them."""

    def seconds(job, checked):
        with ExitStack() as stack:
            if not checked:
                stack.enter_context(patch("streambma.summaries.checking.recorded", lambda _, __, summary, ___: summary))
                stack.enter_context(patch("streambma.monitor.describe.checked", lambda _: Checked([], [])))
            start = time.process_time()
            job()
            return time.process_time() - start

    crashes, rows = dataset("nassCDS").dropna(subset="yearVeh"), simulated("gaussian", 1_000_000, 0)
    crash_model = {"formula": CRASH_FORMULA, "family": "binomial", "levels": CRASH_LEVELS}
    plain_model = {"formula": f"y ~ {TERMS}", "levels": {"g": list("abc")}}

    def published(model, frame):
        return lambda: Pipeline({"model": model}).update(frame)

    def fitted(model, frame):
        return lambda: OnlineBMA(**model).update(frame, batch_size="auto").posterior()

    jobs = {
        "crashes, an update for every 500": published(crash_model, crashes),
        "Gaussian, 20,000 rows, an update for every 500": published(plain_model, rows[:20_000]),
        "Gaussian, 100,000 rows, an update for every 500": published(plain_model, rows[:100_000]),
        "crashes, growing windows and one posterior": fitted(crash_model, crashes),
        "Gaussian, a million rows, growing windows and one posterior": fitted(plain_model, rows),
    }
    for name, job in jobs.items():
        pairs = [(seconds(job, True), seconds(job, False)) for _ in range(runs)]
        with_checks, without = map(min, zip(*pairs, strict=True))
        print(f"{name}: {with_checks:.3f} s against {without:.3f} s, {with_checks / without - 1:.0%} more", flush=True)


if __name__ == "__main__":
    studies = {"false-alarms": (false_alarms, 40), "power": (power, 10), "orders": (orders, 3), "cost": (cost, 3)}
    study, runs = studies[sys.argv[1]]
    study(int(sys.argv[2]) if sys.argv[2:] else runs)
