"""A weighted sample of rows, and how it is thinned.

Thinning takes a row's weight from w to w/π or to 0, which leaves its expected log-likelihood as it was. The caller
folds the difference, so the noise that is left is only that of the rows' departures from their quadratics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.inference.glm.folded import arguments
from streambma.inference.window import Window
from streambma.numerics.balancing import calibrate, draw_balanced, inclusion_chances, whiten

_PER_ROW = ("age", "weight", "variance", "tangent")
# How many made-up moves of the estimate measure what balancing has gained.
_PROBES = 8
# The curvature that a weak prior gives each working coefficient.
_PRIOR_CURVATURE = 0.25


@dataclass(frozen=True)
class Sample:
    """A row stands for `weight` rows like it. `age` counts windows, under a rolling span, and is else 0.

    Each thinning adds to a row's `variance`. `tangent` is the line that stood for its score at one of them, picked in
    proportion to what each added, which gives an unbiased estimate of the error from all. Rows are its last axis.
    """

    rows: Annotated[Window, "rows"]
    age: Annotated[Ints, "age"]
    weight: Annotated[Floats, "weight"]
    variance: Annotated[Floats, "variance"]
    tangent: Annotated[Floats, "tangent"]

    @classmethod
    def of(cls, rows: Window, leading: int) -> "Sample":
        count, tangent = len(rows), np.zeros((leading, leading + 1, len(rows)))
        return cls(rows, np.zeros(count, dtype=np.int64), np.ones(count), np.zeros(count), tangent)

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        vectors = (np.concatenate([getattr(sample, name) for sample in samples], axis=-1) for name in _PER_ROW)
        return cls(Window.join([sample.rows for sample in samples]), *vectors)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Ints) -> "Sample":
        return Sample(self.rows.take(rows), *(getattr(self, name)[..., rows] for name in _PER_ROW))

    @cached_property
    def weighted(self) -> Window:
        return self.rows.scaled(self.weight)

    def reweighted(
        self, family: Family, design: Floats, predictor: Floats, size: int, random: np.random.Generator
    ) -> "Sample":
        """The same rows, of which all but `size` have weight 0. `design` is the working one."""
        rows, weight = self.rows, self.weight
        _, score, bend = family.expansion(predictor, rows.response)
        curvature = rows.weight * family.largest_curvature(predictor, 1.0, rows.response)
        informed = whiten(design, self.weighted.weight * bend[0, 0], _PRIOR_CURVATURE)
        plain = whiten(design, self.weighted.weight, 0.0)
        leverage = np.einsum("ij,ij->j", informed, informed)
        # The first favours rows that matter near this estimate. The second hedges against the estimate moving far.
        needs = weight * [curvature * leverage, rows.weight * np.linalg.norm(plain, axis=0)] + 1e-300
        chance = inclusion_chances((needs / needs.sum(axis=1, keepdims=True)).sum(axis=0), size)
        traits = np.vstack([score[1:], design[len(score) :], predictor - rows.offset])
        drawn = draw_balanced(traits, chance, random) * weight / chance
        new = calibrate(weight, drawn, drawn**2 * (1 - chance), [(informed, curvature), (plain, rows.weight)])

        moves = random.standard_normal((_PROBES, 2)) @ [np.ones(len(self)), _standardised(predictor)]
        moves += _standardised(random.standard_normal((_PROBES, len(self))) @ plain.T @ plain)
        level = score + np.einsum("ijn,jn->in", bend, arguments(family, predictor))
        tangent = np.concatenate([level[:, None], bend], axis=1)
        misses = np.array([self._miss(family, tangent, predictor + move.clip(-6, 6) / 3)[0] for move in moves])
        unbalanced = (misses**2 @ (weight**2 * (1 / chance - 1) * leverage)).sum()
        design_effect = np.square(misses @ (informed * (new - weight)).T).sum() / (unbalanced or 1.0)
        added = design_effect * weight * (1 / chance - 1)
        variance = self.variance + added
        tangent = np.where(random.random(len(self)) * variance < added, tangent, self.tangent)
        return replace(self, weight=new, variance=variance, tangent=tangent)

    def score_errors(self, family: Family, predictor: Floats) -> Floats:
        """Each row's part in the gradient's error. Their squares add up to its variance (Horvitz and Thompson)."""
        return np.sqrt(self.weight * self.variance) * self._miss(family, self.tangent, predictor)

    def _miss(self, family: Family, tangent: Floats, predictor: Floats) -> Floats:
        """Each row's scores at `predictor`, less those of its quadratic."""
        line = tangent[:, 0] - np.einsum("ijn,jn->in", tangent[:, 1:], arguments(family, predictor))
        miss = family.expansion(predictor, self.rows.response)[1] - line
        return np.asarray(self.rows.weight * miss.clip(-1e50, 1e50))


def _standardised(values: Floats) -> Floats:
    centred = values - values.mean(axis=-1, keepdims=True)
    return np.asarray(centred / (centred.std(axis=-1, keepdims=True) + 1e-9))
