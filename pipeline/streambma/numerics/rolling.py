"""A rolling window over any summary that can be added up and scaled.

The summary is kept in parts, one for each age, newest first. Adding the parts up anew at each step, instead of
subtracting the oldest, lets no rounding error build up. Without a rolling window there is a single part.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import zip_longest
from operator import add
from typing import Protocol, Self, TypeVar


class Additive(Protocol):
    def __add__(self, other: Self, /) -> Self:
        """The summary of both sides' rows."""

    def scaled(self, factor: float, /) -> Self:
        """As if each row's weight were multiplied by `factor`."""


Part = TypeVar("Part", bound=Additive)


def aged(parts: Sequence[Part], empty: Part, factor: float, steps: int, span: int | None) -> tuple[Part, ...]:
    """The parts `steps` windows later, with their weights multiplied by `factor`. Only the last `span` ages stay."""
    scaled = tuple(part.scaled(factor) for part in parts)
    return (*[empty] * min(steps, span), *scaled)[:span] if span else scaled


def changed_at(parts: Sequence[Part], empty: Part, age: int, change: Callable[[Part], Part]) -> tuple[Part, ...]:
    """The parts with `change` applied to the one of this age."""
    padded = [*parts, *[empty] * (age + 1 - len(parts))]
    padded[age] = change(padded[age])
    return tuple(padded)


def merged(many: Sequence[Sequence[Part]]) -> tuple[Part, ...]:
    """The parts of several rolling windows, added up age by age."""
    return tuple(reduce(add, (part for part in parts if part is not None)) for parts in zip_longest(*many))
