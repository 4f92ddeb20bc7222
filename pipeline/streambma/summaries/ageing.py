"""How rows lose weight: window by window, or with time, which is the same for every partition."""

from dataclasses import dataclass

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.config.model import ModelSpec
from streambma.data.rows import Rows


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
        stepped = spec.forgetting < 1 or spec.rolling_windows
        return cls(
            spec.forgetting, spec.rolling_windows, width if stepped else 0, spec.half_life and 1000 * spec.half_life
        )

    @property
    def by_time(self) -> bool:
        return bool(self.width or self.half_life)

    @property
    def memory(self) -> int:
        """About how many steps count, or 0 if none are taken."""
        limits = [*filter(None, [self.keep]), *([round(1 / (1 - self.decay))] if self.decay < 1 else [])]
        return min(limits, default=0)

    def by_step(self, rows: Rows) -> list[Rows]:
        """Rows that must be forgotten at different times, apart and oldest first."""
        if not (self.keep and self.width and rows.time is not None):
            return [rows] if len(rows) else []
        spans = rows.time // self.width
        return [rows[np.flatnonzero(spans == span)] for span in np.unique(spans)]

    def steps(self, then: Floats | float, now: float) -> Ints:
        if not self.width:
            return np.zeros(np.shape(then), dtype=np.int64)
        return np.asarray(now // self.width - np.floor_divide(then, self.width), dtype=np.int64)

    def factor(self, then: Floats | float, now: float) -> Floats:
        """What is left now of a weight of 1 then."""
        if self.half_life:
            return np.asarray(np.exp2((then - now) / self.half_life))
        return np.asarray(self.decay ** self.steps(then, now))
