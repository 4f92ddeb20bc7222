"""Finite-difference derivatives of small, smooth functions of the variance parameters."""

from collections.abc import Callable

import numpy as np

from streambma.arrays import Floats

_STEP = 1e-4


def derivatives(function: Callable[[Floats], Floats], point: Floats) -> tuple[Floats, Floats, Floats]:
    """The value at `point`, the first derivatives and the second. The parameters are the derivatives' first axes.

    `function` takes many points at once, one in each row.
    """
    size, steps = len(point), _STEP * np.eye(len(point))
    moves = np.array([first * steps[:, None] + second * steps for first in (1, -1) for second in (1, -1)])
    found = function(point + moves.reshape(-1, size))
    up, across, back, down = found.reshape(4, size, size, *found.shape[1:])
    along = np.arange(size)
    return across[0, 0], (up - down)[along, along] / (4 * _STEP), (up - across - back + down) / (4 * _STEP**2)
