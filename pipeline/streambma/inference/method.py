"""What every method offers, and what it is told about the stream."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.inference.basis import Basis
from streambma.inference.fit import Fit
from streambma.inference.window import Window
from streambma.numerics.moments import Moments

State = TypeVar("State")


@dataclass(frozen=True)
class Context:
    """The stream so far, the window being added included.

    `moments` cover the stored design and then the response. The stored design has a column for
    every level of a factor; `candidates` are those left once baselines are set aside, in the order
    of their terms, `term_of`. `cells` gives each stored column's term and levels. A family's own parameters
    come first in both, with the term −1.

    When rows are read again, `guide` holds the stored coefficients that the last pass ended with.
    """

    moments: Moments
    count: int
    candidates: Ints
    term_of: Ints
    cells: Sequence[tuple[int, tuple[str, ...]]]
    seed: int
    guide: Floats | None = None

    @property
    def size(self) -> float:
        """The effective sample size: rows by their weights, less what has been forgotten."""
        return self.moments.weight

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.moments, min(self.count, self.size), self.candidates, self.term_of)

    @property
    def response_varies(self) -> bool:
        return bool(self.moments.varies[-1])

    def response_scale(self, family: Family) -> float:
        """1 for a probability, and else the response's standard deviation."""
        if family.binary or not self.response_varies:
            return 1.0
        return float(np.sqrt(self.moments.scatter[-1, -1] / self.size))

    def random(self) -> np.random.Generator:
        """A generator fixed by the seed and the stream position, so that a replay repeats itself."""
        return np.random.default_rng((self.seed, self.count))


class Method(Protocol[State]):
    """States are frozen dataclasses of numbers and arrays, which `engine.state.format` can store."""

    @property
    def keeps_rows(self) -> bool:
        """Whether the state holds individual records."""

    def start(self, width: int) -> State: ...

    def widen(self, state: State, positions: Ints, width: int) -> State:
        """Move the stored columns to `positions` among `width`; the new ones were zero so far."""

    def update(self, state: State, window: Window, context: Context) -> State: ...

    def merge(self, states: Sequence[State], context: Context) -> State:
        """A method whose entry says that it does not merge gets one state only."""

    def posterior(self, state: State, context: Context) -> Fit: ...

    def movement(self, state: State, context: Context, before: Floats, after: Floats) -> float:
        """Σ w (change in the fitted mean)² over all rows so far, between two `Fit.stored_coefficients`."""
