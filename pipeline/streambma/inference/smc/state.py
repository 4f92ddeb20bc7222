"""What the `smc` method stores."""

from dataclasses import dataclass, field, replace

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.moments import Moments
from streambma.inference.smc.design import Columns, Frame, moved_keys
from streambma.inference.smc.records import Records
from streambma.results import Validation


@dataclass(frozen=True)
class Particles:
    """A row each, as in `target.Cloud`. `coefficients` are on the data's scale: the intercept, then one a key.

    A Gaussian model needs no `noise`, and stores none. `moved_size` is the effective sample size when
    the particles last moved, `step` the moves' tuning, and `scales` the prior's settings at that time.
    """

    keys: Ints
    variances: Floats
    noise: Floats
    coefficients: Floats
    density: Floats
    log_weight: Floats
    moved_size: float
    step: float
    scales: tuple[float, ...]


@dataclass(frozen=True)
class Folded:
    """The moments of rows that are not kept, over the expanded columns `keys` and then the response."""

    keys: Ints
    moments: Moments

    def over(self, columns: Columns) -> Moments:
        """The same moments over the columns as they are now."""
        width = len(columns.keys)
        return self.moments.widen(np.append(columns.places(self.keys), width), width + 1)


@dataclass(frozen=True)
class SmcState:
    """During the warm-up there are only `chunks`.

    The particles are compared with a batch sample after `check_at` rows, or never again if that is 0.
    `disagreeing` names what failed the last comparison. `events` count what the latest window took.
    """

    count: int = 0
    chunks: tuple[Records, ...] = ()
    folded: Folded | None = None
    frame: Frame | None = None
    particles: Particles | None = None
    check_at: int = 0
    validation: tuple[Validation, ...] = ()
    disagreeing: tuple[str, ...] = ()
    events: dict[str, float] = field(default_factory=dict)

    @property
    def kept(self) -> int:
        return sum(map(len, self.chunks))

    def widen(self, positions: Ints) -> "SmcState":
        return replace(
            self,
            chunks=tuple(chunk.widen(positions) for chunk in self.chunks),
            folded=self.folded and replace(self.folded, keys=moved_keys(self.folded.keys, positions)),
            particles=self.particles and replace(self.particles, keys=moved_keys(self.particles.keys, positions)),
        )
