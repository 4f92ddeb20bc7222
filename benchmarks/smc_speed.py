"""The smc method against the paper's row-by-row Algorithms 5 and 6, vectorised over particles in NumPy.

Both start from the same 1,000 particles after the warm-up, which is not timed, and are scored against
quadrature. The baselines have the errata mended, use Cholesky factors for the paper's slower
eigendecompositions, and remember each particle's likelihood. Ours is timed through the public API, with a
posterior after every window. Last, the Gaussian state and time per window are compared at two sizes.
"""

import copy
import time

import common  # noqa: F401
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import softmax

from streambma import OnlineBMA
from streambma.inference.methods.smc.splines import spline_basis
from streambma.inference.methods.smc.weights import systematic_resample
from streambma.state import format as state_format
from support.smc import bumps, errors, fitted_state, logistic_example, means_and_sds, mixed_quadrature, quadrature

PARTICLES, SEEDS, WINDOWS, SCALES = 1000, 3, (100, 10), np.array([10.0, 1.0])


def weighted(draws, log_weight):
    mean = softmax(log_weight) @ draws
    return np.array([mean, np.sqrt(softmax(log_weight) @ (draws - mean) ** 2)])


def resampled(log_weight, random, *arrays):
    probability = softmax(log_weight)
    if probability @ probability <= 2 / PARTICLES:
        return log_weight, *arrays
    picked = systematic_resample(probability, random)
    return np.zeros(PARTICLES), *(array[picked] for array in arrays)


def algorithm_5(design, y, warm, beta, variances, random):
    """`variances` are the spline's and the residual's."""
    gram, linear, squares = design[:warm].T @ design[:warm], design[:warm].T @ y[:warm], y[:warm] @ y[:warm]
    log_weight, size, diagonal = np.zeros(PARTICLES), design.shape[1] - 2, np.arange(2, design.shape[1])
    for n in range(warm, len(y)):
        log_weight -= ((y[n] - beta @ design[n]) ** 2 / variances[:, 1] + np.log(variances[:, 1])) / 2
        log_weight, variances = resampled(log_weight, random, variances)
        gram, linear, squares = gram + np.outer(design[n], design[n]), linear + design[n] * y[n], squares + y[n] ** 2
        precision = gram / variances[:, 1, None, None]
        precision[:, diagonal, diagonal] += 1 / variances[:, :1]
        noise = np.linalg.cholesky(precision) @ random.standard_normal((*beta.shape, 1))
        beta = np.linalg.solve(precision, noise + (linear / variances[:, 1:])[:, :, None])[:, :, 0]
        scatter = np.c_[np.sum(beta[:, 2:] ** 2, axis=1), squares + np.sum((beta @ gram - 2 * linear) * beta, axis=1)]
        inverse_auxiliary = random.standard_exponential(variances.shape) / (1 / variances + 1 / SCALES**2)
        variances = (inverse_auxiliary + scatter / 2) / random.gamma([(size + 1) / 2, (n + 2) / 2], size=scatter.shape)
    return weighted(np.c_[beta[:, 1:], np.sqrt(variances)], log_weight)


def algorithm_6(design, y, warm, beta, random):
    def log_likelihood(beta, rows):
        return beta @ (y[rows] @ design[rows]) - np.log1p(np.exp(beta @ design[rows].T)).sum(axis=1)

    log_weight, current, scale = np.zeros(PARTICLES), log_likelihood(beta, slice(warm)), 10.0
    for n in range(warm, len(y)):
        gain = log_likelihood(beta, slice(n, n + 1))
        log_weight, beta, current = resampled(log_weight + gain, random, beta, current + gain)
        walked = beta + scale / np.sqrt(n + 1) * random.standard_normal(beta.shape)
        proposed = log_likelihood(walked, slice(n + 1))
        accept = proposed - current > np.log(random.random(PARTICLES))
        beta[accept], current[accept] = walked[accept], proposed[accept]
        scale *= np.exp(accept.mean() - 0.23)
    return weighted(beta, log_weight)


def gaussian_case(seed):
    random, warm = np.random.default_rng(seed), 500
    x = random.random(1500)
    y = random.normal(bumps(x), 0.1)
    frame = pd.DataFrame({"x": x, "y": y})
    model = OnlineBMA("y ~ s(x)", sd_scale=1.0, validation_rows=10**6, seed=seed).update(frame[:warm])
    state = fitted_state(model)
    design = np.c_[np.ones(len(x)), x, spline_basis(state.placement.curves[0].knots, x)]
    grids = np.linspace(-3, 2, 60), np.log(0.1) + np.linspace(-0.2, 0.2, 50)
    exact = mixed_quadrature(design[:, :2], design[:, 2:], y, SCALES, grids)[:, 1:]
    beta, variances = state.particles.coefficients, np.exp(2 * state.particles.variances)

    def ours(fitted):
        particles = fitted_state(fitted).particles
        return weighted(np.c_[particles.coefficients[:, 1:], np.exp(particles.variances)], particles.log_weight)

    return model, frame[warm:], exact, lambda: algorithm_5(design, y, warm, beta, variances, random), ours


def logistic_case(seed, rows):
    frame, warm = logistic_example(rows, seed), 100
    model = OnlineBMA("y ~ x", "binomial", method="smc", warmup_rows=warm, validation_rows=10**6, seed=seed)
    beta = fitted_state(model.update(frame[:warm])).particles.coefficients.copy()
    design, y, random = sm.add_constant(frame["x"].to_numpy()), frame["y"].to_numpy(), np.random.default_rng(seed)
    exact = quadrature(sm.Logit(y, design).fit(disp=0), lambda eta: y * eta - np.logaddexp(0, eta))

    def ours(fitted):
        return means_and_sds(fitted.posterior().coefficients)

    return model, frame[warm:], exact, lambda: algorithm_6(design, y, warm, beta, random), ours


def race(label, cases):
    results = {name: [] for name in ("paper", *WINDOWS)}
    for model, rest, exact, paper, ours in cases:
        began = time.process_time()
        results["paper"].append([*errors(paper(), exact), time.process_time() - began])
        for window in WINDOWS:
            fitted, began = copy.copy(model), time.process_time()
            fitted._session = copy.copy(model._session)
            for start in range(0, len(rest), window):
                fitted.update(rest[start : start + window]).posterior()
            results[window].append([*errors(ours(fitted), exact), time.process_time() - began])
    print(f"{label}; means of {SEEDS} data sets")
    for name, runs in results.items():
        mean_error, sd_error, seconds = np.mean(runs, axis=0)
        ratio = np.mean(results["paper"], axis=0)[2] / seconds
        print(f"  {name:>5}: {seconds:.2f} s (x{ratio:.1f}); mean within {mean_error:.3f} sd, sd within {sd_error:.1%}")


def flatness():
    random = np.random.default_rng(0)

    def rows(count):
        x, group = random.random(count), random.integers(30, size=count)
        return {"x": x, "g": group, "y": random.normal(bumps(x) + np.sin(group))}

    models = [OnlineBMA("y ~ s(x) + (1 | g)").update(rows(count)) for count in (100_000, 1_000_000)]
    sizes, seconds = [len(state_format.dump(fitted_state(model))) for model in models], np.zeros(2)
    for _ in range(40):
        window = rows(500)
        for index, model in enumerate(models):
            began = time.process_time()
            model.update(window).posterior()
            seconds[index] += time.process_time() - began
    print(f"Gaussian, 100,000 -> 1,000,000 rows: state {sizes[0]:,} -> {sizes[1]:,} bytes; ", end="")
    print(f"window {seconds[0] * 25:.0f} -> {seconds[1] * 25:.0f} ms (x{seconds[1] / seconds[0]:.2f})")


if __name__ == "__main__":
    race("Algorithm 5, y ~ s(x), rows 500 to 1,500", map(gaussian_case, range(SEEDS)))
    for size in (500, 2000):
        race(f"Algorithm 6, section 5.1, rows 100 to {size}", [logistic_case(seed, size) for seed in range(SEEDS)])
    flatness()
