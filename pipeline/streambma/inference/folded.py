"""Rows replaced by a quadratic approximation of their log-likelihood.

A row's second-order expansion at η is −w(z − xᵀβ)²/2 plus a constant, with curvature w and working
response z = η + score/w. So folded rows are weighted moments, and merge and widen exactly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference import families
from streambma.inference.moments import Moments
from streambma.inference.window import Window


class Doubt(NamedTuple):
    """Each row's predictor, less its offset, will turn out to be about `reach` from `centre`, on either side."""

    centre: Floats
    reach: Floats


@dataclass(frozen=True)
class Folded:
    """`working` covers the design and z. The other moments cover the design alone.

    `information` weights rows by their expected curvature, and is empty for a canonical link, whose
    `working` does so already. `sensitivity` weights them by (dμ/dη)², for the stability metric.
    `pearson` is their χ², and `surprises` counts those that were not the likelier of two outcomes, both
    as each row was folded.
    """

    working: Moments
    information: Moments
    sensitivity: Moments
    constant: float = 0.0
    pearson: float = 0.0
    cases: float = 0.0
    surprises: float = 0.0

    @classmethod
    def empty(cls, width: int) -> "Folded":
        return cls(Moments.empty(width + 1), Moments.empty(width), Moments.empty(width))

    @classmethod
    def of(cls, family: int, rows: Window, fitted: Floats, doubt: Doubt | None = None) -> "Folded":
        """Expand at `fitted`, the predictor less the offset.

        Given a `doubt`, average over its two sides instead. That removes the bias which tangents build up.
        """
        predictor, weight, centre = fitted + rows.offset, rows.weight, fitted
        if doubt is None:
            value, score, curvature = families.derivatives(family, predictor, rows.response)
        else:
            centre, reach = doubt
            sides = (centre + rows.offset + step for step in (-reach, reach))
            below, above = (families.derivatives(family, side, rows.response) for side in sides)
            value, score, curvature = (below + above) / 2
            value += curvature * reach**2 / 2
        # A row that the fit all but rules out would have a working response too large to add up accurately.
        curvature = np.maximum(curvature, np.maximum(1e-6 * np.abs(score), 1e-200))
        expected = families.expected_weights(family, predictor)
        mean = families.mean_response(family, predictor)
        foreseen = (rows.response == (mean > 0.5)) & (family in families.BINOMIAL)
        design, variance = rows.design, families.variance_function(family, mean)
        return cls(
            working=Moments.of_columns(design, [centre + score / curvature], weight * curvature),
            information=Moments.empty(design.shape[1])
            if family in families.CANONICAL
            else Moments.of_columns(design, [], weight * expected),
            sensitivity=Moments.of_columns(design, [], weight * expected * variance),
            constant=float(weight @ (value + score**2 / (2 * curvature))),
            pearson=pearson(family, rows, mean),
            cases=float(rows.cases.sum()),
            surprises=float(rows.cases @ ~foreseen),
        )

    def __add__(self, other: "Folded") -> "Folded":
        return Folded(
            self.working + other.working,
            self.information + other.information,
            self.sensitivity + other.sensitivity,
            self.constant + other.constant,
            self.pearson + other.pearson,
            self.cases + other.cases,
            self.surprises + other.surprises,
        )

    def scaled(self, factor: float) -> "Folded":
        return Folded(
            self.working.scaled(factor),
            self.information.scaled(factor),
            self.sensitivity.scaled(factor),
            self.constant * factor,
            self.pearson * factor,
            self.cases * factor,
            self.surprises * factor,
        )

    def widen(self, positions: Ints, width: int) -> "Folded":
        return Folded(
            self.working.widen(np.append(positions, width), width + 1),
            self.information.widen(positions, width),
            self.sensitivity.widen(positions, width),
            self.constant,
            self.pearson,
            self.cases,
            self.surprises,
        )

    @property
    def value_at_zero(self) -> float:
        working = self.working
        return float(self.constant - (working.scatter[-1, -1] + working.weight * working.mean[-1] ** 2) / 2)


def pearson(family: int, rows: Window, mean: Floats) -> float:
    variance = np.maximum(families.variance_function(family, mean), 1e-100)
    return float(rows.weight @ ((rows.response - mean) ** 2 / variance))
