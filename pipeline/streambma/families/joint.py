"""Base classes for the families whose predictions depend on several linear predictors: categories and survival."""

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.families.base import LOG_FLOOR, Family, Support
from streambma.numerics.quantiles import Mixture


class Joint(Family):
    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def pearson(self, response: Floats, mean: Floats) -> Floats:
        return np.zeros(len(mean))

    def largest_curvature(self, predictor: Floats, reach: Floats | float, response: Floats) -> Floats:
        """An upper bound, which holds because no curvature here grows faster than exp of the predictor."""
        return np.asarray(self.information(self.expansion(predictor, response)[2]) * np.exp(np.minimum(reach, 5.0)))

    def log_density(self, response: Floats, mean: Floats, mixture: Mixture) -> Floats:
        return np.array([self.expansion(predictors, response)[0] for predictors in components(mixture)])

    def scores(self, mixture: Mixture, response: Floats, weight: Floats) -> dict[str, float]:
        each = self.log_density(response, mixture.location, mixture)
        density = special.logsumexp(each, axis=0, b=mixture.weight[:, None])
        return {"log_score": float(weight @ np.maximum(density, LOG_FLOOR))}


class Categorical(Joint):
    """A response with several outcomes. Each outcome has an own column, which is 1 in its rows.

    The last column of `observed` gives the row's outcome, as the number of that own column, counted from 1.
    """

    support = Support("an outcome", np.isfinite)
    own_sd = np.inf
    categorical = True

    def scores(self, mixture: Mixture, response: Floats, weight: Floats) -> dict[str, float]:
        """Brier's score sums over the outcomes, so it runs from 0 to 2."""
        chances = np.tensordot(mixture.weight, [self.fitted(each, response) for each in components(mixture)], 1)
        happened = np.arange(1, len(chances) + 1)[:, None] == response[:, -1]
        brier = float(weight @ np.square(chances - happened).sum(axis=0))
        return super().scores(mixture, response, weight) | {"brier": brier}


def components(mixture: Mixture) -> Floats:
    """A mixture's linear predictors as one array, whose axes are component, predictor and row."""
    assert mixture.others is not None
    return np.concatenate([mixture.location[:, None], mixture.others], axis=1)
