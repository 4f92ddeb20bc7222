"""Score every model of a small space."""

import numpy as np

from streambma.arrays import Floats
from streambma.inference.basis import ALIAS_TOLERANCE
from streambma.inference.evidence.criterion import Criterion
from streambma.inference.search.space import ModelSpace, log_weight
from streambma.numerics.compiled import compiled


@compiled
def enumerate_models(bordered: Floats, space: ModelSpace, evidence: Criterion) -> Floats:
    """The log weight of each model, indexed by its bits with the first term highest.

    Counting upwards walks a tree depth first. Each step adds one term to an ancestor's Schur
    complement, and only the block of later terms is updated, so a model costs O(1) on average
    and no rounding error is carried from one branch to the next.
    """
    terms, width = len(space.starts) - 1, len(bordered)
    stack = np.empty((terms + 1, width, width))
    for i in range(width):
        for j in range(width):
            stack[0, i, j] = bordered[i, j]
    singular = np.zeros(terms + 1, dtype=np.bool_)
    ancestor = np.zeros(terms + 1, dtype=np.int64)
    model = np.zeros(terms, dtype=np.bool_)
    result = np.empty(1 << terms)
    result[0] = log_weight(space, evidence, model, 0.0)
    for index in range(1, 1 << terms):
        term = terms - 1
        while model[term]:
            model[term] = False
            term -= 1
        model[term] = True
        parent, child = ancestor[term], term + 1
        for later in range(child, terms + 1):
            ancestor[later] = child
        singular[child] = singular[parent] or not _add_term(
            stack[parent], stack[child], space.starts[term], space.starts[child]
        )
        result[index] = -np.inf if singular[child] else log_weight(space, evidence, model, -stack[child, -1, -1])
    return result


@compiled
def _add_term(parent: Floats, child: Floats, start: int, stop: int) -> bool:
    source = parent
    for pivot in range(start, stop):
        if source[pivot, pivot] <= ALIAS_TOLERANCE:
            return False
        for i in range(pivot + 1, len(parent)):
            ratio = source[pivot, i] / source[pivot, pivot]
            for j in range(i, len(parent)):
                child[i, j] = source[i, j] - ratio * source[pivot, j]
        source = child
    return True
