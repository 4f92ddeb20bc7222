"""One of several ordered outcomes: P(y ≤ k) = F(θₖ − η), so a positive slope favours the higher ones.

Each outcome's own coefficient is its upper threshold θ. The lowest outcome's is 0, since η has an intercept, and the
highest's is infinite. What is reported is θ less that intercept, as R's polr has it.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import special

from streambma.arrays import Floats, Ints
from streambma.families.base import Link
from streambma.families.joint import Categorical
from streambma.families.kernel import FAR, NO_CURVATURE, clear
from streambma.numerics.compiled import inlined
from streambma.numerics.elementary import exp, log_normal_cdf, logistic_likelihood
from streambma.results import Parameter

# Below this gap between two thresholds a parabola takes over, so that a fit which crosses them can find its way back.
_LEAST_GAP = 1e-7
_NARROW = 1e-4
_LOG_ROOT_OF_TWO_PI = math.log(2 * math.pi) / 2
# log(F(lower + gap) − F(lower)): its value, its slopes in `lower` and in `gap`, and its three negative curvatures.
_Expansion = tuple[float, float, float, float, float, float]


def _logit(predictor: Floats, observed: Floats, own: Floats, out: Floats, wanted: int) -> None:
    clear(out, 1 + len(own), len(predictor), wanted)
    # Rows of one outcome mostly share their gap, and so what follows from it alone.
    known = np.full((1 + len(own), 3), math.nan)
    for row in range(len(predictor)):
        below, above = int(observed[2 * row]), int(observed[2 * row + 1])
        if not above:
            continue
        lower, upper, gap, short = _bounds(predictor[row], own, below, above, row)
        if known[above, 0] != gap:
            known[above, 0], known[above, 1], known[above, 2] = gap, math.log(-math.expm1(-gap)), 1 / math.expm1(gap)
        under, over = (
            logistic_likelihood(exp(-abs(upper)), upper, 1.0),
            logistic_likelihood(exp(-abs(lower)), lower, 0.0),
        )
        value, odds = under[0] + over[0] + known[above, 1], known[above, 2]
        found = value, under[1] + over[1], under[1] + odds, under[2] + over[2], under[2], under[2] + odds * (1 + odds)
        _write(found, short, below, above, 1 + len(own), out, row, wanted)


def _probit(predictor: Floats, observed: Floats, own: Floats, out: Floats, wanted: int) -> None:
    clear(out, 1 + len(own), len(predictor), wanted)
    for row in range(len(predictor)):
        below, above = int(observed[2 * row]), int(observed[2 * row + 1])
        if above:
            lower, upper, gap, short = _bounds(predictor[row], own, below, above, row)
            _write(_normal_between(lower, upper, gap), short, below, above, 1 + len(own), out, row, wanted)


@inlined
def _bounds(predictor: float, own: Floats, below: int, above: int, row: int) -> tuple[float, float, float, float]:
    """The row's lower and upper threshold, each less its predictor; the gap between them; and how much that was
    widened.

    A gap is widened to `_LEAST_GAP` if the thresholds have come too close, or have crossed.
    """
    low, high = own[below - 1, row] if below else -FAR, own[above - 1, row]
    short = max(_LEAST_GAP - (high - low), 0.0)
    return low - predictor, high + short - predictor, high + short - low, short


@inlined
def _normal_between(lower: float, upper: float, gap: float) -> _Expansion:
    if gap < _NARROW:
        middle = lower + gap / 2
        value = math.log(gap) - middle**2 / 2 - _LOG_ROOT_OF_TWO_PI
        return value, -middle, 1 / gap - middle / 2, 1.0, 0.5, 0.25 + 1 / gap**2
    # The difference is taken in the nearer tail.
    near, far = (upper, lower) if lower + upper < 0 else (-lower, -upper)
    whole = log_normal_cdf(near)[0]
    value = whole + math.log(-math.expm1(log_normal_cdf(far)[0] - whole))
    top = math.exp(-(upper**2) / 2 - _LOG_ROOT_OF_TWO_PI - value)
    bottom = math.exp(-(lower**2) / 2 - _LOG_ROOT_OF_TWO_PI - value)
    slope = top - bottom
    return value, slope, top, upper * top - lower * bottom + slope**2, top * (upper + slope), top * (upper + top)


@inlined
def _write(
    found: _Expansion, short: float, below: int, above: int, size: int, out: Floats, row: int, wanted: int
) -> None:
    """Write a row's results to `out`, with derivatives in (lower bound, gap) converted to the linear predictors."""
    value, shift, widening, of_shift, mixed, of_gap = found
    out[0, row] = value - short * (widening + of_gap * short / 2)
    shift, widening = shift + mixed * short, widening + of_gap * short
    out[1, row], out[1 + above, row] = -shift, widening
    if below:
        out[1 + below, row] = shift - widening
    if wanted == NO_CURVATURE:
        return
    bends = out[1 + size :]
    bends[0, row], bends[above * size + above, row] = of_shift, of_gap
    bends[above, row] = bends[above * size, row] = -mixed
    if below:
        bends[below, row] = bends[below * size, row] = mixed - of_shift
        bends[below * size + above, row] = bends[above * size + below, row] = mixed - of_gap
        bends[below * size + below, row] = of_shift - 2 * mixed + of_gap


class Ordinal(Categorical):
    """As in polr, standard errors come from the observed curvature."""

    links = {"logit": Link(_logit, "odds ratio", canonical=True), "probit": Link(_probit, None, canonical=True)}
    ordered = True
    coupling = -1.0

    @property
    def _order(self) -> Ints:
        """The own columns of the outcomes that have occurred, from the lowest outcome up."""
        return np.argsort(self.own, kind="stable")[self.own.count(-FAR) :]

    def arranged(self, order: Sequence[int], count: int) -> tuple[Sequence[int], Floats]:
        fixed = np.where(np.isin(np.arange(count), order), 0.0, -FAR)
        fixed[list(order[-1:])] = FAR
        return order[1:-1], fixed

    def own_names(self, labels: Sequence[str]) -> list[str]:
        return [*(f"{low}|{high}" for low, high in pairwise(labels)), *labels[-1:]]

    def reported(self, labels: Sequence[str], figures: Floats) -> list[Parameter]:
        mean, sd, lower, upper = figures[:, 0].tolist()
        rows = [(-mean, sd, -upper, -lower), *figures.T[1:].tolist()]
        return [
            Parameter(name=name, mean=mean, sd=sd, lower=lower, upper=upper)
            for name, (mean, sd, lower, upper) in zip(self.own_names(labels)[:-1], rows, strict=False)
        ]

    def observed(self, response: Floats, own_columns: Floats) -> Floats:
        """For each row, the numbers of the own columns that hold its lower and upper threshold, or 0 if it has none."""
        places, order = np.zeros((len(self.own), 2)), self._order
        places[order[1:], 0], places[order, 1] = order[:-1] + 1, order + 1
        return np.asarray(own_columns @ places)

    def starting_point(self, own_means: Floats, mean: float, size: float, offset: Floats) -> Floats:
        if len(own_means) < 2:
            return np.zeros(1)
        cuts = (special.logit if self.link == "logit" else special.ndtri)(own_means.cumsum()[:-1] / own_means.sum())
        return np.append(-cuts[0] - (offset.mean() if len(offset) else 0.0), cuts[1:] - cuts[0])

    def fitted(self, predictors: Floats, observed: Floats) -> Floats:
        below = (special.expit if self.link == "logit" else special.ndtr)(predictors[1:] - predictors[0])
        chances = np.zeros(below.shape)
        chances[self._order] = np.maximum(np.diff(below[self._order], axis=0, prepend=0.0), 0.0)
        return chances

    def fitted_slopes(self, predictors: Floats, observed: Floats) -> Floats:
        distance = np.abs(predictors[1:] - predictors[0])
        if self.link == "logit":
            density = (tail := np.exp(-distance)) / (1 + tail) ** 2
        else:
            density = np.exp(-(distance**2) / 2 - _LOG_ROOT_OF_TWO_PI)
        slopes, order = np.zeros((len(density), *predictors.shape)), self._order
        slopes[order, order + 1], slopes[order[1:], order[:-1] + 1] = density[order], -density[order[:-1]]
        slopes[:, 0] = -slopes.sum(axis=1)
        return slopes

    def as_now_ordered(self, predictors: Floats) -> Floats:
        """Give an outcome that had not yet occurred the threshold of the one below it, and so a probability of 0."""
        filled = predictors.copy()
        filled[self._order + 1] = np.maximum.accumulate(predictors[self._order + 1], axis=0)
        return filled
