"""After Qian (2018), section 5.2: word indicators as predictors, and noise that is skewed and heavy-tailed.

The paper's wage records are not distributed, so both are simulated, at a smaller size. Two of the
words nearly always occur together, as "Treating" and "Diagnosing" do there.
"""

import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pyarrow as pa
from scipy import stats

from streambma import OnlineBMA

ROWS, BATCH, NOISE = 500_000, 10_000, 20.0
SLOPES = np.append(np.arange(20, 0, -1) / 4, np.zeros(60))
TWIN = 50
PRIORS = {
    "flat": {},
    "ridge": {"prior": "ridge"},
    "lasso": {"prior": "lasso"},
    "SSVS": {"prior": "ssvs"},
    "MC3": {"prior": "g", "g": "bic"},
    "reversible jump": {"prior": "g", "sampler": "reversible-jump"},
}


def noise(random, rows):
    """Johnson's SU with the paper's skewness of 2.7 and kurtosis of 33.9, at unit variance."""
    shape = stats.johnsonsu(-0.5041, 1.0934)
    return (shape.rvs(rows, random_state=random) - shape.mean()) / shape.std()


if __name__ == "__main__":
    random, model = np.random.default_rng(0), OnlineBMA("y ~ .", prior="flat")
    frequency = random.permutation(np.geomspace(0.01, 0.3, len(SLOPES)))
    for _ in range(ROWS // BATCH):
        words = random.random((len(SLOPES), BATCH)) < frequency[:, None]
        words[TWIN + 1] = words[TWIN] ^ (random.random(BATCH) < 2e-5)
        response = SLOPES @ words + NOISE * noise(random, BATCH)
        model.update(pa.record_batch([*words * 1.0, response], [*(f"w{j}" for j in range(len(SLOPES))), "y"]))
    print("prior: RMSE of the 20 real slopes, of the 60 zeros; largest twin; real, false terms selected; CPU")
    for name, settings in PRIORS.items():
        started, posterior = time.process_time(), model.with_settings(**settings).posterior()
        mean, pip = np.array([(row.mean, row.pip) for row in posterior.coefficients[1:]]).T
        real, zero = (np.sqrt(np.mean(part**2)) for part in np.split(mean - SLOPES, [20]))
        mixing = "".join(
            f", {key} {posterior.diagnostics[key]:.4g}" for key in ("ess", "r_hat") if key in posterior.diagnostics
        )
        print(
            f"{name}: {real:.3f}, {zero:.3f}; {np.abs(mean[TWIN : TWIN + 2]).max():.3f}; "
            f"{(pip[:20] > 0.5).sum()}, {(pip[20:] > 0.5).sum()}; {time.process_time() - started:.1f} s{mixing}"
        )
