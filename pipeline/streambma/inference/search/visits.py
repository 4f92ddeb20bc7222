"""Estimate the posterior probabilities of the models that MC3 has visited."""

import math

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.numerics.compiled import vectorised

# The best models share their visits in proportion to their exact weights. That applies to at least _LEAST_EXACT models,
# and to more while the estimated probability of unvisited models as good as those stays below _MISSED.
_LEAST_EXACT, _MISSED = 10, 0.01


def rank(models: Ints, stay: Floats, log_weight: Floats) -> tuple[Ints, Floats]:
    """For each distinct visited model, most probable first: one of its rows in `models`, and its probability."""
    order = np.lexsort(models.T)
    ordered = models.take(order, axis=0)
    (starts,) = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1)).nonzero()
    first, probability, visits = order[starts], np.add.reduceat(stay[order], starts), np.diff(starts, append=len(order))
    log_weight = log_weight[first]
    _share_exactly(probability, probability * (visits == 1), log_weight, (-log_weight).argsort())
    order = (-probability).argsort()
    return first[order], probability[order]


@vectorised
def _share_exactly(probability: Floats, lone: Floats, log_weight: Floats, ranked: Ints) -> None:
    """Share the best models' probability among them by their weights.

    Visit counts are unbiased but noisy. Exact weights are not noisy, but overrate the visited models by the
    mass of those missed, which is about that of those visited once (Good and Turing). So each has its part.
    """
    head, missed, mass, total = 0, 0.0, 0.0, 0.0
    for model in ranked:
        missed += lone[model]
        if missed >= _MISSED and head >= _LEAST_EXACT:
            break
        odds = math.exp(log_weight[model] - log_weight[ranked[0]])
        head, mass, total, probability[model] = head + 1, mass + probability[model], total + odds, odds
    for model in ranked[:head]:
        probability[model] *= mass / total
