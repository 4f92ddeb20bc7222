"""Find the models that carry the posterior mass under a quadratic log-likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from streambma.arrays import Flags, Floats
from streambma.inference.basis import Basis
from streambma.inference.enumeration import enumerate_models
from streambma.inference.mc3 import climb, walk
from streambma.inference.quadratic import Fits, Quadratic
from streambma.inference.scoring import Evidence, ModelSpace, log_weights

# Enumeration leaves out the lightest models, up to this much probability in all.
_NEGLIGIBLE_MASS = 1e-10
# MC3 shares the visits to this many of its best models among them by their exact weights.
_EXACT_HEAD = 1000


@dataclass(frozen=True)
class Search:
    """Enumerate up to `enumerate_up_to` terms. Beyond that run MC3, by default for 1,000 steps a term."""

    enumerate_up_to: int = 16
    steps: int | None = None

    def enumerates(self, terms: int) -> bool:
        return terms <= self.enumerate_up_to


@dataclass(frozen=True)
class Found:
    """Distinct models, most probable first."""

    models: Flags
    probability: Floats
    log_weight: Floats
    fits: Fits


def find_models(
    quadratic: Quadratic,
    basis: Basis,
    space: ModelSpace,
    evidence: Evidence,
    search: Search,
    random: np.random.Generator,
) -> Found:
    bordered = quadratic.bordered()
    terms = len(basis.terms)
    if search.enumerates(terms):
        models, probability = _enumerate(bordered, space, evidence)
    else:
        models, probability = _sample(
            bordered, space, evidence, search.steps or 1000 * max(terms, 20), random
        )
    fits = quadratic.fit(basis.coefficient_mask(models), basis.origin)
    log_weight = log_weights(space, evidence, models, fits.value)
    if not search.enumerates(terms):
        # Visit counts are unbiased but noisy. Exact weights are not noisy, but would overrate the visited
        # models if they were spread over the whole mass. So each is used for what it does well.
        head = np.argsort(-log_weight, kind="stable")[:_EXACT_HEAD]
        probability[head] = probability[head].sum() * softmax(log_weight[head])
    order = np.argsort(-probability, kind="stable")
    return Found(models[order], probability[order], log_weight[order], Fits(*(part[order] for part in fits)))


def best_nearby(bordered: Floats, space: ModelSpace, evidence: Evidence) -> Flags:
    """The model at which a stepwise search from the intercept alone ends."""
    return climb(bordered, space, evidence, np.zeros(len(space.starts) - 1, dtype=np.bool_))


def _enumerate(bordered: Floats, space: ModelSpace, evidence: Evidence) -> tuple[Flags, Floats]:
    probability = softmax(enumerate_models(bordered, space, evidence))
    kept = np.flatnonzero(probability > _NEGLIGIBLE_MASS / len(probability))
    bits = np.arange(len(space.starts) - 2, -1, -1)
    return (kept[:, None] >> bits & 1).astype(np.bool_), probability[kept] / probability[kept].sum()


def _sample(
    bordered: Floats, space: ModelSpace, evidence: Evidence, steps: int, random: np.random.Generator
) -> tuple[Flags, Floats]:
    burn_in = steps // 10
    draws = random.random((burn_in + steps, 4))
    visited, reached = walk(bordered, space, evidence, best_nearby(bordered, space, evidence), draws)
    stay = np.diff(np.maximum(np.append(reached, len(draws)), burn_in))
    visited, stay = visited[stay > 0], stay[stay > 0]
    packed = np.packbits(visited, axis=1)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, model_of = np.unique(keys, return_index=True, return_inverse=True)
    return visited[first], np.bincount(model_of, weights=stay) / steps
