"""Admit only some of a window's rows to the sample, since thinning would soon drop nearly all of them.

A row is admitted with a chance π that is several times its chance of surviving a thinning, and gets the weight 1/π.
The caller folds the weight that each row loses or gains, as it does when it thins. This draw is far cheaper than a
thinning but less well balanced, so it admits more rows where the estimate has been moving.
"""

from dataclasses import replace

import numpy as np

from streambma.arrays import Floats
from streambma.inference.method import Context
from streambma.inference.methods.adaptive.importance import Importance
from streambma.inference.methods.adaptive.sample import Sample
from streambma.inference.window import Window
from streambma.inference.wiring import with_offset

# The chances would admit between these multiples of `keep_rows`, out of all the rows so far.
LEAST_SURPLUS, _MOST_SURPLUS = 2, 40
# Within those bounds, the standard error that admission may add to a coefficient, in posterior sds.
_TOLERATED = 0.003


class Admission:
    """Judges new rows beside those that `sample` represents. One that is unlike all of those is admitted for certain.

    `estimate` has the stored coefficients at which the new rows will be folded.
    """

    def __init__(self, sample: Sample, estimate: Floats, context: Context, keep_rows: int) -> None:
        self._estimate, self._context, self._family = estimate, context, context.wiring.family_at(estimate)
        self._random = np.random.default_rng((context.seed, context.count, 2))
        sample, (design, at, observed) = sample.scaled(context.scale), self._described(sample.rows)
        self._importance = Importance(self._family, sample.rows.weight, sample.weight, design, at, observed)
        # The variance of a coefficient if each row stood for one more, and missed its quadratic as those so far do.
        misses = replace(sample, variance=np.sign(sample.variance)).score_errors(self._family, observed, [at])[0]
        noise = np.square(misses).sum(axis=0) @ self._importance.leverage / len(design)
        needed = sample.weight.sum() * noise / _TOLERATED**2
        self._size = np.clip(needed, LEAST_SURPLUS * keep_rows, _MOST_SURPLUS * keep_rows)

    def weighed(self, rows: Window) -> Sample:
        """All these rows, with a weight of 0 for each that is not admitted."""
        design, at, observed = self._described(rows)
        share = self._importance.share_of(rows.weight * self._context.scale, design, at, observed)
        chance, order = np.clip(self._size * share, 1e-12, 1.0), at[0].argsort()
        # Systematic sampling in the order of the predictor. The variance takes no credit for that balance.
        drawn = chance == 1
        drawn[order] |= np.diff(np.floor(chance[order].cumsum() + self._random.random()), prepend=0.0) > 0
        return Sample(rows, np.zeros(len(rows), np.int64), drawn / chance, 1 / chance - 1, at)

    def _described(self, rows: Window) -> tuple[Floats, Floats, Floats]:
        """The rows as `Importance` takes them."""
        wiring, basis = self._context.wiring, self._context.basis
        design, at = basis.transform(rows.design), with_offset(wiring.predictors(rows, self._estimate), rows)
        if basis.intercepts.any():
            design = design[basis.intercepts == 0]
        return design, at, wiring.observed(self._family, rows)
