"""Quantiles of many mixtures at once, each of normal or Student-t components and a spike at zero."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from streambma.arrays import Floats, Ints

# With this many degrees of freedom a 95% bound is within 0.00005 sd of the normal's, which is far cheaper.
_AS_GOOD_AS_NORMAL = 50_000


def mixture_interval(
    probability: Floats, location: Floats, variance: Floats, freedom: Floats | None, level: float
) -> tuple[Floats, Floats]:
    """Equal-tailed bounds for each column. A row is a component; one with no variance is the spike."""
    if freedom is not None and freedom.min() > _AS_GOOD_AS_NORMAL:
        freedom = None
    if len(probability) == 1:
        share = (1 + level) / 2
        reach = np.sqrt(variance[0]) * (ndtri(share) if freedom is None else stdtrit(freedom[0], share))
        return location[0] - reach + 0.0, location[0] + reach + 0.0
    lower, upper = (
        sign * _lower_quantile(probability, sign * location, variance, freedom, (1 - level) / 2) for sign in (1, -1)
    )
    # Adding 0.0 turns a bound of -0.0 into 0.0.
    return lower + 0.0, upper + 0.0


def point_interval(weight: Floats, points: Floats, level: float) -> tuple[Floats, Floats]:
    """Equal-tailed bounds for each column of weighted points."""
    tail = (1 - level) / 2
    lower, upper = np.quantile(points, [tail, 1 - tail], axis=0, weights=weight, method="inverted_cdf")
    return lower, upper


def _lower_quantile(
    probability: Floats, location: Floats, variance: Floats, degrees: Floats | None, tail: float
) -> Floats:
    """Solve Σ pₘ Fₘ(q) = tail for each coefficient, by Newton steps on the probit scale in a bracket."""
    width = location.shape[1]
    model, column = np.nonzero(variance > 0)
    weight, centre = probability[model], location[model, column]
    scale = np.sqrt(variance[model, column])
    freedom = None if degrees is None else degrees[model]

    def by_column(values: Floats) -> Floats:
        return np.bincount(column, values, width).astype(np.float64)

    def slab(point: Floats) -> tuple[Floats, Floats]:
        z = np.clip((point[column] - centre) / scale, -1e10, 1e10)
        below = ndtr(z) if freedom is None else stdtr(freedom, z)
        # The t density's constant is approximate, which only shortens the steps a little.
        shape = -(z**2) / 2 if freedom is None else -(freedom + 1) / 2 * np.log1p(z**2 / freedom)
        density = np.exp(shape) / (scale * np.sqrt(2 * np.pi))
        return by_column(weight * below), by_column(weight * density)

    mass = by_column(weight)
    negative = slab(np.zeros(width))[0]
    target = np.where(negative >= tail, tail, tail - (1 - mass))
    in_spike = (negative < tail) & (target <= negative)
    mass = np.maximum(mass, 1e-300)
    share = np.where(in_spike, 0.5, target / mass)
    open_entries = ~in_spike[column]
    column = column[open_entries]
    weight, centre, scale = weight[open_entries], centre[open_entries], scale[open_entries]
    freedom = None if freedom is None else freedom[open_entries]
    # A mixture's quantile lies between those of its components.
    own = centre + scale * (ndtri(share[column]) if freedom is None else _t_quantiles(freedom, share, column))
    low, high = np.full(width, 1e300), np.full(width, -1e300)
    np.minimum.at(low, column, own)
    np.maximum.at(high, column, own)
    point = by_column(weight * own) / mass
    for _ in range(100):
        below, density = slab(point)
        reached = np.clip(below / mass, 1e-100, 1 - 1e-16)
        done = in_spike | (np.abs(reached - share) < 1e-8)
        if done.all():
            break
        low, high = np.where(reached < share, point, low), np.where(reached < share, high, point)
        z = ndtri(reached)
        rate = np.maximum(density / mass * np.sqrt(2 * np.pi) * np.exp(z**2 / 2), 1e-200)
        newton = point + (ndtri(share) - z) / rate
        point = np.where(done, point, np.where((newton > low) & (newton < high), newton, (low + high) / 2))
    # With no slab at all the coefficient is known exactly: the intercept of a constant response.
    return np.where(in_spike, np.where(mass > 1e-300, 0.0, probability @ location), point)


def _t_quantiles(freedom: Floats, share: Floats, column: Ints) -> Floats:
    distinct, index = np.unique(freedom, return_inverse=True)
    return np.asarray(stdtrit(distinct[:, None], share)[index, column])
