"""Basis functions, which turn one number into several columns. Each returns an array with a row for each column."""

from collections.abc import Callable, Sequence

import numpy as np

# It imports `interpolate` on first use, which spares most commands a fifth of their start-up.
import scipy

from streambma.arrays import Floats


def bends(values: Floats, knots: Sequence[float]) -> Floats:
    """The non-linear columns of `curve(x)`. Together with x itself, they span the natural cubic splines on these knots.

    There is one column for each inner knot, which is 1 there and 0 at the outer knots. The middle column is a single
    smooth bend, and ignores the other inner knots. Every other column is 0 at all knots but its own.
    """
    columns = _straight_beyond(
        scipy.interpolate.CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural"), values, knots
    )
    plainest = scipy.interpolate.CubicSpline(
        [knots[0], knots[len(knots) // 2], knots[-1]], [0, 1, 0], bc_type="natural"
    )
    columns[len(columns) // 2] = _straight_beyond(plainest, values, knots)
    return columns


def natural_spline(values: Floats, knots: Sequence[float]) -> Floats:
    """The columns of R's `ns`. The first and last of the `knots` are the boundary knots."""
    padded = _padded(knots, 3)
    every = np.eye(len(padded) - 4)[:, 1:]
    free = np.linalg.qr(scipy.interpolate.BSpline(padded, every, 3)([knots[0], knots[-1]], 2).T, mode="complete")[0][
        :, 2:
    ]
    return _straight_beyond(scipy.interpolate.BSpline(padded, every @ free, 3), values, knots)


def b_spline(values: Floats, knots: Sequence[float], degree: int) -> Floats:
    """The columns of R's `bs`. The first and last of the `knots` are the boundary knots."""
    padded = _padded(knots, degree)
    return np.asarray(scipy.interpolate.BSpline(padded, np.eye(len(padded) - degree - 1)[:, 1:], degree)(values).T)


def polynomials(values: Floats, centres: Sequence[float], norms: Sequence[float]) -> Floats:
    """The columns of R's `poly`, by the three-term recurrence whose coefficients R stores as `coefs`."""
    columns = [np.zeros(len(values)), np.ones(len(values))]
    for degree, centre in enumerate(centres):
        columns.append((values - centre) * columns[-1] - norms[degree + 1] / norms[degree] * columns[-2])
    return np.asarray(np.array(columns[2:]) / np.sqrt(norms[2:])[:, None])


def recurrence(values: Floats, degree: int) -> tuple[list[float], list[float]]:
    """The centres and norms under which `polynomials` are orthonormal over these values."""
    centres, norms, before, now = [], [1.0, float(len(values))], np.zeros(len(values)), np.ones(len(values))
    for _ in range(degree):
        centres.append(float(values @ now**2 / norms[-1]))
        before, now = now, (values - centres[-1]) * now - norms[-1] / norms[-2] * before
        norms.append(float(now @ now))
    return centres, norms


def powers(values: Floats, degree: int) -> Floats:
    return np.asarray(values ** np.arange(1, degree + 1)[:, None])


def harmonics(values: Floats, count: int, period: float) -> Floats:
    """A sine and a cosine for each of the first `count` harmonics of the period."""
    angles = np.arange(1, count + 1)[:, None] * (2 * np.pi * (values % period) / period)
    return np.stack([np.sin(angles), np.cos(angles)], axis=1).reshape(2 * count, len(values))


def _padded(knots: Sequence[float], degree: int) -> Floats:
    return np.pad(np.array(knots), degree, mode="edge")


def _straight_beyond(spline: Callable[..., Floats], values: Floats, knots: Sequence[float]) -> Floats:
    """Evaluate a spline, continuing it as a straight line beyond its outer knots."""
    within = np.clip(values, knots[0], knots[-1])
    return np.asarray(spline(within).T + spline(within, 1).T * (values - within))
