"""What a panel adds to the `smc` method's state."""

from dataclasses import dataclass, replace
from typing import Annotated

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

    keys: Annotated[Ints, "keys"]
    centre: Annotated[Floats, "centre"]
    unit: Annotated[Floats, "unit"]
    coefficients: Annotated[Floats, "coefficients"]
    variances: Annotated[Floats, "variances"]
    quadratic: Annotated[Quadratic, "quadratic"]
    allowance: Annotated[Floats, "allowance"]
    quadrature_error: Annotated[float, "quadrature_error"] = 0.0


@dataclass(frozen=True)
class PanelState:
    """`effects` are each group's means at the expansion's estimate. `sums` follow the folded moments' keys."""

    effects: Annotated[Floats, "effects"]
    sums: Annotated[GroupSums | None, "sums"] = None
    expansion: Annotated[Expansion | None, "expansion"] = None

    @property
    def observed(self) -> int:
        """The groups that have rows. One that is only declared keeps its prior mean."""
        return int(np.count_nonzero(self.effects.any(axis=1)))

    def widen(self, positions: Ints) -> "PanelState":
        old = self.expansion
        return replace(self, expansion=old and replace(old, keys=moved_keys(old.keys, positions)))
