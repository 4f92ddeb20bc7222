"""Rules for averaging over a standard normal vector."""

from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from streambma.arrays import Floats

# Gauss-Hermite points along each axis, by the number of axes: in the rule that is used, and in that which checks it.
_POINTS, _CHECKING_POINTS = {1: 15, 2: 7, 3: 4}, {1: 41, 2: 13, 3: 7, 4: 4}

# Nodes, a row each, and their positive weights.
Rule = tuple[Floats, Floats]


@cache
def normal_rule(order: int, *, quadratic: bool, checking: bool) -> Rule:
    """Every rule is exact to degree 5 at least, which is all that a `quadratic` log-likelihood needs."""
    if checking or order in _POINTS:
        points, weights = hermegauss(3 if quadratic else (_CHECKING_POINTS if checking else _POINTS).get(order, 3))
        weights = np.prod(list(product(weights / weights.sum(), repeat=order)), axis=1)
        return np.array(list(product(points, repeat=order))), weights
    # Stroud's rule, whose nodes lie on the axes and at the corners of a cube.
    axes = np.vstack([np.eye(order), -np.eye(order)]) * np.sqrt((order + 2) / 2)
    corners = np.array(list(product([-1.0, 1.0], repeat=order))) * np.sqrt((order + 2) / (order - 2))
    weights = np.repeat([4.0, (order - 2) ** 2 / len(corners)], [len(axes), len(corners)])
    return np.vstack([axes, corners]), weights / (order + 2) ** 2
