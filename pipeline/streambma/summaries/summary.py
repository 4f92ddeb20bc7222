"""The summary: all that is remembered of the rows that a model has learned from."""

from dataclasses import dataclass, field
from typing import Any

from streambma.arrays import Floats
from streambma.checks.sums import CheckSums
from streambma.data.coding import Levels
from streambma.numerics.moments import Moments
from streambma.timeline.spans import Timeline
from streambma.values.faults import Tally, Total


@dataclass(frozen=True)
class Summary:
    """`Engine` has the operations on it: empty, add, merge and widen."""

    # How many rows were used and rejected, and how many windows have closed. Ageing does not lower these.
    count: int
    rejected: int
    windows: int
    levels: Levels
    # Of the stored design's columns, and then the response.
    moments: Moments
    # The state of the inference method.
    method: Any
    # Under `rolling_windows`, the moments of each window, newest first.
    history: tuple[Moments, ...] = ()
    # Why rows were rejected, and the total of the used rows' responses. Neither ages.
    tally: Tally = field(default_factory=Tally)
    outcomes: Total = field(default_factory=Total)
    # If rows age by time: the time, in milliseconds, at which they have their present weights.
    clock: float | None = None
    # How many rows were replaced or withdrawn. Their moments bound the rounding error of what is left.
    corrections: int = 0
    withdrawals: int = 0
    removed: Moments | None = None
    # If rows age window by window: how many times they have aged.
    steps: int = 0
    # How long each variable has kept its value, as `summaries.streaks` describes.
    streaks: Floats | None = None
    # The rows stretch by stretch, without ageing. A model with very many columns has none.
    timeline: Timeline | None = None
    # Of the last row, in milliseconds. Among merged summaries it is the latest of theirs.
    time: float | None = None
    # The sums from which the model's fit is checked.
    checks: CheckSums | None = None

    @property
    def informative(self) -> bool:
        """Whether any row has weight. All may have been withdrawn, or have aged away."""
        return bool(self.count and self.moments.weight)
