"""Quantiles of many distributions at once: of points, of counts, and of mixtures with a spike at zero."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from streambma.arrays import Floats, Ints
from streambma.numerics.compiled import compiled

# With this many degrees of freedom a 95% bound is within 0.00005 sd of the normal's, which is far cheaper.
_AS_GOOD_AS_NORMAL = 50_000
_LARGEST_COUNT = 1e15
_ROOT_OF_TWO_PI = math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Mixture:
    """The posterior of some observations' linear predictors, offsets included, as a mixture.

    Arrays have a row for each component and a column for each observation. A component is a point if `variance` is
    None, and else normal or, given `freedom`, Student-t. `dispersion` is σ² for a Gaussian response, 1/shape for gamma,
    and else 1 or a quasi-likelihood's factor. `others` has a middle axis for a row's further predictors, if its family
    needs them.
    """

    weight: Floats
    location: Floats
    dispersion: Floats
    variance: Floats | None = None
    freedom: Floats | None = None
    others: Floats | None = None

    def interval(self, level: float) -> tuple[Floats, Floats]:
        if self.variance is None:
            return point_interval(self.weight, self.location, level)
        return mixture_interval(self.weight, self.location, self.variance, self.freedom, level)


class _Slabs(NamedTuple):
    """The continuous components of spike-and-slab mixtures: a row for each mixture and a column for each component.

    A point mass has weight 0 here.
    """

    weight: Floats
    centre: Floats
    scale: Floats


def tails(level: float) -> tuple[float, float]:
    """The probabilities below the lower and the upper bound of an equal-tailed interval."""
    return (1 - level) / 2, 1 - (1 - level) / 2


def count_quantile(below: Callable[[Floats], Floats], share: float, guess: Floats) -> Floats:
    """The least whole numbers at which a distribution function reaches this share, by bisection."""
    low, high = np.full(len(guess), -1.0), np.ceil(np.minimum(guess, _LARGEST_COUNT)) + 1
    while (short := (below(high) < share) & (high < _LARGEST_COUNT)).any():
        low, high = np.where(short, high, low), np.where(short, 2 * high, high)
    while np.any(high - low > 1):
        middle = np.ceil((low + high) / 2)
        enough = below(middle) >= share
        low, high = np.where(enough | (high - low <= 1), low, middle), np.where(enough, middle, high)
    return np.asarray(high)


def mixture_interval(
    probability: Floats, location: Floats, variance: Floats, freedom: Floats | None, level: float
) -> tuple[Floats, Floats]:
    """Equal-tailed intervals of normal or Student-t mixtures, one for each column.

    Each row is a component. One with no variance is a point mass at zero, from a model that leaves the coefficient out.
    """
    if freedom is not None and freedom.min() > _AS_GOOD_AS_NORMAL:
        freedom = None
    if len(probability) == 1:
        share = (1 + level) / 2
        reach = np.sqrt(variance[0]) * (ndtri(share) if freedom is None else stdtrit(freedom[0], share))
        # Adding 0.0 turns a bound of -0.0 into 0.0.
        return location[0] - reach + 0.0, location[0] + reach + 0.0
    parts = probability * (variance.T > 0), location.T, np.sqrt(np.maximum(variance.T, 0.0))
    slabs = _Slabs(*map(np.ascontiguousarray, parts))
    mass, wanted = slabs.weight.sum(axis=1), np.array(tails(level))[:, None]
    negative = _distribution(slabs, freedom, np.arange(len(mass)), np.zeros(len(mass)))[0]
    target = np.where(negative >= wanted, wanted, wanted - (1 - mass))
    side, column = np.divmod(np.flatnonzero((negative >= wanted) | (target > negative)), len(mass))
    # With no slab at all the coefficient is known exactly: the intercept of a constant response.
    bounds = np.zeros((2, 1)) + np.where(mass > 0, 0.0, probability @ location)
    bounds[side, column] = _quantiles(slabs, freedom, column, target[side, column] / mass[column])
    return bounds[0], bounds[1]


def point_interval(weight: Floats, points: Floats, level: float) -> tuple[Floats, Floats]:
    """Equal-tailed bounds for each column of weighted points."""
    lower, upper = np.quantile(points, tails(level), axis=0, weights=weight, method="inverted_cdf")
    return lower, upper


def _quantiles(slabs: _Slabs, freedom: Floats | None, column: Ints, share: Floats) -> Floats:
    """Where each listed mixture's slabs reach that share of their mass, by bracketed Newton steps in probits."""
    share, mass = share.clip(1e-15, 1 - 1e-15), slabs.weight.sum(axis=1)[column]
    goal = ndtri(share)
    reaches = (goal, goal) if freedom is None else (stdtrit(freedom.max(), share), stdtrit(freedom.min(), share))
    # A mixture's quantile lies between the least and the greatest of its components' quantiles.
    weight, ends = slabs.weight[column], [slabs.centre[column] + slabs.scale[column] * at[:, None] for at in reaches]
    low = np.minimum(*ends).min(axis=1, where=weight > 0, initial=np.inf)
    point, high = np.vecdot(weight, ends[0]) / mass, np.maximum(*ends).max(axis=1, where=weight > 0, initial=-np.inf)
    result, left = np.empty(len(column)), np.arange(len(column))
    for _ in range(100):
        result[left] = point
        below, density = _distribution(slabs, freedom, column, point) / mass
        going = np.abs(below - share) >= 1e-8
        if not going.any():
            break
        low, high = np.where(below < share, point, low), np.where(below < share, high, point)
        z = ndtri(below.clip(1e-100, 1 - 1e-16))
        newton = point + (goal - z) / np.maximum(density * _ROOT_OF_TWO_PI * np.exp(z**2 / 2), 1e-200)
        point = np.where((newton > low) & (newton < high), newton, (low + high) / 2)
        left, column, share, mass, goal, point, low, high = (
            part[going] for part in (left, column, share, mass, goal, point, low, high)
        )
    return result


def _distribution(slabs: _Slabs, freedom: Floats | None, column: Ints, point: Floats) -> Floats:
    """Two rows: the mass that each listed mixture's slabs have below its point, and their density there."""
    if freedom is None:
        return _normal_distribution(slabs, column, point)
    owner, own = slabs.weight[column].nonzero()
    degrees, (weight, centre, scale) = freedom[own], (part[column[owner], own] for part in slabs)
    z = ((point[owner] - centre) / scale).clip(-1e10, 1e10)
    # The density's constant is approximate, which only shortens the steps a little.
    density = np.exp(-(degrees + 1) / 2 * np.log1p(z**2 / degrees)) / (scale * _ROOT_OF_TWO_PI)
    return np.array([np.bincount(owner, weight * part, len(column)) for part in (stdtr(degrees, z), density)], float)


@compiled
def _normal_distribution(slabs: _Slabs, column: Ints, point: Floats) -> Floats:
    result = np.zeros((2, len(column)))
    for index, mixture in enumerate(column):
        weight, centre, scale = slabs.weight[mixture], slabs.centre[mixture], slabs.scale[mixture]
        for own in range(len(weight)):
            z = (point[index] - centre[own]) / scale[own] if weight[own] else -math.inf
            if z > 8.5:
                result[0, index] += weight[own]
            elif z > -8.5:
                result[0, index] += weight[own] * math.erfc(-z * math.sqrt(0.5)) / 2
                result[1, index] += weight[own] * math.exp(-z * z / 2) / (scale[own] * _ROOT_OF_TWO_PI)
    return result
