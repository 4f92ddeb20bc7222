"""Rules for averaging over a standard normal vector."""

from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from streambma.arrays import Floats

# Gauss-Hermite points along each axis, by the number of axes.
_POINTS = {1: 15, 2: 7, 3: 4}


@cache
def normal_rule(order: int, *, quadratic: bool) -> tuple[Floats, Floats]:
    """Nodes, a row each, and positive weights.

    Every rule is exact to degree 5 at least, which is all that a `quadratic` log-likelihood needs.
    """
    if order in _POINTS:
        points, weights = hermegauss(3 if quadratic else _POINTS[order])
        weights = np.prod(list(product(weights / weights.sum(), repeat=order)), axis=1)
        return np.array(list(product(points, repeat=order))), weights
    # Stroud's rule, whose nodes lie on the axes and at the corners of a cube.
    axes = np.vstack([np.eye(order), -np.eye(order)]) * np.sqrt((order + 2) / 2)
    corners = np.array(list(product([-1.0, 1.0], repeat=order))) * np.sqrt((order + 2) / (order - 2))
    weights = np.repeat([4.0, (order - 2) ** 2 / len(corners)], [len(axes), len(corners)])
    return np.vstack([axes, corners]), weights / (order + 2) ** 2
