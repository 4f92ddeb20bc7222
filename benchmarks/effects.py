"""Imputing, unselected intervals, verdicts and marginal effects: their accuracy and their cost.

python benchmarks/effects.py [gaps|mice|coverage|margins|cost]...    all of them by default
"""

import sys
import time
import warnings

import common  # noqa: F401
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit

from streambma import OnlineBMA
from streambma.monitor import describe
from support.confounded import FORMULA, MECHANISMS, patients
from support.data import CRASH_FORMULA, CRASH_LEVELS, dataset, reference
from support.oracle import draw_response, kinds


def by_name(effects):
    return {effect.name: effect for effect in effects}


def gaps():
    print("family, rows, runs, settings, gaps depend on: drug selected, its interval covers 0, confounded_gaps")
    impute, cases = {"missing": "impute"}, [("binomial", 2000, 100, {"missing": "indicator"})]
    cases += [("binomial", rows, runs, impute) for rows, runs in ((2000, 100), (7000, 100), (100_000, 20))]
    cases += [("gaussian", 5000, 100, impute), *(("poisson", 2000, 60, impute | {"quasi": q}) for q in (False, True))]
    for family, rows, runs, settings in cases:
        for depends_on in MECHANISMS:
            found = []
            for seed in range(1000, 1000 + runs):
                frame = patients(rows, (seed, MECHANISMS.index(depends_on)), depends_on, family)
                update = OnlineBMA(FORMULA, family, **settings).update(frame, batch_size=25_000).posterior()
                drug, flagged = by_name(update.unselected)["drug"], "confounded_gaps" in kinds(update)
                assert update.n == rows
                found.append(["drug" in update.median_model, drug.lower < 0 < drug.upper, flagged])
            print(family, rows, runs, settings, depends_on, np.mean(found, axis=0).round(3), flush=True)


def mice():
    print("each slope's distance from mice's, in mice's standard errors")
    for name in ("flchain", "support2"):
        answer = reference("mice")[name]
        for missing in ("impute", "indicator", "reject"):
            model = OnlineBMA(answer["formula"], "binomial", missing=missing).update(dataset(name))
            ours = by_name(model.posterior().unselected)
            distances = {
                slope: round((ours[slope].mean - mean) / se, 2) for slope, (mean, se) in answer["slopes"].items()
            }
            print(name, missing, distances)


def coverage(runs=200):
    print("family, rows, slope: the unselected interval covers it, the averaged one does, the verdict is against")
    for family, rows, level in (("binomial", 5000, -4.7), ("poisson", 500, 0.0), ("gaussian", 100, 0.0)):
        for slope in (0.0, np.log(1.5), 1.5):
            found = []
            for seed in range(runs):
                random = np.random.default_rng((seed, round(10 * slope)))
                z = random.normal(size=rows)
                x = random.binomial(1, expit(z / 2 - 0.8))
                frame = pd.DataFrame({"x": x, "z": z, "y": draw_response(family, level + slope * x + 0.3 * z, random)})
                update = OnlineBMA("y ~ x + z", family).update(frame).posterior()
                covered = (own.lower <= slope <= own.upper for own in (update.unselected[1], update.coefficients[1]))
                found.append([*covered, update.evidence[0].strength.endswith("against")])
            print(family, rows, f"{slope:.2f}", np.mean(found, axis=0).round(3), flush=True)


def margins():
    print("the largest distance from statsmodels' get_margeff(dummy=True) in its standard errors, and the sds' ratios")
    crashes = dataset("nassCDS").dropna(subset="yearVeh")
    crashes = crashes.assign(y=1 * (crashes["dead"] == "dead"), fast=1 * crashes["dvcat"].isin(["40-54", "55+"]))
    crashes = crashes.assign(belted=1 * (crashes["seatbelt"] == "belted"))
    crash = "y ~ fast + belted + frontal + ageOFocc + yearVeh"
    random = np.random.default_rng(0)
    large = pd.DataFrame({"a": random.normal(size=500_000), "b": random.binomial(1, 0.3, 500_000)})
    cases = {
        "crashes": (crashes, crash, "binomial"),
        "crashes sorted by age": (crashes.sort_values("ageOFocc"), crash, "binomial"),
        "doctor visits": (dataset("rwm5yr"), "docvis ~ age + outwork + female + hhninc", "poisson"),
    }
    for family in ("binomial", "poisson"):
        response = draw_response(family, (large["a"] + large["b"] - 1).to_numpy(), random)
        cases[f"500,000 simulated, {family}"] = large.assign(y=response), "y ~ a + b", family
    for name, (frame, formula, family) in cases.items():
        theirs = (
            (smf.logit if family == "binomial" else smf.poisson)(formula, frame).fit(disp=0).get_margeff(dummy=True)
        )
        ours = OnlineBMA(formula, family).update(frame, batch_size=5000).posterior().marginal_effects
        mean, reach = np.array([[effect.mean, effect.upper - effect.mean] for effect in ours]).T
        print(
            name,
            np.abs((mean - theirs.margeff) / theirs.margeff_se).max().round(3),
            (reach / 1.96 / theirs.margeff_se).round(3),
        )


def _seconds(frame, formula, family, **settings):
    model, started = OnlineBMA(formula, family, **settings), time.process_time()
    for start in range(0, len(frame), 500):
        model.update(frame[start : start + 500]).posterior()
    return time.process_time() - started


def cost():
    print("CPU time in windows of 500, each with a posterior")
    spent = [0.0]

    def timed(function):
        def run(*arguments):
            started = time.process_time()
            result = function(*arguments)
            spent[0] += time.process_time() - started
            return result

        return run

    for name in ("importance", "unselected", "marginal_effects", "evidence"):
        setattr(describe, name, timed(getattr(describe, name)))
    describe.FullModel.of = timed(describe.FullModel.of)
    crashes, terms = dataset("nassCDS").dropna(subset="yearVeh"), CRASH_FORMULA.partition("~")[2]
    severity, levels = crashes.query("injSeverity <= 4"), {"levels": CRASH_LEVELS}
    for family, response, frame in (
        ("binomial", "dead", crashes),
        ("gaussian", "weight", crashes[:12_000]),
        ("ordinal", "injSeverity", severity[:12_000]),
        ("multinomial", "injSeverity", severity[:12_000]),
    ):
        _seconds(frame[:1000], f"{response} ~{terms}", family)
        spent[0] = 0.0
        total = _seconds(frame, f"{response} ~{terms}", family)
        print(f"{family}: the effects add {spent[0] / (total - spent[0]):.0%}")
    holed = crashes.assign(ageOFocc=crashes["ageOFocc"].mask(np.arange(len(crashes)) % 4 == 0))
    study = "hospdead ~ age + sex + race + income + alb + bili + pafi + glucose + adlp"
    for name, frame, formula, settings in (
        ("no gaps", crashes[:12_000], CRASH_FORMULA, levels),
        ("one column with gaps", holed[:12_000], CRASH_FORMULA, levels),
        ("seven columns with gaps", dataset("support2").sample(frac=1, random_state=0), study, {}),
    ):
        impute, indicator = (
            _seconds(frame, formula, "binomial", missing=own, **settings) for own in ("impute", "indicator")
        )
        print(f"{name}: impute takes {impute / indicator:.2f} times as long as indicator")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for study in sys.argv[1:] or ("gaps", "mice", "coverage", "margins", "cost"):
        globals()[study]()
