"""`cluster` and `sampling_weights`: noise that is declared to matter, coverage, sds beside R, and the state's size."""

import tempfile
from pathlib import Path

import common  # noqa: F401
import numpy as np

from streambma import OnlineBMA
from support.clustered import NOISE_CASES, SURVEY, VISITS, false_share, found_and_covered, panel
from support.data import dataset, reference
from support.oracle import figures

# What each case is fitted with when its dependence is not declared.
UNDECLARED = {
    "states": {"cluster": None, "quasi": True},
    "areas": {"cluster": None},
    "weights": {"sampling_weights": None, "weights": "weight"},
}


def beside_r(answer, name, formula, family, **settings):
    posterior = OnlineBMA(formula, family, prior="flat", **settings).update(dataset(name), batch_size=500).posterior()
    ratios = figures(posterior)[:, 2] / answer["se"]
    print(f"{name}, {family}, {settings}: sds {ratios.min():.2f} to {ratios.max():.2f} times R's", flush=True)


def state_size(family, clusters):
    with tempfile.TemporaryDirectory() as folder:
        model = OnlineBMA("y ~ between + within + noise", family, cluster="id")
        model.update(panel(family, clusters, 1_000_000 // clusters, 0), batch_size=20_000).save(Path(folder, "state"))
        return Path(folder, "state").stat().st_size


if __name__ == "__main__":
    for case in NOISE_CASES:
        print(
            f"{case}: {false_share(case, 1):.1%} of noise, undeclared {false_share(case, 1, **UNDECLARED[case]):.1%}",
            flush=True,
        )
    for family in ("gaussian", "poisson"):
        for clusters in (30, 60, 600):
            rates = found_and_covered(family, range(1000, 1300), clusters, 1500 // clusters)
            print(f"{family}, {clusters} clusters: found and covered {np.round(rates, 3)}", flush=True)
        print(family, "state:", [state_size(family, clusters) for clusters in (1000, 1_000_000)])
        beside_r(reference("analysts")["rwm5yr"][family], "rwm5yr", VISITS, family, cluster="id")
    for case, cluster in ("weights", None), ("weights_and_areas", "area"):
        beside_r(
            reference("analysts")[case], "surveyed", SURVEY, "binomial", sampling_weights="weight", cluster=cluster
        )
