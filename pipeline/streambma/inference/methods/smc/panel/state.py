"""What a panel adds to the `smc` method's state."""

from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.methods.smc.design import moved_keys
from streambma.inference.methods.smc.panel.sums import GroupSums
from streambma.numerics.quadratic import Quadratic


@dataclass(frozen=True)
class Expansion:
    """The integrated log-likelihood of all rows, as a `quadratic` in the distance from the last refit's estimate.

    That estimate is `coefficients`, as `Particles` has them, and the `variances` of the integrated effects and of a
    Gaussian response. A distance is in those variance parameters, after working coefficients of this `centre` and
    `unit`. `allowance` is the gradient that integrating over the coefficients adds for the variances, as in REML.
    `quadrature_error` is the most that a finer rule moved a parameter then, in posterior sds.
    """

    keys: Ints
    centre: Floats
    unit: Floats
    coefficients: Floats
    variances: Floats
    quadratic: Quadratic
    allowance: Floats
    quadrature_error: float = 0.0


@dataclass(frozen=True)
class PanelState:
    """`effects` holds each group's mean effects at the expansion point.

    `sums` has the columns of the folded moments.
    """

    effects: Floats
    sums: GroupSums | None = None
    expansion: Expansion | None = None

    @property
    def observed(self) -> int:
        """The number of groups that have rows. A group that is only declared keeps its prior mean of 0."""
        return int(np.count_nonzero(self.effects.any(axis=1)))

    def widen(self, positions: Ints) -> "PanelState":
        old = self.expansion
        return replace(self, expansion=old and replace(old, keys=moved_keys(old.keys, positions)))
