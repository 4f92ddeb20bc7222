"""Rows replaced by quadratics in the stored coefficients.

A row may be folded with a negative weight, to take out the part of it that a weighted sample counts again. So these
quadratics need not be concave. They add, scale and widen exactly.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference import families
from streambma.inference.basis import Basis
from streambma.inference.window import Window
from streambma.numerics.quadratic import Quadratic

# The log-likelihood's second-order expansion: of rows that no sample stands for, and of those less their sample.
LIKELIHOOD, CORRECTION = "likelihood", "correction"
# Both together with the expected curvature, for standard errors. A canonical link has no need of it.
INFORMATION = "information"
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
        family: int,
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
            value, score, curvature = families.derivatives(family, predictor, rows.response) * weight
        else:
            at, reach = uncertainty
            below, above = (families.derivatives(family, at + rows.offset + s, rows.response) for s in (-reach, reach))
            value, score, curvature = (below + above) * (weight / 2)
            value += curvature * reach**2 / 2
        expected, mean = families.expected_weights(family, predictor), families.mean_response(family, predictor)
        mass = np.maximum(curvature, 0.0) + 1e-200 * (weight > 0)
        centre = mass @ rows.design / (mass.sum() or 1.0)
        design = np.ones((len(centre) + 1, len(rows)))
        np.subtract(rows.design.T, centre[:, None], out=design[1:])
        displacement = Quadratic.of_squares(design, curvature, at)
        tangent = Quadratic(0 * displacement.precision, design @ score, float(value.sum() - score @ at))
        parts = {
            CORRECTION if corrected else LIKELIHOOD: displacement + tangent,
            SENSITIVITY: Quadratic.of_squares(design, weight * expected * families.variance_function(family, mean)),
        }
        if family not in families.CANONICAL:
            parts[INFORMATION] = Quadratic.of_squares(design, weight * expected)
        if not corrected:
            parts[DISPLACEMENT] = displacement
        dropped = np.maximum(rows.cases, 0.0)
        surprises = dropped @ (rows.response != (mean > 0.5)) if family in families.BINOMIAL else dropped.sum()
        totals = Totals(rows.cases.sum(), pearson(family, rows, mean), dropped.sum(), mass.sum(), surprises)
        return cls(centre, parts, np.array(totals))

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
        return -2 * self.parts[name].at(point) if name in self.parts else 0.0


def pearson(family: int, rows: Window, mean: Floats) -> float:
    variance = np.maximum(families.variance_function(family, mean), 1e-100)
    with np.errstate(over="ignore"):
        return float(rows.weight @ np.minimum((rows.response - mean) ** 2 / variance, 1e200))
