"""One of several unordered outcomes: P(k) is proportional to exp(ηₖ), and the first outcome's η is 0.

Every outcome has a linear predictor, even the first, so that an outcome which appears late can become the baseline. The
main predictor, which other families use, is not used.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.families.base import Link
from streambma.families.joint import Categorical
from streambma.families.kernel import FAR, NO_CURVATURE, clear
from streambma.numerics.elementary import exp
from streambma.results import Parameter


def _logit(predictor: Floats, observed: Floats, own: Floats, out: Floats, wanted: int) -> None:
    count, size = len(predictor), 1 + len(own)
    clear(out, size, count, wanted)
    top, total = np.full(count, -math.inf), np.zeros(count)
    for outcome in range(size - 1):
        for row in range(count):
            top[row] = max(top[row], own[outcome, row])
    # The scores' rows hold the probabilities at first.
    for outcome in range(size - 1):
        for row in range(count):
            out[2 + outcome, row] = exp(own[outcome, row] - top[row])
            total[row] += out[2 + outcome, row]
    for outcome in range(size - 1):
        for row in range(count):
            # A row whose outcome has been all but forgotten has none, and counts for nothing.
            out[2 + outcome, row] *= (observed[row] > 0) / total[row]
    for i in range(1, size if wanted != NO_CURVATURE else 0):
        for j in range(1, size):
            for row in range(count):
                out[1 + size + i * size + j, row] = out[1 + i, row] * ((i == j) - out[1 + j, row])
    for outcome in range(1, size):
        for row in range(count):
            out[1 + outcome, row] = (observed[row] == outcome) - out[1 + outcome, row]
    for row in range(count):
        if observed[row] > 0:
            out[0, row] = own[int(observed[row]) - 1, row] - top[row] - math.log(total[row])


class Multinomial(Categorical):
    links = {"logit": Link(_logit, "odds ratio", canonical=True)}
    slopes_by_outcome = True

    def arranged(self, order: Sequence[int], count: int) -> tuple[Sequence[int], Floats]:
        return order[1:], np.where(np.isin(np.arange(count), order), 0.0, -FAR)

    def own_names(self, labels: Sequence[str]) -> list[str]:
        return [f"Intercept ({label})" for label in labels]

    def reported(self, labels: Sequence[str], figures: Floats) -> list[Parameter]:
        return []

    def observed(self, response: Floats, own_columns: Floats) -> Floats:
        places = np.arange(1.0, len(self.own) + 1) * (np.array(self.own) != -FAR)
        return np.asarray(own_columns @ places)[:, None]

    def starting_point(self, own_means: Floats, mean: float, size: float, offset: Floats) -> Floats:
        return np.log(own_means[1:] / own_means[0]) if len(own_means) > 1 else np.zeros(1)

    def fitted(self, predictors: Floats, observed: Floats) -> Floats:
        return np.asarray(special.softmax(predictors[1:], axis=0))

    def fitted_slopes(self, predictors: Floats, observed: Floats) -> Floats:
        chances = self.fitted(predictors, observed)
        slopes = chances[:, None] * (np.eye(len(chances))[:, :, None] - chances)
        return np.pad(slopes, ((0, 0), (1, 0), (0, 0)))

    def information(self, curvature: Floats) -> Floats:
        return np.asarray(np.trace(curvature) / 2)
