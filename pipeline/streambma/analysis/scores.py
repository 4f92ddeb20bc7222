"""How well windows were predicted before they were used: one window, and all so far."""

import math
from dataclasses import dataclass, field

import numpy as np

from streambma.analysis.ranks import Ranks
from streambma.data.coding import Levels
from streambma.data.rows import Rows
from streambma.design import matrices
from streambma.design.estimate import Estimate
from streambma.families.base import Family
from streambma.families.kernel import FAR
from streambma.inference.window import Window
from streambma.inference.wiring import with_offset
from streambma.numerics.quantiles import Mixture
from streambma.summaries.engine import Engine

# This score is the root of a mean, so its squares are what add up.
_ROOT = "rmse"
# These compare pairs of rows, so they come from the ranks of all windows together.
_PAIRED = ("auc", "concordance")


@dataclass(frozen=True)
class Scores:
    """Means over `rows` rows. `weights` are those behind each mean: a window with one outcome only has no AUC."""

    rows: int = 0
    means: dict[str, float] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    # None if an earlier release scored some of the rows. The paired scores are then the means of the windows' own.
    ranks: Ranks | None = field(default=None, compare=False)

    @classmethod
    def of(cls, family: Family, mixture: Mixture, window: Window) -> "Scores":
        weight = float(window.weight.sum())
        observed = family.observed(window.response, window.design[:, : len(family.own)])
        means = family.scores(mixture, observed, window.weight / weight)
        return cls(len(window), means, dict.fromkeys(means, weight), Ranks.of(family, mixture, window))

    def scaled(self, factor: int) -> "Scores":
        """The same scores with `factor` times the weight, for a window that is scored in place of several."""
        weights = {name: factor * weight for name, weight in self.weights.items()}
        return Scores(self.rows, self.means, weights, self.ranks and self.ranks.scaled(factor))

    def __add__(self, other: "Scores") -> "Scores":
        if not (self.rows and other.rows):
            return self if self.rows else other
        means, weights = other.means | self.means, other.weights | self.weights
        for name in self.means.keys() & other.means.keys():
            weights[name] += other.weights[name]
            ours, theirs, share = self.means[name], other.means[name], other.weights[name] / weights[name]
            if name == _ROOT:
                means[name] = math.sqrt(ours**2 + share * (theirs**2 - ours**2))
            else:
                means[name] = ours + share * (theirs - ours)
        ranks = self.ranks and other.ranks and self.ranks + other.ranks
        if ranks and (paired := ranks.concordance()) is not None:
            means |= {name: paired for name in _PAIRED if name in means}
        return Scores(self.rows + other.rows, means, weights, ranks)


@dataclass(frozen=True)
class PlugIn:
    """A posterior's mean coefficients and dispersion, which predict a window at almost no cost."""

    estimate: Estimate
    dispersion: float

    def score(self, engine: Engine, rows: Rows) -> Scores:
        coefficients, wiring = self.estimate.coefficients, matrices.wiring(engine.layout(self.estimate.levels))
        family = wiring.family_at(coefficients)
        if not (window := scorable(engine, rows, self.estimate.levels, family)):
            return Scores()
        predictors = with_offset(wiring.predictors(window, coefficients), window)
        mixture = Mixture(np.ones(1), predictors[:1], np.array([self.dispersion]), others=predictors[None, 1:])
        return Scores.of(family, mixture, window)


def scorable(engine: Engine, rows: Rows, levels: Levels, family: Family) -> Window | None:
    """The rows that have no level beyond these, and no outcome that the family has not seen, if there are any."""
    rows = rows.recoded(levels)
    if rows.codes.size and rows.codes.min() < 0:
        rows = rows[np.flatnonzero((rows.codes >= 0).all(axis=1))]
    if -FAR in family.own:
        rows = rows[np.flatnonzero(np.array(family.own)[rows.codes[:, -1]] != -FAR)]
    return engine.window(rows, levels) if len(rows) else None
