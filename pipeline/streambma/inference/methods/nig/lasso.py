"""The Bayesian lasso (Park and Casella 2008; Qian 2018, algorithm 2): θⱼ / σ is Laplace with rate λ."""

import math
from dataclasses import dataclass

import numpy as np

from streambma.arrays import Floats
from streambma.inference.evidence.criterion import PERFECT_FIT
from streambma.inference.fit import Details
from streambma.inference.methods.nig.regression import Regression
from streambma.inference.methods.nig.sampled import Chain, Sampled, Sampling, empty_chain
from streambma.numerics.compiled import compiled
from streambma.numerics.linalg import cholesky, solve_lower, solve_upper


@dataclass(frozen=True)
class Lasso:
    """If no `penalty` λ is given it is half-Cauchy, and is sampled too."""

    penalty: float | None
    standardise: bool
    variance_prior: tuple[float, float]
    sampling: Sampling

    def posterior(self, regression: Regression, random: np.random.Generator) -> Sampled:
        reduced, sampling = regression.reduced(self.standardise, self.variance_prior), self.sampling
        chains = [
            empty_chain(sampling.draws, len(reduced.linear), len(regression.exempt)) for _ in range(sampling.chains)
        ]
        for chain, own in zip(chains, random.spawn(sampling.chains), strict=True):
            _gibbs(reduced.gram, reduced.linear, reduced.freedom, self.penalty or 0.0, sampling.burn_in, chain, own)
        penalty = np.array([chain.penalty for chain in chains])
        details = Details(
            diagnostics={"penalty": float(np.median(penalty))}, other_draws={} if self.penalty else {"penalty": penalty}
        )
        return Sampled.of(reduced, chains, details, None, random)


@compiled
def _gibbs(
    gram: Floats, linear: Floats, freedom: float, given: float, burn_in: int, chain: Chain, random: np.random.Generator
) -> None:
    """Fill the chain by Gibbs sampling.

    Each sweep draws σ² and θ given the slopes' prior precisions, and then λ and those precisions given θ / σ. `given`
    is λ, or 0 if λ is sampled.
    """
    size, draws = len(linear), len(chain.variance)
    factor, mean, slopes, precision = np.empty((size, size)), np.empty(size), np.empty(size), np.empty(size)
    # The chains start far apart, so that their agreement means something.
    penalty = given if given > 0 else math.exp(2 * random.standard_normal())
    for j in range(size):
        precision[j] = penalty**2 * math.exp(2 * random.standard_normal())
    for draw in range(-burn_in, draws):
        for i in range(size):
            for j in range(i + 1):
                factor[i, j] = gram[i, j]
            # The floor keeps the matrix positive definite while there are fewer rows than slopes.
            factor[i, i] += max(precision[i], 1e-14 * size * gram[i, i])
            mean[i] = linear[i]
        cholesky(factor, size)
        residual = max(1 - solve_lower(factor, mean, size), PERFECT_FIT)
        sigma = math.sqrt(residual / (2 * random.standard_gamma(freedom / 2)))
        for j in range(size):
            slopes[j] = mean[j] + sigma * random.standard_normal()
        solve_upper(factor, slopes, size)
        solve_upper(factor, mean, size)
        if given <= 0:
            penalty = _next_penalty(penalty, slopes, sigma, random)
            penalty = _rescale(penalty, slopes, sigma, gram, linear, random)
        for j in range(size):
            precision[j] = _inverse_gaussian(penalty * sigma / max(abs(slopes[j]), 1e-100), penalty**2, random)
        if draw >= 0:
            chain.variance[draw], chain.penalty[draw] = sigma**2, penalty
            for j in range(size):
                chain.slopes[draw, j] = slopes[j]
                chain.mean[j] += mean[j] / draws
    chain.inclusion[:] = 1.0


@compiled
def _next_penalty(penalty: float, slopes: Floats, sigma: float, random: np.random.Generator) -> float:
    """A random walk in log λ on λᵏ exp(−λ‖θ‖₁ / σ) / (1 + λ²), in which the precisions are integrated out."""
    length = 0.0
    for slope in slopes:
        length += abs(slope) / sigma
    for _ in range(5):
        step = 2.4 / math.sqrt(len(slopes) + 1) * random.standard_normal()
        moved = penalty * math.exp(step)
        gain = (len(slopes) + 1) * step - (moved - penalty) * length + math.log((1 + penalty**2) / (1 + moved**2))
        if math.log(random.random()) < gain:
            penalty = moved
    return penalty


@compiled
def _rescale(
    penalty: float, slopes: Floats, sigma: float, gram: Floats, linear: Floats, random: np.random.Generator
) -> float:
    """A random walk that moves λ and θ with λθ fixed. When the signal is weak, each pins the other down."""
    along, curvature, scale = 0.0, 0.0, 1.0
    for i in range(len(slopes)):
        along += linear[i] * slopes[i] / sigma**2
        for j in range(len(slopes)):
            curvature += slopes[i] * gram[i, j] * slopes[j] / sigma**2
    for _ in range(5):
        step = random.standard_normal()
        moved = scale * math.exp(-step)
        fit = (moved - scale) * along - (moved**2 - scale**2) * curvature / 2
        prior = step + math.log((1 + (penalty / scale) ** 2) / (1 + (penalty / moved) ** 2))
        if math.log(random.random()) < fit + prior:
            scale = moved
    for j in range(len(slopes)):
        slopes[j] *= scale
    return penalty / scale


@compiled
def _inverse_gaussian(mean: float, shape: float, random: np.random.Generator) -> float:
    """Michael, Schucany and Haas's method, in a form with no cancellation when the mean is huge."""
    ratio = mean * random.standard_normal() ** 2 / (2 * shape)
    factor = 1 + ratio + math.sqrt(ratio) * math.sqrt(ratio + 2)
    return mean / factor if random.random() * (1 + factor) <= factor else mean * factor
