"""The interfaces of an inference method, and the `Context` that tells a method about the stream."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.inference.basis import Basis, Candidates
from streambma.inference.fit import Fit
from streambma.inference.window import Window
from streambma.inference.wiring import Fill, Wiring
from streambma.numerics.moments import Moments

if TYPE_CHECKING:
    from streambma.inference.glm.folded import Folded

State = TypeVar("State")
# Each stored column's term and levels.
Cells = Sequence[tuple[int, tuple[str, ...]]]
# BIC's n is at least this. With fewer events, BIC would penalise a slope less than AIC does, or not at all.
_LEAST_EVENTS = 7.0


@dataclass(frozen=True)
class Context:
    """The stream so far, the window being added included.

    `moments` cover the stored design, its gaps filled, and then the response. The stored design has a column for
    every level of a factor; `candidates` are those left once baselines are set aside. `cells` gives each stored
    column's term and levels; a column that is no term's has −1.

    When rows are read again, `expansion_point` holds the stored coefficients that the last pass ended with.
    The rows' weights are to be multiplied by `scale`, as they are in the moments.
    In a panel, the largest grouping's terms have one column, with no levels, for the row's number among `groups`.
    """

    moments: Moments
    count: int
    candidates: Candidates
    cells: Cells
    wiring: Wiring
    fill: Fill | None
    seed: int
    expansion_point: Floats | None = None
    scale: float = 1.0
    groups: tuple[str, ...] = ()

    @property
    def size(self) -> float:
        """The effective sample size: rows by their weights, less what has been forgotten."""
        return self.moments.weight

    @property
    def observations(self) -> float:
        """The n of BIC and of a unit-information prior. A censored time does not count (Volinsky and Raftery 2000)."""
        if not self.wiring.family.timed:
            return self.size
        return max(float(self.size * self.moments.mean[-1]), _LEAST_EVENTS)

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.moments, min(self.count, self.size), self.candidates, self.wiring, self.fill)

    @property
    def response_varies(self) -> bool:
        if self.wiring.family.categorical:
            return len(self.wiring.in_use) > 1
        return bool(self.moments.mean[-1] > 0 if self.wiring.family.timed else self.moments.varies[-1])

    def response_scale(self, family: Family) -> float:
        """1 for a probability, and else the response's standard deviation."""
        if family.binary or family.joint or not self.response_varies:
            return 1.0
        return float(np.sqrt(self.moments.scatter[-1, -1] / self.size))

    def random(self) -> np.random.Generator:
        """A generator fixed by the seed and the stream position, so that a replay repeats itself."""
        return np.random.default_rng((self.seed, self.count))


class Method(Protocol[State]):
    """A way to learn from a stream. Its states are frozen dataclasses of numbers and arrays, for `state.format`."""

    @property
    def keeps_rows(self) -> bool:
        """Whether the state holds individual records."""

    def start(self, width: int) -> State: ...

    def widen(self, state: State, positions: Ints, width: int) -> State:
        """Move the stored columns to `positions` among `width`; the new ones were zero so far."""

    def update(self, state: State, window: Window, context: Context) -> State: ...

    def merge(self, states: Sequence[State], context: Context) -> State:
        """Combine the states of disjoint sets of rows. A method registered as unable to merge is given only one."""

    def posterior(self, state: State, context: Context) -> Fit: ...

    def movement(self, state: State, context: Context, before: Floats, after: Floats) -> float:
        """Σ w (change in the fitted mean)² over all rows so far, between two `Fit.stored_coefficients`."""


class Forgetful(Protocol[State]):
    """A method that can down-weight old rows. Its registry entry has `forgets` set."""

    def aged(self, state: State, factor: float, steps: int) -> State:
        """Multiply every row's weight by `factor` and, under a rolling span, make it `steps` windows older."""


class Revisable(Protocol[State]):
    """A method that can remove rows that it has learned from. Its registry entry has `withdraws` set."""

    def without(self, state: State, window: Window, context: Context, age: int) -> State:
        """Take out rows that were added, at the weights that they have now. The context still has them.

        `age` is their age in a rolling window, and 0 without one.
        """


@runtime_checkable
class Expandable(Protocol):
    """A method that can give the log-likelihood of all its rows as a quadratic."""

    def expansion(self, state: Any, context: Context) -> "Folded":
        """In the stored coefficients, at their estimate."""


@runtime_checkable
class Sampling(Protocol):
    """A method that keeps rows, over which predictions can be averaged."""

    def sample(self, state: Any, context: Context) -> Window | None:
        """Weighted rows that stand for all the rows, or None if those that it has do not."""


@runtime_checkable
class Thinning(Protocol):
    """A method whose updates are cheap, except for those that subsample its kept rows."""

    def has_just_thinned(self, state: Any) -> bool:
        """A hint on the last update's cost, on which no result depends."""

    def last_estimate(self, state: Any) -> Floats | None:
        """The stored coefficients at which it last thinned, if they still suit the stored columns."""


class StoredColumns(NamedTuple):
    """The layout of the stored design: the `cells` and `groups` of a `Context`."""

    cells: Cells
    groups: tuple[str, ...]


@runtime_checkable
class GroupedMethod(Protocol[State]):
    """The extra operation of a method that fits random effects."""

    def regrouped(self, state: State, before: StoredColumns, after: StoredColumns) -> State:
        """Convert the state when a grouping switches between indicator columns and group numbers, or is renumbered."""
