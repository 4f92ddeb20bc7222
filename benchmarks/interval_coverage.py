"""How often the 95% intervals hold the truth, for clear effects and for effects of any size."""

import common  # noqa: F401
import numpy as np

from streambma.families import FAMILIES
from support.oracle import coverage, distribution, joint_coverage

EFFECTS = {
    "clear": (lambda _: np.array([0.6, 0, -0.5, 0, 0.4, 0]), 1.0),
    "of any size": (lambda random: random.normal(0, 0.4, 6) * (random.random(6) < 0.5), 0.3),
}

if __name__ == "__main__":
    for effects, draw in EFFECTS.items():
        for family in FAMILIES:
            study = joint_coverage if distribution(family).joint else coverage
            print(
                effects, family, {name: round(rate, 3) for name, rate in study(family, 400, *draw).items()}, flush=True
            )
