"""Do later rows follow the same regression as earlier ones? A two-sample score test, from summaries alone.

Each segment of rows is held as a quadratic in the full model's coefficients. With β fitted to the earlier
segment, the later one's score U = h₂ − A₂β has mean A₂δ when the coefficients have moved by δ, and variance
B₂ + A₂A₁⁻¹B₁A₁⁻¹A₂. B sums the rows' squared scores, so the model need not be true. In no direction may the
variance fall below the model's own, or below what all the rows together show: a short segment may happen to
have no events, or none of a column's long tail.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import special

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.inference.window import Window
from streambma.numerics.newton import ascend
from streambma.numerics.quadratic import Quadratic, gradient_of_rows

# Normal priors with these sds keep the fit finite under separation, and cover a level not seen before.
# Gaussian and gamma fits cannot separate, and their sd is in units of the noise.
_INTERCEPT_SD, _SLOPE_SD, _VAGUE_SD = 10.0, 2.5, 1e4
# Relative to the information, what counts as none.
_NEGLIGIBLE = 1e-10
_WILD = 1e4
# Once the rows are known to have changed, a term is named on this much evidence.
_NAMING_LEVEL = 0.01
_MOST_NAMED = 10


@dataclass(frozen=True)
class Segment:
    """Some rows' log-likelihood, and B as the precision of `spread`.

    `least_spread` is what the family alone implies for the intercepts' part of B's trace.
    """

    rows: int
    likelihood: Quadratic
    spread: Quadratic
    least_spread: float

    @classmethod
    def empty(cls, size: int) -> "Segment":
        return cls(0, Quadratic.empty(size), Quadratic.empty(size), 0.0)

    def __add__(self, other: "Segment") -> "Segment":
        return Segment(*map(add, vars(self).values(), vars(other).values()))

    def widen(self, places: Ints, size: int) -> "Segment":
        return Segment(
            self.rows, self.likelihood.widen(places, size), self.spread.widen(places, size), self.least_spread
        )


class Contrast(NamedTuple):
    """The comparison as a regression: `residual` = `design` δ + independent standard normal errors."""

    residual: Floats
    design: Floats


class Move(NamedTuple):
    """`direction` is ±1 for a term with one column, and else 0."""

    term: int
    direction: int


class ScoreInputs(NamedTuple):
    """A window as the test reads it. `design` has a row for each coefficient, which adds to the predictor that it
    `feeds`, on top of that one's `fixed` values. Rows with the same number in `clusters` depend on one another.
    """

    family: Family
    rows: Window
    observed: Floats
    design: Floats
    feeds: Ints
    fixed: Floats
    clusters: Ints | None

    def expansion(self, point: Floats) -> tuple[Floats, ...]:
        predictors = (point * (self.feeds == np.arange(len(self.fixed))[:, None])) @ self.design + self.fixed
        value, score, curvature = (part * self.rows.weight for part in self.family.expansion(predictors, self.observed))
        # A parameter that is held at its estimate takes no part.
        tested = self.feeds.max() + 1
        return value, score[:tested], curvature[:tested, :tested]


def prior_precision(family: Family, unit: Floats) -> Floats:
    if family.free_dispersion:
        return np.append(0.0, (unit / _VAGUE_SD) ** 2)
    return np.append(_INTERCEPT_SD**-2, (unit / _SLOPE_SD) ** 2)


def summarise(batch: ScoreInputs, start: Floats, past: Segment, prior: Floats, variance: float) -> Segment:
    """The window's quadratic, taken at the mode of the past and the window together.

    `variance` is the response's; a Gaussian fit counts as no closer than a negligible share of it.
    """
    family, design, feeds, weight = batch.family, batch.design, batch.feeds, batch.rows.weight
    known = Quadratic(_penalised(past.likelihood.precision, prior), past.likelihood.linear)

    def value(point: Floats) -> float:
        return float(batch.expansion(point)[0].sum() + known.at(point))

    def expand(point: Floats) -> tuple[Floats | None, tuple[Floats, ...]]:
        _, score, curvature = batch.expansion(point)
        information = Quadratic.of_rows(design, feeds, curvature).precision
        covariance = _solve(_penalised(past.likelihood.precision + information, prior), np.eye(len(prior)))
        gradient = gradient_of_rows(design, feeds, score) + known.linear - known.precision @ point
        noise = min(float(score[0] @ (score[0] / weight)) / len(weight), 1.0) if family.free_dispersion else 1.0
        step = covariance @ gradient
        near = family.least_squares or gradient @ step < 0.01 * noise
        return None if near else step, (step, score, curvature, information, covariance)

    # An outlying row can make the past's mode the worse place to start.
    starts = [start, _solve(known.precision, known.linear)] if past.rows else [start]
    point, (step, score, curvature, information, covariance) = ascend(value, expand, max(starts, key=value))
    if family.least_squares:
        point, score = point + step, batch.expansion(point + step)[1]
    # Leave-one-out residuals: a row that pulls the fit onto itself must not look well fitted.
    leverage = np.zeros(len(weight))
    for predictor, bends in enumerate(curvature):
        own = feeds == predictor
        leverage += np.einsum("in,in->n", covariance[:, own] @ design[own], design * bends[feeds])
    scores = (design * score[feeds] / np.maximum(1 - leverage, 1e-3)).T
    if batch.clusters is not None:
        rows, scores = scores, np.zeros((batch.clusters.max() + 1, len(prior)))
        np.add.at(scores, batch.clusters, rows)
    dispersion = _NEGLIGIBLE * variance if family.least_squares else 1e-6 if family.free_dispersion else 1.0
    likelihood = Quadratic(information, information @ point + gradient_of_rows(design, feeds, score))
    spread = Quadratic(scores.T @ scores, np.zeros(len(prior)))
    least = np.trace(curvature) if family.slopes_by_outcome else curvature[0, 0]
    return Segment(len(weight), likelihood, spread, dispersion * float(batch.rows.cases @ least))


def contrast(earlier: Segment, later: Segment, prior: Floats, intercepts: Ints) -> Contrast:
    """Whitens the later score, in the directions that the later rows inform."""

    def size(part: Quadratic) -> float:
        return float(part.precision[intercepts, intercepts].sum())

    scale = np.sqrt(np.diag(later.likelihood.precision))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(later.likelihood.precision / np.outer(scale, scale))
    informed = values > 100 * _NEGLIGIBLE
    root = vectors[:, informed] * np.sqrt(values[informed]) * scale[:, None]
    inverse_root = vectors[:, informed] / np.sqrt(values[informed]) / scale[:, None]
    gain = _solve(_penalised(earlier.likelihood.precision, prior), root)
    score = later.likelihood.linear @ inverse_root - earlier.likelihood.linear @ gain
    both = earlier + later
    dispersion = max(size(both.spread), both.least_spread) / size(both.likelihood)
    values, vectors = np.linalg.eigh(root.T @ gain)
    whiten = vectors / np.sqrt(dispersion * (1 + np.maximum(values, 0)))
    uncertainty = gain.T @ earlier.spread.precision @ gain
    pooled = both.spread.precision * (size(later.likelihood) / size(both.likelihood))
    # One wild value long ago must not swamp the other columns in rounding error.
    held = 1 / np.maximum(np.sqrt(np.diag(pooled) / dispersion) / (_WILD * scale), 1)
    for spread in (later.spread.precision, pooled * np.outer(held, held)):
        values, vectors = np.linalg.eigh(whiten.T @ (inverse_root.T @ spread @ inverse_root + uncertainty) @ whiten)
        whiten = whiten @ vectors / np.sqrt(np.maximum(values, 1))
    return Contrast(score @ whiten, (root @ whiten).T)


def p_value(found: Contrast, terms: Sequence[Ints], intercept: Ints) -> float:
    """The least of three tests, by Bonferroni: of all coefficients, of the intercept, and of any one term."""
    if not len(found.residual):
        return 1.0
    overall = special.chdtrc(len(found.residual), found.residual @ found.residual)
    (level,) = _tails(found, [intercept])
    single = _tails(_freed(found, intercept), terms).min(initial=1.0) * max(len(terms), 1)
    return float(min(3 * min(overall, level, single), 1.0))


def moves(found: Contrast, terms: Sequence[Ints], intercept: Ints) -> list[Move]:
    """The terms that moved, the clearest first, each judged with the intercept and those before it free.

    If none did but the intercept has, the answer is term −1.
    """
    named: list[Move] = []
    rest = _freed(found, intercept)
    while len(named) < min(len(terms), _MOST_NAMED):
        freedom, squares = _explained(rest, terms)
        tails = special.chdtrc(freedom, squares)
        # Several tails can underflow to 0; the sum of squares then ranks them.
        best = int(np.lexsort((-squares, tails))[0])
        if tails[best] * len(terms) > _NAMING_LEVEL:
            break
        named.append(Move(best, _direction(rest, terms[best])))
        rest = _freed(rest, terms[best])
    if not named and _tails(found, [intercept])[0] < _NAMING_LEVEL:
        return [Move(-1, _direction(found, intercept))]
    return named


def _direction(found: Contrast, columns: Ints) -> int:
    return int(math.copysign(1, found.residual @ found.design[:, columns[0]])) if len(columns) == 1 else 0


def _tails(found: Contrast, terms: Sequence[Ints]) -> Floats:
    return np.asarray(special.chdtrc(*_explained(found, terms)))


def _explained(found: Contrast, terms: Sequence[Ints]) -> tuple[Floats, Floats]:
    """Each term's degrees of freedom and sum of squares."""
    lengths = (found.design**2).sum(axis=0)
    alone = (found.residual @ found.design) ** 2 / np.where(lengths > 0, lengths, 1.0)
    freedom, squares = np.ones(len(terms)), alone[[columns[0] for columns in terms]]
    for term, columns in enumerate(terms):
        if len(columns) > 1:
            along = found.residual @ _span(found.design[:, columns])
            freedom[term], squares[term] = max(len(along), 1), along @ along
    return freedom, squares


def _freed(found: Contrast, columns: Ints) -> Contrast:
    """What is left once these columns may take any value."""
    span = _span(found.design[:, columns])
    design = found.design - span @ (span.T @ found.design)
    design[:, (design**2).sum(axis=0) <= _NEGLIGIBLE * (found.design**2).sum(axis=0)] = 0
    return Contrast(found.residual - span @ (span.T @ found.residual), design)


def _span(columns: Floats) -> Floats:
    """An orthonormal basis."""
    if columns.shape[1] == 1:
        length = math.sqrt(columns[:, 0] @ columns[:, 0])
        return columns / length if length else columns[:, :0]
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, values > 1e-5 * values.max(initial=0.0)])


def _penalised(information: Floats, prior: Floats) -> Floats:
    return information + np.diag(prior + _NEGLIGIBLE * np.diag(information))


def _solve(precision: Floats, right: Floats) -> Floats:
    scale = np.sqrt(np.diag(precision))
    scale = np.where(scale > 0, scale, 1.0)
    return np.asarray((np.linalg.solve(precision / np.outer(scale, scale), (right.T / scale).T).T / scale).T)
