"""Simulated rows from models that are right, and from models with one known fault."""

import numpy as np
import pandas as pd
from scipy.special import expit

from streambma import OnlineBMA

FAMILIES = ["gaussian", "binomial", "poisson", "negative-binomial", "gamma", "ordinal", "multinomial", "survival"]
# Each caveat, and the families that can get it.
FAULTS = {
    "nonlinear": FAMILIES,
    "interaction": FAMILIES,
    "non_proportional": ["ordinal", "survival"],
    "unequal_variance": ["gaussian", "gamma"],
    "excess_zeros": ["poisson", "negative-binomial"],
    "no_zeros": ["poisson", "negative-binomial"],
    "leak": FAMILIES,
}
TERMS = "x + w + skewed + flag + g"


def predictors(random, rows):
    """`w` goes with `x` and has no effect."""
    x = random.normal(size=rows)
    return pd.DataFrame(
        {
            "x": x,
            "w": 0.3 * x + random.normal(size=rows),
            "skewed": random.lognormal(0, 0.6, rows),
            "flag": random.binomial(1, 0.3, rows),
            "g": random.choice(list("abc"), rows, p=[0.5, 0.4, 0.1]),
        }
    )


def linear(frame):
    return (0.5 * frame["x"] - 0.3 * frame["skewed"] + 0.4 * frame["flag"] + 0.4 * (frame["g"] == "b")).to_numpy()


def with_response(random, frame, family, predictor):
    rows = len(frame)
    if family == "survival":
        time, end = random.exponential(np.exp(-predictor)), random.uniform(0, 3, rows)
        return frame.assign(t=np.minimum(time, end), y=(time <= end) * 1)
    draws = {
        "gaussian": lambda: predictor + random.normal(size=rows),
        "binomial": lambda: random.binomial(1, expit(predictor - 0.7)),
        "poisson": lambda: random.poisson(np.exp(predictor)),
        "negative-binomial": lambda: random.poisson(np.exp(predictor + 0.7) * random.gamma(2, 0.5, rows)),
        "gamma": lambda: np.exp(predictor) * random.gamma(2, 0.5, rows),
        "ordinal": lambda: np.digitize(predictor + random.logistic(size=rows), [-1, 0, 1.2]),
        "multinomial": lambda: (np.outer(predictor, [0, 1, -0.5]) + random.gumbel(size=(rows, 3))).argmax(axis=1),
    }
    return frame.assign(y=draws[family]())


def simulated(family, rows, seed, fault=None, size=1.0):
    """A `fault` of size 1 is one that changes a conclusion, and can be seen in a few thousand rows."""
    random = np.random.default_rng([seed, rows, FAMILIES.index(family)])
    frame = predictors(random, rows)
    predictor, w, side = linear(frame), frame["w"].to_numpy(), 2 * frame["flag"].to_numpy() - 0.6
    if fault == "nonlinear":
        predictor = predictor + size * 0.3 * (np.minimum(w**2, 6) - 1)
    if fault == "interaction":
        predictor = predictor + size * 0.35 * w * side
    frame = with_response(random, frame, family, predictor)
    if fault == "non_proportional" and family == "ordinal":
        # The flag spreads the outcomes both ways, and so has no effect on the whole.
        spread = 1 + size * 0.7 * frame["flag"]
        frame["y"] = np.digitize(predictor - 0.4 * frame["flag"] + spread * random.logistic(size=rows), [-1.2, 0, 1.2])
    if fault == "non_proportional" and family == "survival":
        # Its hazard is higher at first and lower later.
        time = random.exponential(np.exp(0.4 * frame["flag"] - predictor)) ** (1 + size * 0.6 * frame["flag"])
        end = random.uniform(0, 6, rows)
        frame = frame.assign(t=np.minimum(time, end), y=(time <= end) * 1)
    if fault == "unequal_variance":
        spread = 1 + size * 0.7 * np.abs(w) ** 1.5
        noise = spread * random.normal(size=rows)
        frame["y"] = (
            predictor + noise
            if family == "gaussian"
            else np.exp(predictor) * random.gamma(8 / spread**2, spread**2 / 8)
        )
    if fault == "excess_zeros":
        frame = with_response(random, frame, family, predictor + 1.2)
        frame["y"] *= random.random(rows) > size * 0.25
    if fault == "no_zeros":
        frame = frame[frame["y"] > 0]
    if fault == "leak":
        if family in ("binomial", "survival"):
            frame["w"] = frame["y"] ^ (random.random(rows) < 0.04)
        else:
            frame["w"] = frame["y"] + 0.1 * frame["y"].std() * random.normal(size=rows)
            frame["w"] = frame["w"].round() if family == "multinomial" else frame["w"]
            if family == "multinomial":
                frame["w"] = np.where(random.random(rows) < 0.04, "0.0", frame["w"].abs().astype(str)) + " code"
    return frame


def model_of(family, terms=TERMS, response=None, **settings):
    return OnlineBMA(f"{response or ('Surv(t, y)' if family == 'survival' else 'y')} ~ {terms}", family, **settings)


def found(model):
    """The checks' caveats, by kind."""
    return {caveat.kind: caveat for caveat in model.posterior().caveats if caveat.kind in FAULTS}
