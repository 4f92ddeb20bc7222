"""The renewable estimate of the full model (Luo and Song 2020).

Each window is fitted together with a quadratic for the earlier ones, and then joins that quadratic,
expanded at the new estimate.
"""

from dataclasses import dataclass

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.glm.folded import Folded
from streambma.inference.glm.likelihood import Glm, GlmLikelihood
from streambma.inference.method import Context
from streambma.inference.window import Window

# Rows are first folded once there are this many for each slope; for a binary response, this many of the rarer outcome.
_ROWS_A_SLOPE = 3


@dataclass(frozen=True)
class Renewable:
    """The state of the renewable estimate.

    `held` keeps the first rows until there are enough for an estimate. `separated` lists the stored columns that
    separated the outcomes at the last fit.
    """

    held: Window
    folded: Folded
    separated: Ints
    estimate: Floats | None = None

    @classmethod
    def empty(cls, width: int) -> "Renewable":
        return cls(Window.empty(width), Folded.empty(width), np.zeros(0, dtype=np.int64))

    def widen(self, positions: Ints, width: int) -> "Renewable":
        return Renewable(
            self.held.widen(positions, width), self.folded.widen(positions, width), positions[self.separated]
        )

    def holding(self, window: Window) -> "Renewable":
        return Renewable(Window.join([self.held, window]), self.folded, self.separated[:0], self.estimate)

    def __add__(self, other: "Renewable") -> "Renewable":
        separated = np.intersect1d(self.separated, other.separated)
        return Renewable(Window.join([self.held, other.held]), self.folded + other.folded, separated)

    def likelihood(self, glm: Glm, context: Context) -> GlmLikelihood:
        return GlmLikelihood(glm, self.held, self.folded, context, self.separated, self.estimate)

    def renewed(self, likelihood: GlmLikelihood) -> "Renewable":
        """Fold the held rows at the estimate that `likelihood`, made from this state, gives."""
        estimate = likelihood.stored(likelihood.full_mode)
        return Renewable(
            Window.empty(self.held.design.shape[1]),
            self.folded + Folded.of(likelihood.context.wiring, likelihood.glm.evidence, self.held, estimate),
            likelihood.basis.columns[likelihood.separated],
            estimate,
        )


def has_enough_rows(likelihood: GlmLikelihood) -> bool:
    """Whether the rows so far give an estimate that later ones will not move far."""
    context = likelihood.context
    rate = context.moments.mean[-1]
    share = min(rate, 1 - rate) if likelihood.glm.family.binary else 1.0
    enough = min(context.size * share, context.count) >= _ROWS_A_SLOPE * (len(likelihood.basis.columns) + 1)
    return bool(enough and not likelihood.one_outcome)
