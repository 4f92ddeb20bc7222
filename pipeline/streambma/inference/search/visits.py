"""From the models that MC3 has visited to their probabilities."""

import math

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.numerics.compiled import compiled, inlined, vectorised

# The visits to the best models are shared among them by their exact weights: to at least so many, and to more
# while the probability of the models that were missed among them is about this or less.
_LEAST_EXACT, _MISSED = 10, 0.01


def rank(models: Ints, stay: Floats, log_weight: Floats) -> tuple[Ints, Floats]:
    """A row for each distinct model, most probable first, and its probability."""
    first, probability, lone = tally(models, stay)
    log_weight = log_weight[first]
    _share_exactly(probability, lone, log_weight, (-log_weight).argsort())
    order = (-probability).argsort()
    return first[order], probability[order]


@compiled
def tally(models: Ints, stay: Floats) -> tuple[Ints, Floats, Floats]:
    """Of each distinct model: its first row, its total stay, and that again if it has one row only, or else 0."""
    first, total, lone = np.empty(len(models), dtype=np.int64), np.empty(len(models)), np.empty(len(models))
    table, count = np.zeros(4 * len(models) + 1, dtype=np.int64), 0
    for row in range(len(models)):
        code = 0
        for word in range(models.shape[1]):
            code = (code ^ code >> 32 ^ models[row, word]) * 0x5851_F42D_4C95_7F2D
        place = (code >> 32 & 0x7FFF_FFFF) * len(table) >> 31
        while table[place] and _differ(models, first[table[place] - 1], row):
            place = (place + 1) % len(table)
        if table[place]:
            total[table[place] - 1], lone[table[place] - 1] = total[table[place] - 1] + stay[row], 0.0
        else:
            first[count], total[count], lone[count], table[place] = row, stay[row], stay[row], count + 1
            count += 1
    return first[:count], total[:count], lone[:count]


@inlined
def _differ(models: Ints, one: int, other: int) -> bool:
    bits = 0
    for word in range(models.shape[1]):
        bits |= models[one, word] ^ models[other, word]
    return bits != 0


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
