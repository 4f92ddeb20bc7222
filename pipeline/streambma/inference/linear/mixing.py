"""Whether chains have mixed: rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021)."""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.special import ndtri

from streambma.arrays import Floats
from streambma.inference.fit import Details
from streambma.results import Caveat

_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100.0
# Chains that are each stuck at another value have an infinite R-hat, which JSON cannot hold.
_STUCK = 1e6


def with_mixing(details: Details, draws: Floats, setting: str) -> Details:
    """Add the worst figures among draws by (chain, draw, quantity) and, if they are poor, which `setting` to raise."""
    moving = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    figures = [(effective_size(draws[..., index]), r_hat(draws[..., index])) for index in moving]
    fewest = min((size for size, _ in figures), default=float(draws.shape[0] * draws.shape[1]))
    largest = max((factor for _, factor in figures), default=1.0)
    caveats = details.caveats
    if (largest > _LARGEST_R_HAT or fewest < _FEWEST_EFFECTIVE) and all(old.kind != "not_mixed" for old in caveats):
        message = (
            f"The chains have not mixed: R-hat {largest:.2f}, effective sample size {fewest:.0f}. Raise {setting}."
        )
        caveats += (Caveat(kind="not_mixed", terms=[], message=message),)
    return replace(details, diagnostics={**details.diagnostics, "ess": fewest, "r_hat": largest}, caveats=caveats)


def r_hat(draws: Floats) -> float:
    """The larger of the figures for the draws and for their distances from the median."""
    halves = _split(draws)
    return max(_scale_reduction(_normal_scores(part)) for part in (halves, np.abs(halves - np.median(halves))))


def effective_size(draws: Floats) -> float:
    scores = _normal_scores(_split(draws))
    length, count = scores.shape[1], scores.size
    means = scores.mean(axis=1, keepdims=True)
    padded = fft.next_fast_len(2 * length)
    power = np.mean(np.abs(fft.rfft(scores - means, padded)) ** 2, axis=0)
    covariance = fft.irfft(power, padded)[:length] / length
    pooled = covariance[0] + means.var(ddof=1)
    if pooled < 1e-20:
        return float(count)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / pooled
    correlation[0] = 1.0
    # Geyer's rule: sums of adjacent pairs are positive and falling, so the rest is noise.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0.0)).sum() - 1
    return float(count / max(time, 1 / np.log10(count)))


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    _, place, ties = np.unique(draws, return_inverse=True, return_counts=True)
    rank = np.cumsum(ties) - (ties - 1) / 2
    return np.asarray(ndtri((rank - 3 / 8) / (draws.size + 1 / 4))[place].reshape(draws.shape))


def _scale_reduction(chains: Floats) -> float:
    length = chains.shape[1]
    within, between = chains.var(axis=1, ddof=1).mean(), chains.mean(axis=1).var(ddof=1)
    if within < 1e-20:
        return _STUCK if between > 1e-20 else 1.0
    return float(np.sqrt((length - 1) / length + between / within))
