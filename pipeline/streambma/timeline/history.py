"""A timeline in the coefficients that are fitted now, and its rows' residuals under any path of those."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.basis import Basis
from streambma.inference.method import Context
from streambma.timeline.expansion import prior_precision
from streambma.timeline.kernels import penalised_solve
from streambma.timeline.spans import Sums, Timeline, with_offset

# Of a coefficient's information: a ridge for when the model with every term is singular.
_RIDGE = 1e-9
# Of the response's variance: a Gaussian fit counts as no closer than this.
_PERFECT_FIT = 1e-10
# The correlation of successive rows is the median over this many parts of the feed, so that no one event sets it.
_PARTS = 5
_MOST_CORRELATION = 0.995


class Noise(NamedTuple):
    """The residuals under some path of the coefficients.

    `scores` and `squares` have a row for each span: the sum of its rows' scores, and of their squares. The model gives
    a score the variance `dispersion` × information. Independent rows would give it `robust` × information, which allows
    for unequal variances. The correlation of successive rows' scores multiplies that by `lag_factor`.
    """

    scores: Floats
    squares: Floats
    dispersion: float
    robust: Floats
    lag_factor: Floats


@dataclass(frozen=True)
class History:
    """The spans' `sums` in the working coefficients of `basis`, for a Gaussian response less `level`."""

    basis: Basis
    times: Floats
    sums: Sums
    level: float
    least_dispersion: float

    @classmethod
    def of(cls, timeline: Timeline, context: Context, penalised: Ints) -> "History":
        """The `penalised` stored columns, such as those of groups' effects, are held at an estimate."""
        basis, family, sums = context.basis, context.wiring.family, timeline.sums
        if len(penalised):
            each, held = sums.likelihood, np.zeros(timeline.size)
            estimate = penalised_solve(each.precision.sum(axis=0), prior_precision(context), each.linear.sum(axis=0))
            held[penalised + 1] = estimate[penalised + 1]
            sums = with_offset(sums, held)
        if context.scale != 1:
            sums = _scaled(sums, context.scale)
        sums = sums.expressed(basis.of_stored(sums.likelihood, timeline.centre), basis.places)
        least = _PERFECT_FIT * context.response_scale(family) ** 2 if family.least_squares else 1e-6
        return cls(basis, timeline.times, sums, timeline.level, least if family.free_dispersion else 1.0)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def size(self) -> int:
        return len(self.basis.places)

    @property
    def information(self) -> Floats:
        return self.sums.likelihood.precision

    @property
    def linear(self) -> Floats:
        return self.sums.likelihood.linear

    @cached_property
    def diagonal(self) -> Floats:
        return np.maximum(self.sums.diagonal, 0.0)

    @cached_property
    def ridge(self) -> Floats:
        """What is added to the diagonal of any sum of the spans' information, so that it can be solved."""
        return np.asarray(_RIDGE * self.diagonal.sum(axis=0) + 1e-100)

    @cached_property
    def total(self) -> Floats:
        """The information of all the spans."""
        return np.asarray(self.information.sum(axis=0) + np.diag(self.ridge))

    @cached_property
    def shares(self) -> Floats:
        """Each span's share of the information about each coefficient."""
        return np.asarray(self.diagonal / self.total.diagonal())

    @cached_property
    def covariance(self) -> Floats:
        """Of the estimate from all the spans, at dispersion 1.

        Raises LinAlgError if withdrawals have taken out more information than the rows had brought in.
        """
        root = np.linalg.inv(np.linalg.cholesky(self.total))
        return np.asarray(root.T @ root)

    @cached_property
    def estimate(self) -> Floats:
        return np.asarray(self.covariance @ self.linear.sum(axis=0))

    def with_level(self, working: Floats) -> Floats:
        """Coefficients, along the last axis, for the response as it is."""
        return np.asarray(working + self.level * (np.arange(self.size) == 0))

    def raw(self, working: Floats) -> Floats:
        """Coefficients, along the last axis, as they are reported."""
        return self.basis.raw(self.with_level(working))

    def scores(self, path: Floats) -> Floats:
        """Each span's, where `path` has the coefficients for each span, or one set for all."""
        return np.asarray(self.linear - (self.information @ path[..., None])[..., 0])

    def residual_squares(self, path: Floats, scores: Floats) -> Floats:
        """Each span's Pearson χ², which for a Gaussian response is its residual sum of squares."""
        gains = (self.linear + scores) * path
        gains[:, 1 : 1 + len(self.basis.wiring.family.parameters)] = 0.0
        return np.asarray(-2 * self.sums.constant - gains.sum(axis=1))

    def dispersion(self, squares: float, freedom: float) -> float:
        if not self.basis.wiring.family.free_dispersion:
            return 1.0
        return max(squares / max(freedom, 1.0), self.least_dispersion)

    def noise(self, path: Floats) -> Noise:
        sums, scores = self.sums, self.scores(path)
        residual = self.residual_squares(path, scores)
        dispersion = self.dispersion(float(residual.sum()), float(sums.weight.sum()) - self.size)
        # The squared scores are those at each span's expansion point. They shrink or grow as Pearson's χ² does.
        family, squares = self.basis.wiring.family, sums.squares
        if not family.joint:
            least, most = (0.0, 1e6) if family.free_dispersion else (0.02, 2.0)
            squares = squares * np.minimum(np.maximum(residual / (np.abs(sums.pearson) + 1e-200), least), most)[:, None]
        # A parameter such as θ was estimated as the rows came, and may have taken a change for noise.
        least = min(max(residual.sum() / max(sums.weight.sum(), 1.0), 0.05), 1.0) if family.parameters else dispersion
        robust = np.maximum(squares.sum(axis=0) / self.total.diagonal(), least)
        paired = self._parts @ (squares * (sums.pairs / np.maximum(sums.rows, 1.0))[:, None])
        apart = self._parts @ sums.differences
        correlation = np.where(paired > 0, 1 - apart / np.maximum(paired, 1e-300), 0.0)
        correlation = np.sort(correlation, axis=0)[(len(correlation) - 1) // 2]
        # Of its two standard errors, none is held against the rows.
        correlation = (correlation - 2 * (1 - correlation.clip(0, 1)) / np.sqrt(sums.pairs.sum() + 1)).clip(
            0, _MOST_CORRELATION
        )
        return Noise(scores, squares, dispersion, robust, (1 + correlation) / (1 - correlation))

    @cached_property
    def _parts(self) -> Floats:
        """A row for each part of the feed, which flags its spans."""
        rows = self.sums.rows
        part = ((rows.cumsum() - rows / 2) * (_PARTS / rows.sum())).astype(np.int64)
        flags = part == np.arange(_PARTS)[:, None]
        return np.asarray(flags[flags.any(axis=1)], dtype=np.float64)


def _scaled(sums: Sums, factor: float) -> Sums:
    """As if every row's weight were multiplied by `factor`."""
    return sums._replace(
        weight=sums.weight * factor,
        pearson=sums.pearson * factor,
        constant=sums.constant * factor,
        squares=sums.squares * factor**2,
        differences=sums.differences * factor**2,
        likelihood=sums.likelihood.scaled(factor),
    )
