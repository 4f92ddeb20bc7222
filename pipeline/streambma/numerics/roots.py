"""Matrix square roots of cross-products, computed so that large means cost no precision.

The response is always the last column.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from streambma.arrays import Floats
from streambma.numerics.moments import Moments

# Rounding leaves a few times 1e-16 of a sum of squares behind. Less than this share of one counts as nothing.
_ROUNDING = 1e-13


def square_root(products: Floats) -> Floats:
    """Rows R with RᵀR equal to a positive semi-definite matrix: as many as its rank."""
    used = np.flatnonzero(np.diag(products) > 0)
    if not len(used):
        return np.zeros((0, len(products)))
    spread = np.sqrt(np.diag(products)[used])
    factor, order, rank, _ = dpstrf(products[np.ix_(used, used)] / np.outer(spread, spread), tol=2e-15 * len(used))
    rows = np.zeros((rank, len(products)))
    rows[:, used[order - 1]] = np.triu(factor[:rank]) * spread[order - 1]
    return rows


def pseudo_rows(moments: Moments) -> Floats:
    """Pseudo-observations: an upper triangular matrix whose cross-products equal those of the real rows."""
    rows = square_root(moments.scatter)
    if moments.weight:
        # The means go first. Beside a column of ones, the factorisation then leaves the centred rows alone.
        rows = np.vstack([np.sqrt(moments.weight) * (moments.mean + moments.remainder), rows])
    return _triangular(rows)


def _triangular(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, mode="r"))


class Triangle(NamedTuple):
    """A least-squares problem reduced to Rβ = r, without the columns that are linearly `dependent` on earlier ones."""

    root: Floats
    response: Floats
    residual: float
    dependent: list[int]

    @classmethod
    def of(cls, moments: Moments) -> "Triangle":
        size = len(moments.mean) - 1
        noise = np.sqrt(_ROUNDING * np.abs(np.diag(moments.scatter)) + 1e-28 * np.diag(moments.products()))
        rows, kept = np.vstack([pseudo_rows(moments), np.zeros((size + 1, size + 1))])[: size + 1], np.arange(size)
        while (lost := np.flatnonzero(np.abs(np.diag(rows))[:-1] <= noise[kept])).size:
            kept, rows = np.delete(kept, lost[0]), _triangular(np.delete(rows, lost[0], axis=1))
        dependent = np.setdiff1d(np.arange(size), kept).tolist()
        return cls(rows[:-1, :-1], rows[:-1, -1], float(rows[-1, -1] ** 2), dependent)


def is_semidefinite(matrix: Floats, squares: Floats) -> bool:
    """Whether a matrix is symmetric and positive semi-definite, allowing for rounding error.

    `squares` gives each column's sum of squares, which sets the size of that error.
    """
    spread = np.sqrt(np.where(squares > 0, squares, 1.0))
    scaled = matrix / np.outer(spread, spread)
    return bool(np.allclose(scaled, scaled.T, rtol=0, atol=1e-8) and np.all(np.linalg.eigvalsh(scaled) > -1e-9))


def difference(whole: Moments, part: Moments, *, of_rows: bool) -> Moments | None:
    """The moments that are left when `part` is removed from `whole`, or None if it cannot be a part of it.

    `of_rows` says that the whole comes from rows alone. Otherwise it may include a prior's uncentred cross-products,
    and the part may be removed from those.
    """
    left = whole - part
    squares = np.diag(whole.scatter) * max(whole.weight / left.weight if left.weight else 1.0, 1.0)
    squares = squares + 1e-17 * whole.weight * whole.mean**2
    gap = (whole.mean - part.mean) + (whole.remainder - part.remainder)
    emptied = abs(whole.weight - part.weight) <= 1e-12 * whole.weight and np.all(part.weight * gap**2 <= 1e-9 * squares)
    if not ((left.weight or emptied) and is_semidefinite(left.scatter, squares)):
        squares = np.diag(whole.products())
        left = replace(Moments.empty(len(squares)), scatter=whole.products() - part.products())
        if of_rows or not is_semidefinite(left.scatter, squares):
            return None
    # A column that no longer varies must not seem to, or it would get a slope fitted to rounding error.
    varying = np.diag(left.scatter) > _ROUNDING / 100 * squares
    mean = left.mean * (left.weight * left.mean**2 > 1e-28 * squares)
    return Moments(left.weight, mean, left.remainder * (mean != 0), left.scatter * np.outer(varying, varying))
