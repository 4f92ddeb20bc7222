"""A weighted sample of rows, and how it is thinned.

Thinning takes a row's weight from w to w/π or to 0, which leaves its expected log-likelihood as it was. The caller
folds the difference, so the noise that is left is only that of the rows' departures from their quadratics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.families import derivatives, largest_curvature
from streambma.inference.window import Window
from streambma.lazy import lazy
from streambma.numerics.balancing import calibrate, draw_balanced, inclusion_chances, whiten

_PER_ROW = ("age", "weight", "variance", "folded_at")
# How many made-up moves of the estimate measure what balancing has gained.
_PROBES = 8
# The curvature that a weak prior gives each working coefficient.
_PRIOR_CURVATURE = 0.25


@dataclass(frozen=True)
class Sample:
    """A row stands for `weight` rows like it. `age` counts windows, under a rolling span, and is else 0.

    Each thinning adds to a row's `variance`. `folded_at` is its linear predictor at one of them, picked in proportion
    to what each added, so that two numbers give an unbiased estimate of the error from all.
    """

    rows: Annotated[Window, "rows"]
    age: Annotated[Ints, "age"]
    weight: Annotated[Floats, "weight"]
    variance: Annotated[Floats, "variance"]
    folded_at: Annotated[Floats, "folded_at"]

    @classmethod
    def of(cls, rows: Window) -> "Sample":
        return cls(rows, np.zeros(len(rows), dtype=np.int64), np.ones(len(rows)), *np.zeros((2, len(rows))))

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        vectors = (np.concatenate([getattr(sample, name) for sample in samples]) for name in _PER_ROW)
        return cls(Window.join([sample.rows for sample in samples]), *vectors)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Ints) -> "Sample":
        return Sample(self.rows.take(rows), *(getattr(self, name)[rows] for name in _PER_ROW))

    @lazy
    def weighted(self) -> Window:
        return self.rows.scaled(self.weight)

    def reweighted(
        self, family: int, design: Floats, predictor: Floats, size: int, random: np.random.Generator
    ) -> "Sample":
        """The same rows, of which all but `size` have weight 0. `design` is the working one."""
        rows, weight = self.rows, self.weight
        curvature = rows.weight * largest_curvature(family, predictor, 1.0, rows.response)
        informed = whiten(
            design, self.weighted.weight * derivatives(family, predictor, rows.response)[2], _PRIOR_CURVATURE
        )
        plain = whiten(design, self.weighted.weight, 0.0)
        leverage = np.einsum("ij,ij->j", informed, informed)
        # The first favours rows that matter near this estimate. The second hedges against the estimate moving far.
        needs = weight * [curvature * leverage, rows.weight * np.linalg.norm(plain, axis=0)] + 1e-300
        chance = inclusion_chances((needs / needs.sum(axis=1, keepdims=True)).sum(axis=0), size)
        drawn = draw_balanced(np.vstack([design[1:], predictor - rows.offset]), chance, random) * weight / chance
        new = calibrate(weight, drawn, drawn**2 * (1 - chance), [(informed, curvature), (plain, rows.weight)])

        moves = random.standard_normal((_PROBES, 2)) @ [np.ones(len(self)), _standardised(predictor)]
        moves += _standardised(random.standard_normal((_PROBES, len(self))) @ plain.T @ plain)
        misses = np.array([self._miss(family, predictor, predictor + move.clip(-6, 6) / 3) for move in moves])
        unbalanced = (misses**2 @ (weight**2 * (1 / chance - 1) * leverage)).sum()
        design_effect = np.square(misses @ (informed * (new - weight)).T).sum() / (unbalanced or 1.0)
        added = design_effect * weight * (1 / chance - 1)
        variance = self.variance + added
        folded_at = np.where(random.random(len(self)) * variance < added, predictor, self.folded_at)
        return replace(self, weight=new, variance=variance, folded_at=folded_at)

    def score_variance(self, family: int, predictor: Floats) -> Floats:
        """Each row's part in the variance of the gradient's error at these predictors (Horvitz and Thompson)."""
        miss = np.where(self.variance > 0, self._miss(family, self.folded_at, predictor), 0.0)
        return np.asarray(self.weight * self.variance * miss**2)

    def _miss(self, family: int, folded_at: Floats, predictor: Floats) -> Floats:
        """Each row's score at `predictor`, less that of its quadratic."""
        _, score, curvature = derivatives(family, folded_at, self.rows.response)
        miss = derivatives(family, predictor, self.rows.response)[1] - score + curvature * (predictor - folded_at)
        return np.asarray(self.rows.weight * miss.clip(-1e50, 1e50))


def _standardised(values: Floats) -> Floats:
    centred = values - values.mean(axis=-1, keepdims=True)
    return np.asarray(centred / (centred.std(axis=-1, keepdims=True) + 1e-9))
