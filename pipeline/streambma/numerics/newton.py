"""Damped Newton ascent, for objectives that are evaluated in Python."""

from collections.abc import Callable
from typing import TypeVar

from streambma.arrays import Floats

Expansion = TypeVar("Expansion")

_MOST_STEPS, _MOST_HALVINGS = 50, 40


def ascend(
    value: Callable[[Floats], float], expand: Callable[[Floats], tuple[Floats | None, Expansion]], point: Floats
) -> tuple[Floats, Expansion]:
    """Maximise `value` from `point`, halving each step until it gains. Returns the last point and its expansion.

    `expand` takes a point and returns Newton's step from it, or None if the mode is near enough, and the expansion
    there.
    """
    reached, (step, expansion) = value(point), expand(point)
    for _ in range(_MOST_STEPS):
        trials = () if step is None else (point + step / 2**halvings for halvings in range(_MOST_HALVINGS))
        better = next(((trial, height) for trial in trials if (height := value(trial)) >= reached), None)
        if better is None:
            break
        point, reached = better
        step, expansion = expand(point)
    return point, expansion
