"""Rows replaced by quadratics in the stored coefficients.

A row may be folded with a negative weight, to take out the part of it that a weighted sample counts again. So these
quadratics need not be concave. They add, scale and widen exactly.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.inference.basis import Basis
from streambma.inference.evidence.base import Evidence
from streambma.inference.window import Window
from streambma.numerics.quadratic import Quadratic, gradient_of_rows

# The log-likelihood's second-order expansion: of rows that no sample stands for, and of those less their sample.
LIKELIHOOD, CORRECTION = "likelihood", "correction"
# −Σ w (dμ/dη)² (xᵀδ)²/2 for a change δ in the coefficients, for the stability metric.
SENSITIVITY = "sensitivity"
# −Σ curvature × (xᵀβ − the predictor at which the row was folded)²/2, over the rows that no sample corrects.
DISPLACEMENT = "displacement"


class Uncertainty(NamedTuple):
    """Each row's predictor, less its offset, will turn out to be about `reach` from `centre`, on either side."""

    centre: Floats
    reach: Floats


class Totals(NamedTuple):
    """Sums over folded rows, each as it was folded.

    `cases` and Pearson's χ² are net of negative weights, and the others leave those out. `surprises` were not the
    likelier of two outcomes. `unchecked` come from format version 1, which kept no record of their error.
    """

    cases: float = 0.0
    pearson: float = 0.0
    dropped: float = 0.0
    curvature: float = 0.0
    surprises: float = 0.0
    unchecked: float = 0.0


@dataclass(frozen=True)
class Folded:
    """Each of the `parts` takes the linear predictor at `centre`, then the stored slopes. One that is absent is 0.

    The centre is the rows' mean, which keeps the digits of columns such as timestamps.
    """

    centre: Annotated[Floats, "centre"]
    parts: Annotated[dict[str, Quadratic], "parts"] = field(default_factory=dict)
    sums: Annotated[Floats, "totals"] = field(default_factory=lambda: np.array(Totals()))

    @classmethod
    def empty(cls, width: int) -> "Folded":
        return cls(np.zeros(width))

    @classmethod
    def of(
        cls,
        family: Family,
        evidence: Evidence,
        rows: Window,
        fitted: Floats,
        uncertainty: Uncertainty | None = None,
        *,
        corrected: bool = False,
    ) -> "Folded":
        """Expand at `fitted`, the predictor less the offset. The rows are `corrected` if a sample stands for them.

        Given an `uncertainty`, average over its two sides instead. That removes the bias which tangents build up.
        """
        predictor, weight, at = fitted + rows.offset, rows.weight, fitted
        if uncertainty is None:
            value, score, curvature = (part * weight for part in family.expansion(predictor, rows.response))
        else:
            at, reach = uncertainty
            sides = (family.expansion(at + rows.offset + side, rows.response) for side in (-reach, reach))
            value, score, curvature = ((below + above) * (weight / 2) for below, above in zip(*sides, strict=True))
            value += curvature[0, 0] * reach**2 / 2
        mass, mean = np.maximum(curvature[0, 0], 0.0) + 1e-200 * (weight > 0), family.mean(predictor)
        centre = mass @ rows.design / (mass.sum() or 1.0)
        design, at = np.ones((len(centre) + 1, len(rows))), arguments(family, at)
        np.subtract(rows.design.T, centre[:, None], out=design[1:])
        displacement, level = Quadratic.of_rows(design, curvature, at), float(value.sum() - np.vdot(score, at))
        tangent = Quadratic(0 * displacement.precision, gradient_of_rows(design, score), level)
        steepness = family.derivatives(predictor, rows.response, expected=True)[2] * family.variance(mean)
        parts = evidence.statistics(family, rows, design, predictor) | {
            CORRECTION if corrected else LIKELIHOOD: displacement + tangent,
            SENSITIVITY: Quadratic.of_rows(design, (weight * steepness)[None, None]),
        }
        if not corrected and family.parameters:
            # A parameter's move changes the row's curvature as its predictor's does, and must not cancel that.
            bends = np.abs(np.einsum("iin->in", curvature))
            bends[1:] += bends[0]
            parts[DISPLACEMENT] = Quadratic.of_rows(design, np.eye(len(bends))[:, :, None] * bends, at)
        elif not corrected:
            parts[DISPLACEMENT] = displacement
        dropped, pearson = np.maximum(rows.cases, 0.0), float(weight @ family.pearson(rows.response, mean))
        surprises = dropped @ (rows.response != (mean > 0.5)) if family.binary else dropped.sum()
        return cls(centre, parts, np.array(Totals(rows.cases.sum(), pearson, dropped.sum(), mass.sum(), surprises)))

    @property
    def totals(self) -> Totals:
        return Totals(*self.sums.tolist())

    def __add__(self, other: "Folded") -> "Folded":
        if not (self.parts and other.parts):
            return self if self.parts else other
        share = other.totals.curvature / (self.totals.curvature + other.totals.curvature or 1.0)
        centre = self.centre + share * (other.centre - self.centre)
        parts: dict[str, Quadratic] = {}
        for side in (self, other):
            for name, part in side.parts.items():
                moved = part.shifted(side.centre - centre)
                parts[name] = parts[name] + moved if name in parts else moved
        return Folded(centre, parts, self.sums + other.sums)

    def scaled(self, factor: float) -> "Folded":
        return Folded(self.centre, {name: part.scaled(factor) for name, part in self.parts.items()}, self.sums * factor)

    def widen(self, positions: Ints, width: int) -> "Folded":
        centre, places = np.zeros(width), np.append(0, positions + 1)
        centre[positions] = self.centre
        return replace(self, centre=centre, parts={n: part.widen(places, width + 1) for n, part in self.parts.items()})

    def working(self, name: str, basis: Basis) -> Quadratic:
        """A part in the basis's working coefficients."""
        if name not in self.parts:
            return Quadratic.empty(len(basis.places))
        part = self.parts[name].take(basis.places).shifted(self.centre[basis.columns] - basis.centre)
        return Quadratic(part.precision / np.outer(basis.scale, basis.scale), part.linear / basis.scale, part.constant)

    def squares(self, name: str, stored: Floats) -> float:
        """The sum of squares that a part stands for, at these stored coefficients."""
        point = np.append(stored[0] + self.centre @ stored[1:], stored[1:])
        return -2 * float(self.parts[name].at(point)) if name in self.parts else 0.0


def arguments(family: Family, predictor: Floats) -> Floats:
    """Of each row's log-likelihood: its predictor, and the family's own parameters."""
    return np.array(np.broadcast_arrays(predictor, *family.own))
