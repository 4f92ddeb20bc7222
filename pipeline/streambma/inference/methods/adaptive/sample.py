"""A weighted sample of rows, and how it is thinned.

Thinning takes a row's weight from w to w/π or to 0, which leaves its expected log-likelihood as it was. The caller
folds the difference, so the noise that is left is only that of the rows' departures from their quadratics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.families.kernel import FAR
from streambma.inference.methods.adaptive.importance import Importance
from streambma.inference.window import Window
from streambma.numerics.balancing import calibrate, draw_balanced, inclusion_chances

_PER_ROW = ("age", "weight", "variance")
# The number of random moves of the estimate that are used to measure how much balancing reduces the variance.
_PROBES = 8


@dataclass(frozen=True)
class Sample:
    """Rows that each represent `weight` similar rows. Under a rolling span `age` counts windows; otherwise it is 0.

    The other two fields estimate the sampling error. Each thinning adds to a row's `variance`. `folded_at` has the
    row's linear predictors at one of those thinnings, chosen with probability proportional to what it added, which
    makes the estimate unbiased. Rows lie along its last axis.
    """

    rows: Window
    age: Ints
    weight: Floats
    variance: Floats
    folded_at: Floats

    @classmethod
    def of(cls, rows: Window) -> "Sample":
        count = len(rows)
        return cls(rows, np.zeros(count, dtype=np.int64), np.ones(count), np.zeros(count), np.zeros((1, count)))

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        vectors = (np.concatenate([getattr(sample, name) for sample in samples]) for name in _PER_ROW)
        age, weight, variance = vectors
        count = max(len(sample.folded_at) for sample in samples)
        folded_at = np.hstack([sample._folded_at(count) for sample in samples])
        return cls(Window.join([sample.rows for sample in samples]), age, weight, variance, folded_at)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Ints) -> "Sample":
        vectors = (getattr(self, name)[..., rows] for name in (*_PER_ROW, "folded_at"))
        return Sample(self.rows.take(rows), *vectors)

    def places_of(self, rows: Window, age: int) -> Ints:
        """For each of `rows`, the place of an equal row of this age that stands for itself alone, or −1."""
        whole = np.flatnonzero((self.weight == 1) & (self.age == age))
        return np.append(whole, -1)[self.rows.take(whole).places_of(rows)]

    def widen(self, positions: Ints, width: int) -> "Sample":
        places = np.append(0, positions[: len(self.folded_at) - 1] + 1)
        folded_at = np.full((places.max() + 1, len(self)), -FAR)
        folded_at[places] = self.folded_at
        return replace(self, rows=self.rows.widen(positions, width), folded_at=folded_at)

    def scaled(self, factor: float) -> "Sample":
        return self if factor == 1 else replace(self, rows=self.rows.scaled(factor))

    @cached_property
    def weighted(self) -> Window:
        return self.rows.scaled(self.weight)

    def reweighted(
        self, family: Family, design: Floats, at: Floats, observed: Floats, size: int, random: np.random.Generator
    ) -> "Sample":
        """Thin the sample: the same rows with new weights, of which all but `size` are 0.

        `design` has the working intercept and each column of slopes once. `at` has the rows' predictors.
        """
        rows, weight, lead = self.rows, self.weight, int(at.std(axis=1).argmax()) if family.slopes_by_outcome else 0
        own = Importance(family, rows.weight, weight, design, at, observed)
        score, bend, curvature, leverage = own.score, own.bend, own.curvature, own.leverage
        informed, plain, chance = own.informed, own.plain, inclusion_chances(own.shares, size)
        drawn = draw_balanced([*score[1:], *design[1:], at[lead] - rows.offset], chance, random) * weight / chance
        new = calibrate(weight, drawn, drawn**2 * (1 - chance), design, [(informed, curvature), (plain, rows.weight)])

        moves = random.standard_normal((_PROBES, 2)) @ [np.ones(len(self)), _standardised(at[lead])]
        slopes = random.standard_normal((_PROBES, len(self))) @ design.T @ plain @ plain
        moves = (moves + _standardised(slopes @ design)).clip(-6, 6) / 3
        later = (family.expansion(at + np.eye(len(at))[lead, :, None] * move, observed)[1][lead] for move in moves)
        misses = rows.weight * (np.array(list(later)) - score[lead] + bend[lead, lead] * moves).clip(-1e50, 1e50)
        unbalanced = (misses**2 @ (weight**2 * (1 / chance - 1) * leverage)).sum()
        design_effect = np.square((misses * (new - weight)) @ design.T @ informed).sum() / (unbalanced or 1.0)
        added = design_effect * weight * (1 / chance - 1)
        variance = self.variance + added
        folded_at = np.where(random.random(len(self)) * variance < added, at, self._folded_at(len(at)))
        return replace(self, weight=new, variance=variance, folded_at=folded_at)

    def score_errors(self, family: Family, observed: Floats, predictors: Sequence[Floats]) -> list[Floats]:
        """For each set of predictors, each row's part in the gradient's error: its scores, less those of its quadratic.

        Their squares add up to the gradient's variance (Horvitz and Thompson).
        """
        then = np.where(self.variance > 0, family.as_now_ordered(self._folded_at(len(predictors[0]))), predictors[0])
        (_, score, bend), errors = family.expansion(then, observed), []
        for now in predictors:
            line = score - np.einsum("ijn,jn->in", bend, np.where(np.abs(now) == FAR, 0.0, now - then))
            miss = (family.expansion(now, observed)[1] - line).clip(-1e50, 1e50)
            errors.append(np.sqrt(self.weight * self.variance) * self.rows.weight * miss)
        return errors

    def _folded_at(self, count: int) -> Floats:
        """`folded_at`, padded to `count` predictors for the response categories that have appeared since."""
        return np.vstack([self.folded_at, np.full((count - len(self.folded_at), len(self)), -FAR)])


def _standardised(values: Floats) -> Floats:
    centred = values - values.mean(axis=-1, keepdims=True)
    return np.asarray(centred / (centred.std(axis=-1, keepdims=True) + 1e-9))
