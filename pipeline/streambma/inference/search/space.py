"""A model's log posterior weight, up to a constant: its evidence plus its prior."""

import math
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.evidence.criterion import Criterion, log_evidence
from streambma.numerics.compiled import compiled, vectorised, vectorised_inline, vectorised_part


class ModelSpace(NamedTuple):
    """The possible models and their prior. Term t owns slopes `starts[t]` to `starts[t + 1]`.

    A model must hold the `forced` terms. Each row of `needs` is a pair of terms: a model with the first must hold the
    second. `table` adds a log prior for each model, indexed by the sum of its terms' `bits`.
    """

    starts: Ints
    log_prior_by_size: Floats
    term_log_odds: Floats
    max_slopes: int
    forced: Flags
    needs: Ints
    bits: Ints
    table: Floats


@vectorised_inline
def log_prior(space: ModelSpace, model: Flags) -> tuple[float, int]:
    """The model's log prior, and its number of slopes."""
    size, slopes, index, prior = 0, 0, 0, 0.0
    for term in range(len(model)):
        if model[term]:
            size += 1
            slopes += space.starts[term + 1] - space.starts[term]
            index += space.bits[term]
            prior += space.term_log_odds[term]
        elif space.forced[term]:
            prior = -math.inf
    for rule in range(len(space.needs)):
        if model[space.needs[rule, 0]] and not model[space.needs[rule, 1]]:
            prior = -math.inf
    if slopes > space.max_slopes:
        prior = -math.inf
    return prior + space.log_prior_by_size[size] + space.table[index], slopes


@vectorised
def log_weight(space: ModelSpace, evidence: Criterion, model: Flags, gain: float) -> float:
    prior, slopes = log_prior(space, model)
    return prior + log_evidence(evidence, gain, slopes)


@compiled
def log_evidences(evidence: Criterion, gains: Floats, slopes: Ints) -> Floats:
    return np.array([log_evidence(evidence, gains[model], slopes[model]) for model in range(len(gains))])


@compiled
def log_priors(space: ModelSpace, models: Flags) -> Floats:
    return np.array([log_prior(space, models[model])[0] for model in range(len(models))])


def log_weights(space: ModelSpace, evidence: Criterion, models: Flags, gains: Floats) -> Floats:
    return log_priors(space, models) + log_evidences(evidence, gains, np.dot(models, np.diff(space.starts)))


@vectorised_part
def list_members(model: Flags, order: Ints) -> int:
    """List the model's terms, or its columns, ahead of the others in `order`, and return their number."""
    size, back = 0, len(model)
    for term in range(len(model)):
        if model[term]:
            order[size] = term
            size += 1
        else:
            back -= 1
            order[back] = term
    return size


def inclusion(probability: Floats, models: Flags) -> Floats:
    """Each term's share of the probability: exactly 1 for a term in every model."""
    return np.where(models.all(axis=0), 1.0, np.minimum(probability @ models / probability.sum(), 1.0))
