"""The time to an event, under proportional hazards: exp(η + αⱼ) in the j-th interval of time, with the first α at 0.

Each interval has a design column, which holds the row's time at risk in it. The response says whether the event came.

If times are rounded to a unit u, an event at t happened somewhere in (t − u, t]. Its likelihood is then the probability
of that, and not the density at t (Prentice and Gloeckler 1978). The two differ when many events are tied.
"""

import math
from collections.abc import Sequence

import numpy as np

from streambma.arrays import Floats
from streambma.families.base import Link, Support, exponentiated
from streambma.families.joint import Joint
from streambma.families.kernel import LARGEST_EXPONENT, NO_CURVATURE, clear
from streambma.numerics.compiled import inlined
from streambma.numerics.elementary import exp
from streambma.numerics.quantiles import Mixture
from streambma.results import Parameter

# Concordance compares every pair of rows, so a large window is judged on this many.
_PAIRED_ROWS = 1000


def _log(predictor: Floats, observed: Floats, own: Floats, out: Floats, wanted: int) -> None:
    count, size = len(predictor), 1 + len(own)
    stride = size + 1
    clear(out, size, count, wanted)
    for j in range(1, size):
        for row in range(count):
            exponent = predictor[row] + own[j - 1, row]
            expected = observed[row * stride + j] * exp(min(exponent, LARGEST_EXPONENT))
            out[0, row] -= expected * (1.0 + max(exponent - LARGEST_EXPONENT, 0.0))
            out[1, row] -= expected
            out[1 + j, row] = -expected
    bends = out[1 + size :]
    if wanted != NO_CURVATURE:
        for j in range(size):
            for row in range(count):
                bends[j, row] = bends[j * size, row] = bends[j * size + j, row] = -out[1 + j, row]
    for row in range(count):
        j = int(observed[row * stride])
        if j:
            value, score, curvature = _event(predictor[row] + own[j - 1, row], observed[row * stride + size])
            out[0, row] += value
            out[1, row] += score
            out[1 + j, row] += score
            if wanted != NO_CURVATURE:
                for place in (0, j, j * size, j * size + j):
                    bends[place, row] += curvature


@inlined
def _event(log_hazard: float, width: float) -> tuple[float, float, float]:
    """The log of an event's probability per unit of time, within a span of this width, and its score and curvature.

    That is log((1 − exp(−hazard × width)) / width), which is the log hazard if the width is 0.
    """
    expected = width * math.exp(min(log_hazard, LARGEST_EXPONENT))
    if expected < 1e-8:
        return log_hazard - expected / 2, 1.0 - expected / 2, expected / 2
    chance = -math.expm1(-expected)
    score = expected * math.exp(-expected) / chance
    return math.log(chance / width), score, score * (expected / chance - 1.0)


class Survival(Joint):
    links = {"log": Link(_log, "hazard ratio", canonical=True)}
    support = Support("0 or 1", lambda y: (y == 0) | (y == 1))
    timed = True
    coupling = 1.0

    def arranged(self, order: Sequence[int], count: int) -> tuple[Sequence[int], Floats]:
        return order[1:], np.zeros(count)

    def own_names(self, labels: Sequence[str]) -> list[str]:
        return [f"log(hazard {label})" for label in labels]

    def reported(self, labels: Sequence[str], figures: Floats) -> list[Parameter]:
        return [exponentiated(f"hazard {label}", own) for label, own in zip(labels, figures.T.tolist(), strict=True)]

    def observed(self, response: Floats, own_columns: Floats) -> Floats:
        """For each row: the number of the event's interval (0 if censored), the time survived in each interval, and
        the width of the span in which the event is known to lie (0 for an exact time).
        """
        last = ((own_columns > 0) * np.arange(1, own_columns.shape[1] + 1)).max(axis=1, initial=1)
        observed, rows = np.column_stack([response * last, own_columns, response]), np.arange(len(response))
        observed[:, -1] *= np.minimum(self.time_resolution, observed[rows, last])
        observed[rows, last] -= observed[:, -1]
        return observed

    def starting_point(self, own_means: Floats, mean: float, size: float, offset: Floats) -> Floats:
        rate = (mean * size + 0.5) / (size * own_means.sum() or 1.0)
        return np.append(self.intercept_for(rate, offset), np.zeros(len(own_means) - 1))

    def fitted(self, predictors: Floats, observed: Floats) -> Floats:
        """The probability of surviving the row's time at risk."""
        return np.asarray(np.exp(-self._expected(predictors, observed).sum(axis=0, keepdims=True)))

    def fitted_slopes(self, predictors: Floats, observed: Floats) -> Floats:
        expected = self._expected(predictors, observed)
        return np.asarray(-np.exp(-expected.sum(axis=0)) * np.vstack([expected.sum(axis=0), expected]))[None]

    def scores(self, mixture: Mixture, response: Floats, weight: Floats) -> dict[str, float]:
        """Harrell's concordance is given where every row is at risk from time 0."""
        scores, rows = (
            super().scores(mixture, response, weight),
            slice(None, None, math.ceil(len(weight) / _PAIRED_ROWS)),
        )
        risk, event, at_risk = (
            (mixture.weight @ mixture.location)[rows],
            response[rows, 0] > 0,
            response[rows, 1:].copy(),
        )
        at_risk[np.flatnonzero(event), response[rows, 0][event].astype(np.int64) - 1] += at_risk[event, -1]
        at_risk = at_risk[:, :-1]
        time, outlasting = at_risk.sum(axis=1), at_risk[:, 1:].any(axis=1)
        if outlasting.any() and (at_risk[outlasting, 0] < at_risk[:, 0].max()).any():
            return scores
        later = (time > time[event, None]) | ((time == time[event, None]) & ~event)
        if total := (pairs := later * np.outer(weight[rows][event], weight[rows])).sum():
            scores["concordance"] = float(np.vdot(pairs, np.sign(risk[event, None] - risk) + 1) / total / 2)
        return scores

    def _expected(self, predictors: Floats, observed: Floats) -> Floats:
        """The cumulative hazard in each interval."""
        return np.asarray(observed.T[1:-1] * self.mean(predictors[0] + predictors[1:]))
