"""How far `adaptive` is from R's exact answers, in file order and in 20 shuffled orders."""

import warnings

import common  # noqa: F401
import numpy as np

from streambma import OnlineBMA, RejectedRowsWarning
from support.data import CRASH_FORMULA, CRASH_LEVELS, dataset, reference, reference_frame, worst_errors

CASES = {
    "nasscds_logit_bic": ("y ~ .", {}, reference_frame("nasscds_logit_bic")),
    "nasscds_logit_bic_factors_whole": (CRASH_FORMULA, CRASH_LEVELS, dataset("nassCDS")),
    "nmes1988_poisson_bic": ("y ~ .", {}, reference_frame("nmes1988_poisson_bic")),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", RejectedRowsWarning)
    print("case, keep_rows: largest error in (inclusion probability, slope in sds)")
    for case, (formula, levels, frame) in CASES.items():
        for keep_rows in (0, 3000, 10_000):
            errors = []
            for rows in [frame, *(frame.sample(frac=1, random_state=seed) for seed in range(20))]:
                model = OnlineBMA(formula, reference(case)["family"], levels=levels, keep_rows=keep_rows)
                errors.append(worst_errors(model.update(rows, batch_size=500).posterior().to_dict(), case))
            first, median, worst = np.round([errors[0], np.median(errors[1:], axis=0), np.max(errors[1:], axis=0)], 3)
            print(f"{case}, {keep_rows}: file order {first}, shuffled median {median}, worst {worst}")
