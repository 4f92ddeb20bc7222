"""How soon are outbreaks caught in real counts, and how often is an episode reported where there is none?

Usage: python benchmarks/excess.py
"""

import common  # noqa: F401

from support.data import dataset
from support.surveillance import (
    OUTBREAKS,
    SEASONAL,
    branch,
    episodes,
    multiplied,
    of_events,
    puerto_rico,
    seasonal,
    watching,
)

# The test's constants were chosen with the first two starts, and with none of these seeds.
STARTS = ["2016-03-01", "2017-05-04", "2016-04-15", "2016-07-01", "2016-08-05", "2017-02-15", "2017-03-20"]
SEEDS = range(100, 103)
STREAMS = {
    "mean 80, nearly Poisson": ({"mean": 80, "theta": 500, "amplitude": 0.1}, {}),
    "mean 20, θ 8": ({}, {}),
    "mean 2, θ 2": ({"mean": 2, "theta": 2}, {}),
    "mean 20, θ 1, fitted as Poisson": ({"theta": 1}, {"family": "poisson"}),
}


def show(name, frame, alerts):
    print(
        f"{name}:", *(f"{frame['date'][own.n - 1]} {own.kind}" for own in of_events(alerts)), sep="\n    ", flush=True
    )


deaths, pipeline, done, alerts = puerto_rico(), watching(), 0, []
for start in sorted(STARTS):
    first = int((deaths["date"] < start).sum())
    alerts, done = alerts + pipeline.update(deaths[done:first]).alerts, first
    for name, factors in OUTBREAKS.items():
        found = episodes(branch(pipeline).update(multiplied(deaths[first:], factors)).alerts)
        print(f"{name} from {start}:", ", ".join(f"{kind} on day {n - first}" for kind, n in found), flush=True)
deaths.loc[deaths["date"].between("2017-09-05", "2017-09-11"), "cases"] = 0
show("Puerto Rico, with zeros from 5 to 11 September", deaths, alerts + pipeline.update(deaths[done:]).alerts)
show("salmNewport", weeks := dataset("salmNewport"), watching().update(weeks).alerts)

for name, (shape, model) in STREAMS.items():
    runs = [watching(SEASONAL | model).update(seasonal(seed, 4 * 365, days=1, **shape)).alerts for seed in SEEDS]
    kinds = [kind for alerts in runs for kind, _ in episodes(alerts)]
    print(
        f"{name}: {kinds.count('excess')} excess, {kinds.count('deficit')} deficit in {4 * len(runs)} years", flush=True
    )
