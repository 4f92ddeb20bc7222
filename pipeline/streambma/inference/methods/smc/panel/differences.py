"""Derivatives of the small, smooth maps from variance parameters."""

from collections.abc import Callable

import numpy as np

from streambma.arrays import Floats

_STEP = 1e-4


def derivatives(function: Callable[[Floats], Floats], point: Floats) -> tuple[Floats, Floats, Floats]:
    """The value, and first and second derivatives along the first axes. `function` takes a row a point."""
    size, steps = len(point), _STEP * np.eye(len(point))
    moves = np.array([first * steps[:, None] + second * steps for first in (1, -1) for second in (1, -1)])
    found = function(point + moves.reshape(-1, size))
    up, across, back, down = found.reshape(4, size, size, *found.shape[1:])
    along = np.arange(size)
    return across[0, 0], (up - down)[along, along] / (4 * _STEP), (up - across - back + down) / (4 * _STEP**2)
