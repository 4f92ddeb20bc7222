"""How rows lose weight: window by window, or with time, which is the same for every partition."""

from dataclasses import dataclass

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.config.model import ModelSpec
from streambma.data.rows import Rows
from streambma.summaries.summary import Summary


@dataclass(frozen=True)
class Ageing:
    """Each step multiplies weights by `decay`, and only the last `keep` steps count.

    A step is a span of `width` milliseconds or, if that is 0, a window. A `half_life`, in milliseconds, has no steps.
    """

    decay: float
    keep: int | None
    width: int
    half_life: float | None

    @classmethod
    def of(cls, spec: ModelSpec, width: int) -> "Ageing":
        stepped = spec.decay < 1 or spec.rolling_windows
        return cls(spec.decay, spec.rolling_windows, width if stepped else 0, spec.half_life and 1000 * spec.half_life)

    @property
    def by_time(self) -> bool:
        return bool(self.width or self.half_life)

    @property
    def by_window(self) -> bool:
        return bool(self.memory) and not self.by_time

    @property
    def memory(self) -> int:
        """About how many steps count, or 0 if rows do not age in steps."""
        limits = [*filter(None, [self.keep]), *([round(1 / (1 - self.decay))] if self.decay < 1 else [])]
        return min(limits, default=0)

    def split_by_age(self, rows: Rows) -> list[Rows]:
        """The rows in groups that leave a rolling window together, oldest first."""
        steps = rows.time // self.width if self.width and rows.time is not None else rows.window
        if not self.keep or steps is None:
            return [rows] if len(rows) else []
        return [rows[np.flatnonzero(steps == step)] for step in np.unique(steps)]

    def of_rows(self, rows: Rows, summary: Summary) -> tuple[Floats | float, int | None]:
        """What ageing has left of each row's weight by now, and the age of one group from `split_by_age`.

        The age is 0 without a rolling window, and None if the rows have left it.
        """
        factor: Floats | float = 1.0
        age = 0
        if self.by_time and rows.time is not None and summary.clock is not None:
            factor, age = self.factor(rows.time, summary.clock), int(self.steps(rows.time[0], summary.clock))
        elif self.by_window and rows.window is not None:
            ages = summary.steps - rows.window
            factor, age = np.asarray(self.decay**ages), int(ages[0])
        if not self.keep:
            return factor, 0
        return factor, age if age < self.keep else None

    def steps(self, then: Floats | float, now: float) -> Ints:
        if not self.width:
            return np.zeros(np.shape(then), dtype=np.int64)
        return np.asarray(now // self.width - np.floor_divide(then, self.width), dtype=np.int64)

    def factor(self, then: Floats | float, now: float) -> Floats:
        """What is left at the time `now` of a weight that was 1 at the time `then`."""
        if self.half_life:
            return np.asarray(np.exp2((then - now) / self.half_life))
        return np.asarray(self.decay ** self.steps(then, now))
