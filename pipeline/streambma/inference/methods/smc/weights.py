"""Particle weights, held as logs, and resampling."""

import numpy as np
from scipy.special import ndtri, softmax

from streambma.arrays import Floats, Ints

# A particle this far behind the best is dropped for good: its density has no digits left to recover by.
_HOPELESS = 200.0


def reweighted(log_weight: Floats, gain: Floats) -> Floats | None:
    """The new log weights, the largest being 0; or None if no particle has any weight left."""
    alive = np.isfinite(log_weight) & np.isfinite(gain)
    if not alive.any():
        return None
    total = np.where(alive, log_weight + np.where(alive, gain, 0.0), -np.inf)
    total -= total.max()
    return np.where(total > -_HOPELESS, total, -np.inf)


def effective_size(log_weight: Floats | None) -> float:
    """1/pᵀp. The paper resamples when pᵀp > 2/M, that is when this is below half the particles."""
    return 0.0 if log_weight is None else float(1 / np.sum(softmax(log_weight) ** 2))


def systematic_resample(probability: Floats, random: np.random.Generator) -> Ints:
    """Algorithm 1: each of M evenly spaced pointers picks the first particle whose cumulative weight is above it."""
    cumulative, count = np.cumsum(probability), len(probability)
    pointers = (random.random() + np.arange(count)) / count * cumulative[-1]
    return np.asarray(np.searchsorted(cumulative, pointers, side="right").clip(max=np.flatnonzero(probability)[-1]))


def stratified_normal(count: int, width: int, random: np.random.Generator) -> Floats:
    """A Latin hypercube. Each row is standard normal, and each column's mean and variance are nearly exact."""
    strata = random.permuted(np.tile(np.arange(count), (width, 1)), axis=1).T
    return np.asarray(ndtri((strata + random.uniform(1e-9, 1 - 1e-9, strata.shape)) / count))
