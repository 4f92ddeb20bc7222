"""Rows replaced by a quadratic approximation of their log-likelihood.

A row's second-order expansion at η is −w(z − xᵀβ)²/2 plus a constant, with curvature w and working
response z = η + score/w. So folded rows are weighted moments, and merge and widen exactly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference import families
from streambma.inference.compiled import compiled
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
        expected, mean = families.expected_weights(family, predictor), families.mean_response(family, predictor)
        design, variance = rows.design, families.variance_function(family, mean)
        working, bend, constant = _as_squares(value, score, curvature, centre, weight)
        chi_squared, cases, surprises = _misfit(rows.response, mean, variance, weight, rows.cases)
        expected *= weight
        return cls(
            working=Moments.of_columns(design, [working], bend),
            information=Moments.empty(design.shape[1])
            if family in families.CANONICAL
            else Moments.of_columns(design, [], expected),
            sensitivity=Moments.of_columns(design, [], expected * variance),
            constant=constant,
            pearson=chi_squared,
            cases=cases,
            surprises=surprises if family in families.BINOMIAL else cases,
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
    return _misfit(rows.response, mean, families.variance_function(family, mean), rows.weight, rows.cases)[0]


@compiled
def _as_squares(
    value: Floats, score: Floats, curvature: Floats, centre: Floats, weight: Floats
) -> tuple[Floats, Floats, float]:
    """Each row's z and w, and the sum of their constants."""
    working, bend, constant = np.empty(len(weight)), np.empty(len(weight)), 0.0
    for row in range(len(weight)):
        # A row that the fit all but rules out would have a working response too large to add up accurately.
        own = max(curvature[row], 1e-6 * abs(score[row]), 1e-200)
        working[row], bend[row] = centre[row] + score[row] / own, weight[row] * own
        constant += weight[row] * (value[row] + score[row] / own * score[row] / 2)
    return working, bend, constant


@compiled
def _misfit(response: Floats, mean: Floats, variance: Floats, weight: Floats, cases: Floats) -> tuple[float, ...]:
    """Pearson's χ², the cases, and those whose response was not the likelier of 0 and 1."""
    chi_squared = total = surprises = 0.0
    for row in range(len(weight)):
        chi_squared += weight[row] * (response[row] - mean[row]) ** 2 / max(variance[row], 1e-100)
        total, surprises = total + cases[row], surprises + cases[row] * (response[row] != (mean[row] > 0.5))
    return chi_squared, total, surprises
