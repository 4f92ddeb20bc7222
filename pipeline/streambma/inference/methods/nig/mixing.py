"""Whether chains have mixed: rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

Draws come by (chain, draw, quantity).
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import ndtri

from streambma.arrays import Flags, Floats
from streambma.inference.fit import Details
from streambma.results import Caveat

_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100.0


def with_mixing(details: Details, draws: Floats | Flags) -> Details:
    """Add the largest R-hat and smallest effective sample size to the diagnostics, and a caveat if they are poor."""
    moving = draws[..., (draws != draws[0, 0]).any(axis=(0, 1))]
    fewest = float(effective_size(moving).min() if moving.size else draws.shape[0] * draws.shape[1])
    largest = float(r_hat(moving).max() if moving.size else 1.0)
    caveats = details.caveats
    if (largest > _LARGEST_R_HAT or fewest < _FEWEST_EFFECTIVE) and all(old.kind != "not_mixed" for old in caveats):
        message = f"The chains have not mixed: R-hat {largest:.2f}, effective sample size {fewest:.0f}."
        caveats += (Caveat(kind="not_mixed", terms=[], message=message),)
    return replace(details, diagnostics={**details.diagnostics, "ess": fewest, "r_hat": largest}, caveats=caveats)


def r_hat(draws: Floats | Flags) -> Floats:
    """Each quantity's R-hat: the larger of that of its draws and that of their distances from the median."""
    halves = _split(draws)
    bulk = _scale_reduction(_normal_scores(halves))
    # A flag's distance from its median says nothing that the flag does not.
    if halves.dtype == np.bool_:
        return bulk
    distance = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.maximum(bulk, _scale_reduction(_normal_scores(distance)))


def effective_size(draws: Floats | Flags) -> Floats:
    scores = _normal_scores(_split(draws))
    quantities, halves, length = scores.shape
    means = scores.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length)
    spectrum = fft.rfft(scores - means, padded)
    covariance = fft.irfft(np.mean(spectrum.real**2 + spectrum.imag**2, axis=1), padded)[:, :length] / length
    pooled = np.maximum(covariance[:, :1] + means.var(axis=1, ddof=1), 1e-20)
    correlation = (1 - (covariance[:, :1] * length / (length - 1) - covariance) / pooled) * (pooled > 1e-20)
    correlation[:, 0] = 1.0
    # Geyer's rule: sums of adjacent pairs are positive and falling, so the rest is noise.
    pairs = correlation[:, : length // 2 * 2].reshape(quantities, length // 2, 2).sum(axis=2)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0.0), axis=1).sum(axis=1) - 1
    return np.asarray(halves * length / np.maximum(time, 1 / np.log10(halves * length)))


def _split(draws: Floats | Flags) -> NDArray[Any]:
    """Cut each chain in half. The result's axes are the quantity, the half-chain and the draw."""
    half = draws.shape[1] // 2
    return np.ascontiguousarray(np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1))


def _normal_scores(draws: Floats | Flags) -> Floats:
    scores = draws.astype(np.float64)
    # Ranking a flag would only shift and scale it.
    for quantity in scores if draws.dtype != np.bool_ else ():
        _, place, ties = np.unique(quantity, return_inverse=True, return_counts=True)
        rank = np.cumsum(ties) - (ties - 1) / 2
        quantity[:] = ndtri((rank - 3 / 8) / (quantity.size + 1 / 4))[place].reshape(quantity.shape)
    return scores


def _scale_reduction(chains: Floats) -> Floats:
    length = chains.shape[2]
    within, between = chains.var(axis=2, ddof=1).mean(axis=1), chains.mean(axis=2).var(axis=1, ddof=1)
    # Chains that are each stuck at another value have an infinite R-hat, which JSON cannot hold.
    return np.asarray(np.sqrt((length - 1) / length + between / np.maximum(within, 1e-12)))
