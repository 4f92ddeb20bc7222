"""MC3: a Metropolis walk over models with add, drop and swap moves.

A proposal is scored from the few entries of the tableau that it touches. Only an accepted one changes the tableau.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.evidence.criterion import Criterion, log_evidence
from streambma.inference.search.space import ModelSpace, list_members, log_prior, log_weight
from streambma.inference.search.tableau import Tableau, gain, gain_after, gain_of_flip, gain_of_swap, move, restart
from streambma.numerics.compiled import inlined, unsigned, vectorised, vectorised_part

# A NumPy integer: for a plain one, numba would compile each kernel that takes it a second time.
NO_TERM = cast(int, np.int64(-1))


@vectorised_part
def score_move(tableau: Tableau, space: ModelSpace, evidence: Criterion, drop: int, add: int) -> float:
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


def _plain_terms(space: ModelSpace) -> Flags:
    """The terms of one column whose prior odds depend on nothing but the model's size. One more flag is for NO_TERM."""
    plain = (np.diff(space.starts) == 1) & (space.max_slopes >= space.starts[-1]) & ~space.forced & (space.bits == 0)
    plain[space.needs.ravel()] = False
    return np.append(plain, True)


@inlined
def _prior_change(space: ModelSpace, size: int, drop: int, add: int) -> float:
    """The change in the log prior when a model of `size` terms drops one plain term and adds another."""
    odds, by_size = space.term_log_odds, space.log_prior_by_size
    own = (odds[add] if add >= 0 else 0.0) - (odds[drop] if drop >= 0 else 0.0)
    return float(by_size[size + (add >= 0) - (drop >= 0)] - by_size[size] + own)


@inlined
def _score_plain_move(
    space: ModelSpace, evidence: Criterion, reached: float, prior: float, size: int, slopes: int, drop: int, add: int
) -> float:
    """`score_move` in constant time, for plain terms and a model of this log prior, size and number of slopes."""
    if math.isnan(reached):
        return -math.inf
    slopes += (add >= 0) - (drop >= 0)
    return prior + _prior_change(space, size, drop, add) + log_evidence(evidence, reached, slopes)


class Visits(NamedTuple):
    """A chain's models in the order visited, packed into bits; the share of its steps at each; and its log weight.

    `inclusion` is each term's share of the steps.
    """

    models: Ints
    stay: Floats
    log_weight: Floats
    inclusion: Floats


class Walker(NamedTuple):
    """An MC3 chain at its current model, which `climb` first sets.

    `order` lists that model's terms before the others.
    """

    tableau: Tableau
    space: ModelSpace
    evidence: Criterion
    plain: Flags
    order: Ints

    @classmethod
    def of(cls, bordered: Floats, space: ModelSpace, evidence: Criterion) -> "Walker":
        return cls(
            Tableau.of(bordered, space.starts), space, evidence, _plain_terms(space), np.arange(len(space.forced))
        )

    def climb(self, start: Flags) -> Flags:
        """Add or drop the best term until no such step helps. The prior must allow `start`."""
        _climb(self, start)
        return self.tableau.model.copy()

    def walk(self, draws: Floats, burn_in: int) -> Visits:
        """Take one step for each row of two uniform draws: one picks the move, and one judges it.

        Proposals take turns to flip one term, and to swap a term in the model for one outside. Both are symmetric.
        """
        most, terms = len(draws) - burn_in + 1, len(self.order)
        room = Visits(np.zeros((most, (terms + 63) // 64), np.int64), np.empty(most), np.empty(most), np.zeros(terms))
        count = _walk(self, draws[:, 0], np.log(draws[:, 1] + 1e-300), burn_in, room)
        return Visits(room.models[:count], room.stay[:count], room.log_weight[:count], room.inclusion / (most - 1))


@vectorised
def _climb(walker: Walker, start: Flags) -> None:
    (tableau, space, evidence, plain, order), model = walker, walker.tableau.model
    restart(tableau, start)
    current = log_weight(space, evidence, model, gain(tableau))
    for _ in range(4 * len(model)):
        best, (prior, slopes), size = (NO_TERM, NO_TERM), log_prior(space, model), list_members(model, order)
        for place, term in enumerate(order):
            drop, add = (term, NO_TERM) if place < size else (NO_TERM, term)
            if plain[term]:
                reached = gain(tableau) + gain_of_flip(tableau, unsigned(space.starts[term]), place >= size)
                score = _score_plain_move(space, evidence, reached, prior, size, slopes, drop, add)
            else:
                score = score_move(tableau, space, evidence, drop, add)
            if score > current:
                best, current = (drop, add), score
        if best[0] == best[1]:
            break
        move(tableau, best[0], best[1])


@vectorised
def _walk(walker: Walker, picks: Floats, thresholds: Floats, burn_in: int, visits: Visits) -> int:
    (tableau, space, evidence, plain, order), (visited, stay, weights, inclusion) = walker, visits
    model, terms, steps = tableau.model, len(order), len(picks) - burn_in
    size, (prior, slopes) = list_members(model, order), log_prior(space, model)
    visit, since, current = 0, burn_in, log_weight(space, evidence, model, gain(tableau))
    for term in range(terms):
        if model[term]:
            _record_flip(visited[0], inclusion, term, steps)
    for step in range(len(picks)):
        leaving, entering = _propose(step, picks[step], size, terms)
        if leaving == entering:
            continue
        drop, add = order[leaving] if leaving >= 0 else NO_TERM, order[entering] if entering >= 0 else NO_TERM
        if simple := plain[drop] and plain[add]:
            if drop >= 0 and add >= 0:
                change = gain_of_swap(tableau, unsigned(space.starts[drop]), unsigned(space.starts[add]))
            else:
                change = gain_of_flip(tableau, unsigned(space.starts[max(drop, add)]), add >= 0)
            score = _score_plain_move(space, evidence, gain(tableau) + change, prior, size, slopes, drop, add)
        else:
            score = score_move(tableau, space, evidence, drop, add)
        if not thresholds[step] < score - current:
            continue
        if step > burn_in:
            stay[visit], weights[visit] = (step - since) / steps, current
            visit, since = visit + 1, step
            for word in range(visited.shape[1]):
                visited[visit, word] = visited[visit - 1, word]
        _record_flip(visited[visit], inclusion, drop, since - len(picks))
        _record_flip(visited[visit], inclusion, add, len(picks) - since)
        move(tableau, drop, add)
        growth = (add >= 0) - (drop >= 0)
        if simple:
            prior, slopes = prior + _prior_change(space, size, drop, add), slopes + growth
        else:
            prior, slopes = log_prior(space, model)
        first, second = leaving if drop >= 0 else size, entering if add >= 0 else size - 1
        order[first], order[second] = order[second], order[first]
        size, current = size + growth, score
    stay[visit], weights[visit] = (len(picks) - since) / steps, current
    return visit + 1


@inlined
def _propose(step: int, pick: float, size: int, terms: int) -> tuple[int, int]:
    """The places in `list_members`' order of the terms to drop and to add, or −1. `pick` is uniform."""
    if step % 2 == 0:
        place = int(pick * terms)
        return (place, -1) if place < size else (-1, place)
    leaving = int(pick * size)
    return (leaving, size + int((pick * size - leaving) * (terms - size))) if 0 < size < terms else (-1, -1)


@inlined
def _record_flip(packed: Ints, inclusion: Floats, term: int, steps: int) -> None:
    """Flip a term's bit in the `packed` model, and add `steps` to the count of steps for which it is included."""
    if term >= 0:
        packed[term >> 6] ^= 1 << (term & 63)
        inclusion[term] += steps
