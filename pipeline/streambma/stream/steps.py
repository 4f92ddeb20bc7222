"""A step of the stream: a generator that yields its outputs and returns the new state.

It changes nothing and publishes nothing by itself. Yielding, where it could return a list, keeps memory flat: each
output may hold a whole summary, and one batch may close thousands of windows.
"""

from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

Output = TypeVar("Output")
Other = TypeVar("Other")
Result = TypeVar("Result")

Step = Generator[Output, None, Result]


def run(step: Step[Output, Result], handle: Callable[[Output], object]) -> Result:
    """Give each of the step's outputs to `handle`, and return its result."""
    while True:
        try:
            output = next(step)
        except StopIteration as finished:
            result: Result = finished.value
            return result
        handle(output)


def flat_map(step: Step[Output, Result], convert: Callable[[Output], Iterable[Other]]) -> Step[Other, Result]:
    """The same step, with each output replaced by those that `convert` makes of it."""
    while True:
        try:
            output = next(step)
        except StopIteration as finished:
            result: Result = finished.value
            return result
        yield from convert(output)
