"""MC3: a Metropolis walk over models with add, drop and swap moves.

A proposal is scored from the few entries of the tableau that it touches. Only an accepted one changes the tableau.
"""

import math
from typing import cast

import numpy as np

from streambma.arrays import Bytes, Flags, Floats, Ints
from streambma.inference.compiled import compiled, inlined, vectorised
from streambma.inference.evidence import Evidence, log_evidence
from streambma.inference.scoring import ModelSpace, log_prior, log_weight
from streambma.inference.tableau import Tableau, gain, gain_after, gain_after_columns, move, swept

# A NumPy integer: for a plain one, numba would compile each kernel that takes it a second time.
NO_TERM = cast(int, np.int64(-1))


@vectorised
def score_move(tableau: Tableau, space: ModelSpace, evidence: Evidence, drop: int, add: int) -> float:
    """The log weight after dropping one term and adding another; either may be NO_TERM."""
    reached = gain_after(tableau, drop, add)
    if math.isnan(reached):
        return -math.inf
    flip(tableau.model, drop, add)
    score = log_weight(space, evidence, tableau.model, reached)
    flip(tableau.model, drop, add)
    return score


@inlined
def flip(model: Flags, drop: int, add: int) -> None:
    for term in (drop, add):
        if term >= 0:
            model[term] = not model[term]


@compiled
def _plain_terms(space: ModelSpace) -> Flags:
    """The terms of one column whose prior odds depend on nothing but the model's size. One more flag is for NO_TERM."""
    plain = np.empty(len(space.forced) + 1, dtype=np.bool_)
    unbounded, plain[-1] = space.max_slopes >= space.starts[-1], True
    for term in range(len(space.forced)):
        single = space.starts[term + 1] - space.starts[term] == 1
        plain[term] = single and unbounded and not space.forced[term] and not space.bits[term]
    for rule in range(len(space.needs)):
        plain[space.needs[rule, 0]] = plain[space.needs[rule, 1]] = False
    return plain


@inlined
def _prior_change(space: ModelSpace, size: int, drop: int, add: int) -> float:
    """In the log prior of a model of `size` terms, by a move of plain terms."""
    odds, by_size = space.term_log_odds, space.log_prior_by_size
    own = (odds[add] if add >= 0 else 0.0) - (odds[drop] if drop >= 0 else 0.0)
    return float(by_size[size + (add >= 0) - (drop >= 0)] - by_size[size] + own)


@inlined
def _plain_gain(tableau: Tableau, drop: int, add: int) -> float:
    starts = tableau.starts
    return gain_after_columns(tableau, starts[drop] if drop >= 0 else -1, starts[add] if add >= 0 else -1)


@inlined
def _score_plain_move(
    tableau: Tableau, space: ModelSpace, evidence: Evidence, prior: float, size: int, drop: int, add: int
) -> float:
    """`score_move` in constant time, for plain terms and a model of this log prior and size."""
    reached, slopes = _plain_gain(tableau, drop, add), tableau.used[0] - 1 + (add >= 0) - (drop >= 0)
    if math.isnan(reached):
        return -math.inf
    return prior + _prior_change(space, size, drop, add) + log_evidence(evidence, reached, slopes)


def climb(bordered: Floats, space: ModelSpace, evidence: Evidence, start: Flags) -> Tableau:
    """Add or drop the best term until no such step helps. The prior must allow `start`."""
    tableau = swept(bordered, space.starts, start.copy())
    _climb(tableau, space, evidence, _plain_terms(space), np.empty(len(start), dtype=np.int64))
    return tableau


@vectorised
def _climb(tableau: Tableau, space: ModelSpace, evidence: Evidence, plain: Flags, order: Ints) -> None:
    model = tableau.model
    current = log_weight(space, evidence, model, gain(tableau))
    for _ in range(4 * len(model)):
        best, prior, size = (NO_TERM, NO_TERM), log_prior(space, model)[0], list_terms(model, order)
        last_gain = last_change = -math.inf
        for place, term in enumerate(order):
            drop, add = (term, NO_TERM) if place < size else (NO_TERM, term)
            if place == size:
                last_gain = -math.inf
            if plain[term]:
                reached, change = _plain_gain(tableau, drop, add), _prior_change(space, size, drop, add)
                # The evidence rises with the gain, so this move cannot beat the last one of its kind that was scored.
                if reached <= last_gain and change <= last_change:
                    continue
                score = _score_plain_move(tableau, space, evidence, prior, size, drop, add)
                last_gain, last_change = reached, change
            else:
                score = score_move(tableau, space, evidence, drop, add)
            if score > current:
                best, current = (drop, add), score
        if best[0] == best[1]:
            break
        move(tableau, best[0], best[1])


def walk(tableau: Tableau, space: ModelSpace, evidence: Evidence, draws: Floats) -> tuple[Bytes, Ints, Floats]:
    """Take one step for each row of two uniform draws: one picks the move, and one judges it.

    Returns the models in the order visited, packed into bits; the step that reached each; and its log weight.
    Proposals take turns to flip one term, and to swap a term in the model for one outside. Both are symmetric.
    """
    order = np.empty(len(tableau.model), dtype=np.int64)
    visited = np.empty((len(draws) + 1, (len(order) + 7) // 8), dtype=np.uint8)
    reached, weights = np.empty(len(draws) + 1, dtype=np.int64), np.empty(len(draws) + 1)
    visits = _walk(tableau, space, evidence, _plain_terms(space), order, draws, visited, reached, weights)
    return visited[:visits], reached[:visits], weights[:visits]


@vectorised
def _walk(
    tableau: Tableau,
    space: ModelSpace,
    evidence: Evidence,
    plain: Flags,
    order: Ints,
    draws: Floats,
    visited: Bytes,
    reached: Ints,
    weights: Floats,
) -> int:
    model, terms, visits = tableau.model, len(order), 1
    size, prior = list_terms(model, order), log_prior(space, model)[0]
    current = log_weight(space, evidence, model, gain(tableau))
    for byte in range(visited.shape[1]):
        visited[0, byte] = 0
    for place in range(size):
        _flip_bit(visited[0], order[place])
    reached[0], weights[0] = 0, current
    for step in range(len(draws)):
        # The places in `order` of the terms to drop and to add.
        if step % 2 == 0:
            place = int(draws[step, 0] * terms)
            leaving, entering = (place, -1) if place < size else (-1, place)
        elif 0 < size < terms:
            pick = draws[step, 0] * size
            leaving, entering = int(pick), size + int((pick - int(pick)) * (terms - size))
        else:
            continue
        drop, add = order[leaving] if leaving >= 0 else NO_TERM, order[entering] if entering >= 0 else NO_TERM
        simple = plain[drop] and plain[add]
        if simple:
            score = _score_plain_move(tableau, space, evidence, prior, size, drop, add)
        else:
            score = score_move(tableau, space, evidence, drop, add)
        loss, chance = current - score, draws[step, 1]
        # The start of the exponential's series settles most refusals.
        if not (loss <= 0 or (chance * (1 + loss * (1 + loss / 2)) < 1 and chance < math.exp(-loss))):
            continue
        move(tableau, drop, add)
        prior = prior + _prior_change(space, size, drop, add) if simple else log_prior(space, model)[0]
        first, second = leaving if drop >= 0 else size, entering if add >= 0 else size - 1
        order[first], order[second] = order[second], order[first]
        size += (add >= 0) - (drop >= 0)
        for byte in range(visited.shape[1]):
            visited[visits, byte] = visited[visits - 1, byte]
        _flip_bit(visited[visits], drop)
        _flip_bit(visited[visits], add)
        current = weights[visits] = score
        reached[visits] = step
        visits += 1
    return visits


@inlined
def _flip_bit(packed: Bytes, term: int) -> None:
    if term >= 0:
        packed[term >> 3] ^= 128 >> (term & 7)


@vectorised
def list_terms(model: Flags, order: Ints) -> int:
    """List the model's terms ahead of the others in `order`, and return their number."""
    size, back = 0, len(model)
    for term in range(len(model)):
        if model[term]:
            order[size] = term
            size += 1
        else:
            back -= 1
            order[back] = term
    return size


@compiled
def distinct(models: Bytes) -> tuple[Ints, Ints]:
    """The first row that holds each distinct model, and for every row the number of its model. By hashing."""
    first, number = np.empty(len(models), dtype=np.int64), np.empty(len(models), dtype=np.int64)
    table, count = np.zeros(4 * len(models) + 1, dtype=np.int64), 0
    for row in range(len(models)):
        code = 0
        for byte in range(models.shape[1]):
            code = (code + models[row, byte]) * 1_000_003 & 0xFF_FFFF_FFFF
        place = code % len(table)
        while table[place] and _differ(models, first[table[place] - 1], row):
            place = (place + 1) % len(table)
        if not table[place]:
            first[count], table[place] = row, count + 1
            count += 1
        number[row] = table[place] - 1
    return first[:count], number


@inlined
def _differ(models: Bytes, one: int, other: int) -> bool:
    bits = 0
    for byte in range(models.shape[1]):
        bits |= models[one, byte] ^ models[other, byte]
    return bits != 0
