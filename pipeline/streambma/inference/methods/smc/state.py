"""What the `smc` method stores."""

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.methods.smc.design import ExpandedColumns, Lines, Placement, moved_keys
from streambma.inference.methods.smc.panel.state import PanelState
from streambma.inference.methods.smc.records import Records
from streambma.numerics.moments import Moments
from streambma.results import Validation


@dataclass(frozen=True)
class Particles:
    """The stored particles, one in each row, with fields as in `target.Cloud`.

    `coefficients` are on the data's scale: the intercept, then one for each expanded column in `keys`. A Gaussian model
    needs no `noise`, and stores none. `moved_size` is the effective sample size when the particles last moved, `step`
    the moves' tuning, and `scales` the prior's settings at that time.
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
class FoldedMoments:
    """The moments of rows that are not kept, over the expanded columns `keys` and then the response.

    Unless that is Gaussian, `folded_at` has the predictor at which each row was expanded in the response's place.
    """

    keys: Ints
    moments: Moments
    folded_at: Moments | None = None

    def over(self, columns: ExpandedColumns) -> "FoldedMoments":
        """These moments, extended to the current expanded columns."""
        places, width = np.append(columns.places(self.keys), len(columns.keys)), len(columns.keys) + 1
        return FoldedMoments(
            columns.keys, self.moments.widen(places, width), self.folded_at and self.folded_at.widen(places, width)
        )

    def with_lines(self, lines: Lines) -> "FoldedMoments":
        return FoldedMoments(self.keys, lines.filled(self.moments), self.folded_at and lines.filled(self.folded_at))

    def __add__(self, other: "FoldedMoments") -> "FoldedMoments":
        folded_at = self.folded_at + other.folded_at if self.folded_at and other.folded_at else other.folded_at
        return FoldedMoments(self.keys, self.moments + other.moments, folded_at)


@dataclass(frozen=True)
class SmcState:
    """The kept rows in `chunks`, the moments of the others, and the particles. The warm-up has only `chunks`.

    The particles are compared with a batch sample after `check_at` rows, or never again if that is 0.
    `disagreeing` names what failed the last comparison. `events` count what the latest window took.
    With a `panel`, the particles and folded moments are those of its outer model.
    """

    count: int = 0
    chunks: tuple[Records, ...] = ()
    folded: FoldedMoments | None = None
    placement: Annotated[Placement | None, "frame"] = None
    particles: Particles | None = None
    check_at: int = 0
    validation: tuple[Validation, ...] = ()
    disagreeing: tuple[str, ...] = ()
    events: dict[str, float] = field(default_factory=dict)
    panel: PanelState | None = None

    @property
    def kept(self) -> int:
        return sum(map(len, self.chunks))

    def widen(self, positions: Ints) -> "SmcState":
        return replace(
            self,
            chunks=tuple(chunk.widen(positions) for chunk in self.chunks),
            folded=self.folded and replace(self.folded, keys=moved_keys(self.folded.keys, positions)),
            particles=self.particles and replace(self.particles, keys=moved_keys(self.particles.keys, positions)),
            panel=self.panel and self.panel.widen(positions),
        )
