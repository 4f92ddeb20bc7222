"""Section 5.2's curve, streamed, against a long batch chain of JAGS (Debian's package `jags`).

JAGS gets the paper's priors, and Wand and Ormerod's basis built separately on the same knots. x is
rounded to 500 values, so that JAGS can take the rows as binomial counts, which is much quicker.
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import common  # noqa: F401
import numpy as np
from scipy.special import expit

from streambma import OnlineBMA
from support.smc import bumps, fitted_state, osullivan

SIZE, BURN_IN, DRAWS = 37, 500, 5000
MODEL = """model {
  for (i in 1:length(y)) { y[i] ~ dbin(p[i], trials[i]); logit(p[i]) <- inprod(C[i,], b) }
  for (j in 1:2) { b[j] ~ dnorm(0, 1e-10) }
  for (j in 3:P) { b[j] ~ dnorm(0, tau) }
  tau ~ dgamma(0.5, a); a ~ dgamma(0.5, 1e-10)
}"""
SCRIPT = f"""load glm
model in "model"
data in "data"
compile, nchains(1)
parameters in "start"
initialize
update {BURN_IN}
monitor b
update {DRAWS}
coda *
"""


def jags(design, y, trials):
    def vector(values):
        return f"c({','.join(map(repr, values.tolist()))})"

    with tempfile.TemporaryDirectory() as folder:
        files = {
            "model": MODEL,
            "script": SCRIPT,
            "start": 'tau <- 0.001\na <- 100\n".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- 1\n',
            "data": f"P <- {design.shape[1]}\ny <- {vector(y)}\ntrials <- {vector(trials)}\n"
            f"C <- structure({vector(design.T.ravel())}, .Dim = c{design.shape})\n",
        }
        for name, text in files.items():
            Path(folder, name).write_text(text)
        subprocess.run(["jags", "script"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return np.loadtxt(Path(folder, "CODAchain1.txt"))[:, 1].reshape(-1, DRAWS).T


def main():
    random, grid = np.random.default_rng(0), np.linspace(0.005, 0.995, 100)
    x = (random.integers(500, size=5000) + 0.5) / 500
    y, model, start = random.binomial(1, bumps(x)), OnlineBMA(f"y ~ s(x, k={SIZE})", "binomial"), 0
    for n in (1000, 5000):
        began = time.process_time()
        model.update({"x": x[start:n], "y": y[start:n]}, batch_size=500)
        ours, seconds, start = model.predict_intervals({"x": grid}), time.process_time() - began, n
        knots = fitted_state(model).placement.curves[0].knots
        values, place, trials = np.unique(x[:n], return_inverse=True, return_counts=True)
        design, at = (np.column_stack([np.ones(len(v)), v, osullivan(knots, v)]) for v in (values, grid))
        draws = expit(jags(design, np.bincount(place, y[:n]), trials) @ at.T)
        gap = np.abs(ours["mean"] - draws.mean(axis=0)) / draws.std(axis=0)
        ratio = (ours["upper"] - ours["lower"]) / np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)
        print(f"n = {n}: mean within {gap.max():.2f} sd; band width x{ratio.min():.2f} to x{ratio.max():.2f}; ", end="")
        print(f"{seconds:.1f} s for these rows, and {os.times().children_user:.0f} s of JAGS so far", flush=True)


if __name__ == "__main__":
    main()
