"""How often is an excess flagged where there is none, and which real weeks are flagged?

Usage: python benchmarks/excess.py
"""

import common  # noqa: F401

from support.data import dataset
from support.surveillance import SEASONAL, seasonal, watched

# The tests, and the choice of the test's constants, used seeds below these.
SEEDS = range(100, 108)
STREAMS = {
    "weekly, mean 20, θ 8": ({}, {}),
    "weekly, mean 2, θ 2": ({"mean": 2, "theta": 2}, {}),
    "weekly, mean 200, θ 30, sevenfold season": ({"mean": 200, "theta": 30, "amplitude": 1}, {}),
    "weekly, mean 20, θ 1": ({"theta": 1}, {}),
    "weekly, mean 20, θ 8, fitted as Poisson": ({}, {"family": "poisson"}),
    "daily, mean 20, θ 8, five sites a window": ({"days": 1, "sites": 5}, {}),
}

for name, (shape, model) in STREAMS.items():
    runs = [watched(seasonal(seed, 312, **shape), SEASONAL | model, shape.get("sites", 1)).dropna() for seed in SEEDS]
    flagged = [(run["alert"] == "excess").sum() for run in runs]
    worst = max(count / len(run) for count, run in zip(flagged, runs, strict=True))
    print(f"{name}: {sum(flagged)} of {sum(map(len, runs)):,} judged windows; worst stream {worst:.1%}", flush=True)

for name, frame in {
    "salmNewport": dataset("salmNewport"),
    "campyDE": dataset("campyDE").rename(columns={"case": "cases"}),
}.items():
    weeks = watched(frame[["date", "cases"]]).dropna()
    print(f"{name}, {len(weeks)} judged weeks:", weeks[weeks["alert"] == "excess"].to_string(), sep="\n")
