"""Folded rows: those that were replaced by the quadratic expansion of their log-likelihood, and then discarded.

A row may be folded with a negative weight, to cancel the extra weight that it gets in a sample. So these quadratics
need not be concave. Adding them, scaling them and adding columns to them are all exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.kernel import FAR
from streambma.inference.basis import Basis
from streambma.inference.evidence.base import Evidence
from streambma.inference.evidence.sandwich import Buckets
from streambma.inference.window import Window
from streambma.inference.wiring import Wiring, with_offset
from streambma.numerics.quadratic import Quadratic, gradient_of_rows
from streambma.numerics.weighted import centred_sums

# The names of the parts. LIKELIHOOD is the expansion for rows that no sample represents. CORRECTION is the expansion
# for rows that a sample does represent, minus the expansion for that weighted sample.
LIKELIHOOD, CORRECTION = "likelihood", "correction"
# −Σ w (dμ/dη)² (xᵀδ)²/2 for a change δ in the coefficients, for the stability metric.
SENSITIVITY = "sensitivity"
# −Σ curvature × (xᵀβ − the predictor at which the row was folded)²/2, over the rows that no sample corrects.
DISPLACEMENT = "displacement"
# With so many rows and so few columns, one compiled pass is about four times as fast as BLAS.
_MANY_ROWS, _FEW_COLUMNS = 12_000, 100


class Uncertainty(NamedTuple):
    """Where later estimates are expected to put each row's first linear predictor, without its offset.

    That is about `reach` away from `centre`, on either side.
    """

    centre: Floats
    reach: Floats


class Totals(NamedTuple):
    """Sums over the folded rows, each taken when the row was folded.

    `cases` and Pearson's χ² include negative weights, and the others leave them out. `surprises` counts binary outcomes
    that the estimate took for the less likely one. `unchecked` counts rows from state format 1, which kept no record of
    their error. `unsampled` counts rows that no sample represents, and `outcomes` sums, over those, the number of
    response categories that were known at the time.
    """

    cases: float = 0.0
    pearson: float = 0.0
    dropped: float = 0.0
    curvature: float = 0.0
    surprises: float = 0.0
    unchecked: float = 0.0
    unsampled: float = 0.0
    outcomes: float = 0.0


@dataclass(frozen=True)
class Folded:
    """The quadratics that replace some rows, by name in `parts`. A part that is absent is 0.

    Each is a function of the linear predictors at `centre`, followed by the stored slopes. The centre is the rows'
    mean, which keeps the precision of columns such as timestamps. `feeds` is as in `Wiring`, with 0 for a column that
    was added after these rows. `buckets` splits the rows' quadratic by cluster.
    """

    centre: Floats
    feeds: Ints
    parts: dict[str, Quadratic] = field(default_factory=dict)
    sums: Annotated[Floats, "totals"] = field(default_factory=lambda: np.array(Totals()))
    buckets: Buckets | None = None

    @classmethod
    def empty(cls, width: int) -> "Folded":
        return cls(np.zeros(width), np.zeros(width + 1, dtype=np.int64))

    @classmethod
    def of(
        cls,
        wiring: Wiring,
        evidence: Evidence,
        rows: Window,
        estimate: Floats,
        uncertainty: Uncertainty | None = None,
        *,
        corrected: bool = False,
    ) -> "Folded":
        """Fold rows by expanding at the stored coefficients `estimate`. `corrected` says that a sample represents them.

        Given an `uncertainty`, the expansions on its two sides are averaged instead. That removes the bias that
        expansions at a single point build up.
        """
        family, at, weight, feeds = (
            wiring.family_at(estimate),
            wiring.predictors(rows, estimate),
            rows.weight,
            wiring.feeds,
        )
        predictors, observed = with_offset(at, rows), wiring.observed(family, rows)
        if uncertainty is None:
            value, score, curvature = (part * weight for part in family.expansion(predictors, observed))
        else:
            at[0], reach = uncertainty
            moves = np.eye(len(at), 1) * reach
            sides = (family.expansion(with_offset(at + side, rows), observed) for side in (-moves, moves))
            value, score, curvature = ((below + above) * (weight / 2) for below, above in zip(*sides, strict=True))
            value += curvature[0, 0] * reach**2 / 2
        mass, mean = np.maximum(family.information(curvature), 0.0) + 1e-200 * (weight > 0), family.mean(predictors[0])
        centre = wiring.centre(mass @ rows.design / (mass.sum() or 1.0))
        slopes = family.fitted_slopes(predictors, observed)
        moves, parts = np.einsum("qin,qjn->ijn", slopes * weight, slopes), dict[str, Quadratic]()
        is_plain = wiring.count == 1 and family.canonical and not len(rows.cluster)
        if is_plain and len(rows) > _MANY_ROWS and len(centre) <= _FEW_COLUMNS:
            displacement, gradient, sensitivity = _in_one_pass(rows, centre, at[0], score[0], curvature, moves)
        else:
            design = wiring.design(rows, centre)
            displacement, sensitivity = (
                Quadratic.of_rows(design, feeds, curvature, at),
                Quadratic.of_rows(design, feeds, moves),
            )
            gradient, parts = (
                gradient_of_rows(design, feeds, score),
                evidence.statistics(family, rows, design, feeds, predictors),
            )
        tangent = Quadratic(0 * displacement.precision, gradient, float(value.sum() - np.vdot(score, at)))
        parts |= {CORRECTION if corrected else LIKELIHOOD: displacement + tangent, SENSITIVITY: sensitivity}
        if not corrected and wiring.count > 1 and not family.slopes_by_outcome:
            # A move in a cut point or the like changes a row's curvature as much as a move in its main predictor. Each
            # is counted apart, so that the two cannot cancel.
            bends = np.abs(np.einsum("iin->in", curvature))
            bends[1:] += bends[0] * (np.abs(at[1:]) != FAR) / (wiring.count - 1)
            parts[DISPLACEMENT] = Quadratic.of_rows(design, feeds, np.eye(len(bends))[:, :, None] * bends, at)
        elif not corrected:
            parts[DISPLACEMENT] = displacement
        dropped, pearson = np.maximum(rows.cases, 0.0), float(weight @ family.pearson(rows.response, mean))
        surprises = dropped @ (rows.response != (mean > 0.5)) if family.binary else dropped.sum()
        unsampled, outcomes = dropped.sum() * (not corrected), len(family.own) - family.own.count(-FAR)
        totals = rows.cases.sum(), pearson, dropped.sum(), mass.sum(), surprises, 0.0, unsampled, unsampled * outcomes
        buckets = Buckets.of(rows.cluster, design, feeds, score, curvature, at) if len(rows.cluster) else None
        return cls(centre, feeds, parts, np.array(totals), buckets)

    @property
    def totals(self) -> Totals:
        return Totals(*self.sums.tolist())

    def __add__(self, other: "Folded") -> "Folded":
        if not (self.parts and other.parts):
            return self if self.parts else other
        share = other.totals.curvature / (self.totals.curvature + other.totals.curvature or 1.0)
        centre, feeds = self.centre + share * (other.centre - self.centre), np.maximum(self.feeds, other.feeds)
        ours, theirs = self._recentred(centre, feeds), other._recentred(centre, feeds)
        parts = theirs.parts | {n: p + theirs.parts[n] if n in theirs.parts else p for n, p in ours.parts.items()}
        buckets = ours.buckets and theirs.buckets and ours.buckets + theirs.buckets
        return Folded(centre, feeds, parts, self.sums + other.sums, buckets)

    def _recentred(self, centre: Floats, feeds: Ints) -> "Folded":
        return self._changed(lambda part: part.shifted(self.centre - centre, feeds), centre, feeds, self.sums)

    def scaled(self, factor: float) -> "Folded":
        if factor == 1:
            return self
        return self._changed(lambda part: part.scaled(factor), self.centre, self.feeds, self.sums * factor)

    def taken_out(self) -> "Folded":
        """The `Folded` to add in order to withdraw these rows.

        No sample corrects a withdrawal, so the rows' displacement counts towards the approximation error.
        """
        parts = {CORRECTION if name == LIKELIHOOD else name: part.scaled(-1.0) for name, part in self.parts.items()}
        totals = Totals(cases=-self.totals.cases, pearson=-self.totals.pearson)
        parts[DISPLACEMENT] = self.parts[DISPLACEMENT]
        buckets = self.buckets and self.buckets.holding(self.buckets.quadratics.scaled(-1.0))
        return Folded(self.centre, self.feeds, parts, np.array(totals), buckets)

    def emptied(self) -> "Folded":
        return Folded.empty(len(self.centre))

    def widen(self, positions: Ints, width: int) -> "Folded":
        wide, places = Folded.empty(width), np.append(0, positions + 1)
        wide.centre[positions], wide.feeds[places] = self.centre, places[self.feeds]
        return self._changed(lambda part: part.widen(places, width + 1), wide.centre, wide.feeds, self.sums)

    def _changed(self, change: Callable[[Quadratic], Quadratic], centre: Floats, feeds: Ints, sums: Floats) -> "Folded":
        buckets = self.buckets and self.buckets.holding(change(self.buckets.quadratics))
        return Folded(centre, feeds, {name: change(part) for name, part in self.parts.items()}, sums, buckets)

    def working(self, name: str, basis: Basis) -> Quadratic:
        """A part in the basis's working coefficients."""
        return (
            basis.of_stored(self.parts[name], self.centre) if name in self.parts else Quadratic.empty(len(basis.places))
        )

    def working_buckets(self, basis: Basis) -> Buckets | None:
        return self.buckets and self.buckets.holding(basis.of_stored(self.buckets.quadratics, self.centre))

    def squares(self, name: str, stored: Floats) -> float:
        """The sum of squares that a part stands for, at these stored coefficients."""
        point = np.where(np.abs(stored) == FAR, 0.0, stored)
        point += np.bincount(self.feeds[1:], self.centre * point[1:], len(point))
        return -2 * float(self.parts[name].at(point)) if name in self.parts else 0.0


def _in_one_pass(
    rows: Window, centre: Floats, at: Floats, score: Floats, curvature: Floats, moves: Floats
) -> tuple[Quadratic, Floats, Quadratic]:
    """The displacement, the gradient and the sensitivity of rows that have one linear predictor."""
    pull = curvature[0, 0] * at
    products, sums = centred_sums(rows.design, centre, np.vstack([curvature[0], moves[0]]), np.array([pull, score]))
    return Quadratic(products[0], sums[0], -float(pull @ at) / 2), sums[1], Quadratic(products[1], 0 * sums[0])
