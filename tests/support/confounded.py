"""A drug of no effect, which is given to the sicker patients, whose severity is not always recorded."""

import numpy as np
import pandas as pd
from scipy.special import expit

from support.oracle import draw_response

FORMULA = "y ~ drug + severity + age"
MECHANISMS = ("nothing", "drug", "y")


def patients(rows, seed, depends_on="nothing", family="binomial"):
    """30% of `severity` is missing: at random, or 45% where `depends_on` is high and 15% where it is low."""
    random = np.random.default_rng(seed)
    age = random.normal(size=rows)
    severity = 0.4 * age + 0.9 * random.normal(size=rows)
    drug, predictor = random.binomial(1, expit(1.2 * severity)), severity + 0.3 * age
    y = draw_response(family, predictor, random)
    frame = pd.DataFrame({"y": y, "drug": drug, "severity": 50 + 10 * severity, "age": age})
    chance = 0.3 if depends_on == "nothing" else np.where(frame[depends_on] > 0, 0.45, 0.15)
    return frame.assign(severity=frame["severity"].mask(random.random(rows) < chance))
