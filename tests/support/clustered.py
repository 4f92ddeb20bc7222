"""Real data with noise columns that are constant within clusters, and simulated clusters."""

import numpy as np
import pandas as pd

from streambma import OnlineBMA
from support.data import dataset
from support.oracle import draw_response

SURVEY = "dead ~ dvcat + airbag + seatbelt + frontal + sex + ageOFocc"
VISITS = "docvis ~ age + female + outwork + hhninc + married + kids"
CRASHES = "dead ~ dvcat + seatbelt + frontal + ageOFocc"
# The data, the formula, the column within which noise is constant, and the settings.
NOISE_CASES = {
    "states": (
        "Fatalities",
        "fatal ~ beertax + unemp + offset(log(pop))",
        "state",
        {"family": "poisson", "cluster": "state"},
    ),
    "areas": ("surveyed", CRASHES, "area", {"family": "binomial", "cluster": "area"}),
    "weights": ("surveyed", CRASHES, None, {"family": "binomial", "sampling_weights": "weight"}),
}


def false_share(case, seed=0, columns=200, at_once=4, **changes):
    """Of the noise columns, those with an inclusion probability above 0.5."""
    (name, formula, within, settings), random, pips = NOISE_CASES[case], np.random.default_rng(seed), []
    frame = dataset(name)
    codes = pd.factorize(frame[within])[0] if within else np.arange(len(frame))
    for _ in range(columns // at_once):
        noise = pd.DataFrame(random.normal(size=(codes.max() + 1, at_once))[codes]).add_prefix("noise")
        model = OnlineBMA(" + ".join([formula, *noise]), **settings | changes)
        found = model.update(frame.join(noise), batch_size=500).posterior().inclusion_probabilities
        pips += [found[column] for column in noise]
    return float(np.mean(np.array(pips) > 0.5))


def panel(family, clusters, size, seed):
    """y depends on `between`, which a cluster's rows share, on `within`, and on an unseen effect of the cluster."""
    random = np.random.default_rng(seed)
    ids = random.permutation(np.arange(clusters).repeat(size))
    (between, noise, effect), within = random.normal(size=(3, clusters))[:, ids], random.normal(size=len(ids))
    response = draw_response(family, 0.5 * between + 0.2 * within + 0.5 * effect, random)
    return pd.DataFrame({"id": ids, "between": between, "within": within, "noise": noise, "y": response})


def found_and_covered(family, seeds, clusters=60, size=25):
    """How often the two real effects are selected, and their 95% intervals hold them. Only under an identity or log
    link is a slope the same for one cluster and for all.
    """
    found, covered = [], []
    for seed in seeds:
        model = OnlineBMA("y ~ between + within + noise", family, cluster="id", keep_rows=600)
        rows = model.update(panel(family, clusters, size, seed), batch_size=500).posterior().coefficients[1:3]
        found += [row.pip > 0.5 for row in rows]
        covered += [row.lower <= slope <= row.upper for row, slope in zip(rows, (0.5, 0.2), strict=True)]
    return float(np.mean(found)), float(np.mean(covered))
