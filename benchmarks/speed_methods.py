"""The methods beside statsmodels, R's BMS, BLAS and River, on one thread. Answers are checked as they are timed."""

import shutil
import subprocess
import sys
import tempfile
import time
from itertools import compress, product
from pathlib import Path

import common
import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import softmax
from studies import CHANGING_SELECTION, ONLINE_BMA_SMALL, as_table, logistic_rows

from streambma import OnlineBMA
from streambma.numerics.moments import Moments
from support.data import CRASH_FORMULA, CRASH_LEVELS, crashes_with_noise, dataset


def stream(batches, formula="y ~ .", **settings):
    """A posterior at every batch; returns the last."""
    model = OnlineBMA(formula, "binomial", **settings)
    for batch in batches:
        posterior = model.update(batch).posterior()
    return posterior


def pips(posterior):
    return np.array(list(posterior.inclusion_probabilities.values()))


def logistic(design, response):
    return sm.GLM(response, np.column_stack([np.ones(len(design)), design]), family=sm.families.Binomial()).fit()


def scenario_1():
    design, response = logistic_rows(CHANGING_SELECTION, 15_000, 1, np.random.default_rng(0))
    batches = as_table(design, response).to_batches(300)
    # The paper's 12,000 steps include its burn-in, which here adds a tenth to `mc3_steps`.
    jobs = [lambda m=method: stream(batches, method=m, mc3_steps=10_910) for method in ("changing", "adaptive")]
    for job in jobs:
        job()
    (peer, _), *ours = common.beside_parts(
        lambda stop: logistic(design[:stop], response[:stop]).params, range(300, 15_001, 300), *jobs
    )
    full = logistic(design, response)
    for (seconds, posterior), target, goal in zip(ours, (20, 3), (100, 20), strict=True):
        clear = np.flatnonzero(np.abs(full.tvalues[1:]) > 4.5)
        assert pips(posterior)[clear].min() > 0.9 and pips(posterior)[20:].mean() < 0.05
        assert_allclose([posterior.coefficients[term + 1].mean for term in clear], full.params[clear + 1], atol=0.01)
        common.verdict(
            f"scenario 1, {posterior.method}",
            f"{seconds:.3f} s, statsmodels {peer:.1f} s",
            peer / seconds,
            target,
            goal,
        )


def pool_of_1024():
    design, response = logistic_rows(ONLINE_BMA_SMALL, 10_000, 3, np.random.default_rng(0))
    batches, models = as_table(design, response).to_batches(100), np.array(list(product([False, True], repeat=10)))
    stream(batches[:3], method="online2")
    (peer, log_weights), (seconds, posterior) = common.beside_parts(
        lambda model: logistic(design[:, model], response).llf - model.sum() * np.log(10_000) / 2,
        models,
        lambda: stream(batches, method="online2"),
    )
    assert_allclose(pips(posterior), softmax(log_weights) @ models, atol=0.05)
    common.verdict("1,024 models, online2", f"{seconds:.2f} s, statsmodels {peer:.1f} s", peer / seconds, 10, 30)


def summary():
    rows = np.random.default_rng(0).normal(size=(1_000_000, 100))
    Moments.of(rows[:5000])
    table = as_table(rows[:, :-1], rows[:, -1].copy())
    (peer, products), (seconds, moments), (whole, model) = common.medians(
        lambda: rows.T @ rows, lambda: Moments.of(rows), lambda: OnlineBMA("y ~ .").update(table), repeats=5
    )
    assert_allclose(moments.scatter + 1e6 * np.outer(moments.mean, moments.mean), products, atol=1e-6)
    assert_allclose(model.summary().precision[1:, 1:], products[:-1, :-1], atol=1e-6)
    for work, taken in (("of an array", seconds), ("by update, of an Arrow table", whole)):
        common.verdict(f"NIG summary {work}", f"{taken:.3f} s, BLAS {peer:.3f} s", taken / peer, 3, 1.2, at_most=True)


BMS = """
data <- matrix(readBin(commandArgs(TRUE)[1], "double", 101e5), ncol = 101, byrow = TRUE)
colnames(data) <- c("y", paste0("x", 1:100))
loadNamespace("BMS") -> nothing
taken <- system.time(fit <- BMS::bms(data, burn = 1e4, iter = 1e5, g = "UIP", mprior = "uniform",
                                     mcmc = "bd", user.int = FALSE))
cat(taken[["elapsed"]], coef(fit, order.by.pip = FALSE)[, "PIP"])
"""


def g_prior():
    if not shutil.which("Rscript"):
        sys.exit("this comparison needs R's BMS: apt-get install r-cran-bms")
    random = np.random.default_rng(0)
    design = random.normal(size=(100_000, 100))
    response = random.normal(design[:, :20] @ np.linspace(0.005, 0.1, 20))
    table, seconds = as_table(design, response), []

    def ours():
        return OnlineBMA("y ~ .", prior="g", mc3_steps=100_000).update(table).posterior()

    def theirs():
        printed = subprocess.run(["Rscript", "-e", BMS, path], capture_output=True, text=True, check=True).stdout
        seconds.append(float(printed.split()[0]))
        return np.array(printed.split()[1:], dtype=float)

    with tempfile.TemporaryDirectory() as folder:
        np.column_stack([response, design]).tofile(path := Path(folder, "data"))
        ours()
        (_, expected), (taken, posterior) = common.medians(theirs, ours)
    assert_allclose(pips(posterior), expected, atol=0.08)
    peer = np.median(seconds)
    common.verdict("g-prior MC3", f"{taken:.3f} s, BMS {peer:.1f} s", peer / taken, 50, 200)


def crash_study():
    frame, formula = crashes_with_noise(16_000, columns=319)
    for method in ("changing", "adaptive", "online2"):
        settings = {"method": method, "model_prior": "beta-binomial", "mc3_steps": 100_000}
        started = time.perf_counter()
        posterior = stream((frame[start : start + 800] for start in range(0, 16_000, 800)), formula, **settings)
        assert not any(term.startswith("noise") for term in posterior.median_model)
        print(
            f"crash study, p = {len(posterior.coefficients) - 1}, {method}: {time.perf_counter() - started:.1f} s",
            flush=True,
        )


def beside_river():
    """Both predict each window of 500 before learning from it; the first window is not scored."""
    from river import linear_model, preprocessing

    crashes = dataset("nassCDS").dropna(subset="yearVeh")
    dead = (crashes["dead"] == "dead").to_numpy()
    columns = CRASH_FORMULA.partition("~ ")[2].split(" + ")
    coded = pd.get_dummies(crashes[columns], drop_first=True, dtype=float).to_dict("records")

    def ours():
        model, predicted = OnlineBMA(CRASH_FORMULA, "binomial", levels=CRASH_LEVELS).update(crashes[:500]), []
        for start in range(500, len(crashes), 500):
            predicted.extend(model.predict(crashes[start : start + 500]))
            model.update(crashes[start : start + 500])
        return predicted

    def theirs():
        model, predicted = preprocessing.StandardScaler() | linear_model.LogisticRegression(), []
        for row, outcome in zip(coded, dead.tolist(), strict=True):
            predicted.append(model.predict_proba_one(row)[True])
            model.learn_one(row, outcome)
        return predicted[500:]

    ours()
    for name, (seconds, chance) in zip(("streambma", "River"), common.medians(ours, theirs), strict=True):
        loss = -np.mean(np.log(np.where(dead[500:], chance, 1 - np.array(chance))))
        print(f"nassCDS, {name}: log loss {loss:.4f}, {len(dead) / seconds:,.0f} rows/s", flush=True)


if __name__ == "__main__":
    studies = (scenario_1, g_prior, summary, pool_of_1024, crash_study, beside_river)
    for study in compress(studies, [study.__name__ in sys.argv or len(sys.argv) == 1 for study in studies]):
        study()
