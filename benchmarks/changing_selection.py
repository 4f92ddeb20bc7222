"""Tables 1 to 6 of Ghosal, De and Ghosh: true and false positive rates of the median probability model.

The paper's text scales scenarios 2 and 3 by 1.5 and 1/1.5, but its tables fit 2 and 1/2, which are used here.
Arguments: the number of replicates (25), then the scenarios to run (all).
"""

import sys

import common  # noqa: F401
import numpy as np
from scipy.special import ndtr
from studies import CHANGING_SELECTION, as_table, logistic_rows

from streambma import OnlineBMA

REPLICATES = int(sys.argv[1]) if sys.argv[1:] else 25
BATCH_ROWS, REPORTED = 300, range(11, 48, 4)
METHODS = {"changing": {}, "adaptive": {}, "online2": {"screening_threshold": 0}}
# The scale, and the paper's true positive rates for its offline method and for its fixed pool.
SCENARIOS = {
    1: (1, "498 638 760 852 916 964 970 992 996 998", "378 494 546 572 586 598 606 614 618 618"),
    2: (2, "995 1000 1000 1000 1000 1000 1000 1000 1000 1000", "936 995 998 998 998 998 998 998 998 998"),
    3: (0.5, "084 124 158 222 264 304 338 362 398 444", "058 074 076 096 110 148 140 168 162 168"),
}


def rates(table, method):
    model, start = OnlineBMA("y ~ .", "binomial", method=method, mc3_steps=10_000, **METHODS[method]), 0
    for batch in REPORTED:
        model.update(table[start : batch * BATCH_ROWS], batch_size=BATCH_ROWS)
        chosen, start = np.array(list(model.posterior().inclusion_probabilities.values())) >= 0.5, batch * BATCH_ROWS
        yield chosen[:20].mean(), chosen[20:].mean()


def expected_rate(scale):
    """BIC takes a term whose z statistic exceeds √log n."""
    design, _ = logistic_rows(truth := scale * CHANGING_SELECTION, 20_000, 1, np.random.default_rng(0))
    weight = np.mean(1 / (2 + 2 * np.cosh(truth[0] + design @ truth[1:])))
    rows = BATCH_ROWS * np.array(REPORTED)
    return ndtr(truth[1] * np.sqrt(rows * weight) - np.sqrt(np.log(rows)))


def show(label, figures):
    print(f"{label:<24}", *(f"{figure:5.3f}" for figure in figures), flush=True)


if __name__ == "__main__":
    for scenario, (scale, *published) in SCENARIOS.items():
        if sys.argv[2:] and str(scenario) not in sys.argv[2:]:
            continue
        offline, fixed = (np.array(row.split(), dtype=float) / 1000 for row in published)
        print(f"{f'scenario {scenario}, batch':<24}", *(f"{batch:5}" for batch in REPORTED))
        show("paper offline TPR", offline)
        show("normal theory TPR", expected_rate(scale))
        show("paper fixed pool TPR", fixed)
        for method in METHODS:
            randoms = (np.random.default_rng([scenario, replicate]) for replicate in range(REPLICATES))
            tables = (as_table(*logistic_rows(scale * CHANGING_SELECTION, 47 * BATCH_ROWS, 1, r)) for r in randoms)
            true, false = np.mean([list(rates(table, method)) for table in tables], axis=0).T
            show(f"{method} TPR", true)
            show(f"{method} FPR", false)
            print(
                f"  from batch 19: TPR within {np.abs(true - offline)[2:].max():.3f}, FPR at most {false[2:].max():.4f}"
            )
