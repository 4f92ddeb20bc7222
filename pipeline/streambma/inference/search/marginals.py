"""Each term's prior probability of being in the model, where that has a closed form."""

import numpy as np
from scipy.special import expit, logsumexp, softmax

from streambma.arrays import Floats, Ints
from streambma.inference.search.space import ModelSpace


def closed_form(space: ModelSpace) -> Floats | None:
    if len(space.needs) or len(space.table) > 1:
        return None
    free, widths, sizes = ~space.forced, np.diff(space.starts), space.log_prior_by_size
    room, widths, chances = space.max_slopes - int(widths[space.forced].sum()), widths[free], np.ones(len(free))
    if room < 0:
        return None
    limited = room < widths.sum()
    if (sizes == sizes[0]).all():
        odds = space.term_log_odds[free]
        chances[free] = _within(odds, widths, room) if limited else expit(odds)
    elif not space.term_log_odds.any() and not (limited and np.ptp(widths)):
        count = np.arange(len(widths) + 1)
        ways = np.append(0.0, np.cumsum(np.log((len(widths) - count[:-1]) / count[1:])))
        ways[np.append(0, widths.cumsum()) > room] = -np.inf
        chances[free] = softmax(ways + sizes[len(free) - len(widths) :]) @ count / max(len(widths), 1)
    else:
        return None
    return chances


def _within(log_odds: Floats, widths: Ints, room: int) -> Floats:
    """Prior inclusion probabilities of independent terms, given that together they have at most `room` slopes."""
    before = _by_slopes(log_odds, widths, np.append(0.0, np.full(room, -np.inf)))
    after = _by_slopes(log_odds[::-1], widths[::-1], np.zeros(room + 1))[::-1]
    others = [
        logsumexp(before[term, : room - width + 1] + after[term + 1, room - width :: -1]) if width <= room else -np.inf
        for term, width in enumerate(widths.tolist())
    ]
    return np.asarray(np.exp(log_odds + others - after[0, room]))


def _by_slopes(log_odds: Floats, widths: Ints, start: Floats) -> Floats:
    """A table whose entry (t, k) is the log total weight of the models of the first t terms with k slopes.

    That holds if `start` is 0 followed by −inf. If it is all zeros, the entry covers the models with at most k slopes.
    """
    table = np.tile(start, (len(widths) + 1, 1))
    for term, width in enumerate(widths.tolist()):
        table[term + 1] = table[term]
        table[term + 1, width:] = np.logaddexp(
            table[term, width:], table[term, : max(len(start) - width, 0)] + log_odds[term]
        )
    return table
