"""Where spans begin and end.

Times lie on a binary grid: days are halved again and again, and paired again and again. A boundary's *rank* says how
coarse a line of that grid passes through it. Rows are cut at high ranks and spans are joined at low ones, so every
partition keeps much the same boundaries, and their timelines add up span by span. Between rows that have no time, or
the same time, the rank is 0.
"""

import math

import numpy as np

from streambma.arrays import Flags, Floats, Ints

# A day has 2²⁷ ticks, so that each millisecond has its own and midnight in UTC is a line of the grid.
_TICKS_A_MILLISECOND = 2**27 / 86_400_000
_LONG_AGO = -(2.0**56)
# A span that is twice as old may be 2^0.7 times as long.
_AGE_EXPONENT = 0.7
# How many times dearer it is to remove a boundary at which a coefficient changed.
_PROTECTION = 1000.0


def ranks(earlier: Floats, later: Floats) -> Ints:
    """Of the boundaries between these times."""
    before, after = (
        np.floor(np.maximum(times * _TICKS_A_MILLISECOND, _LONG_AGO)).astype(np.int64) for times in (earlier, later)
    )
    return np.asarray(np.frexp((before ^ after).view(np.uint64).astype(np.float64))[1], dtype=np.int64)


def cuts(count: int, times: Floats | None, longest: float) -> list[int]:
    """Where to begin spans of at most about `longest` rows, among `count` rows in order of time."""
    if times is None or times[0] == times[-1]:
        pieces = max(round(count / longest), 1)
        return [count * piece // pieces for piece in range(pieces)]
    rank, starts = ranks(times[:-1], times[1:]), [0]
    # The first cut is always made, since a span that lay across a coarse line would spoil it for every partition.
    waiting = [(0, count)]
    while waiting:
        start, stop = waiting.pop()
        cut = start + 1 + int(rank[start : stop - 1].argmax())
        if not rank[cut - 1]:
            cut = (start + stop) // 2
        starts.append(cut)
        waiting += [(low, high) for low, high in ((start, cut), (cut, stop)) if high - low > 1.5 * longest]
    return sorted(starts)


def survivors(times: Floats, rows: Floats, protected: Flags, count: int) -> Ints:
    """The `count` spans that keep their start, when the others are joined to the span before them.

    The pair that is joined next is the shortest for its age, among those whose boundary has no higher a rank than the
    boundaries on either side. `protected` flags the spans at whose start something changed.
    """
    rank = [math.inf, *ranks(times[:-1, 1], times[1:, 0]).tolist(), math.inf]
    since = [*np.maximum(rows, 1e-9)[::-1].cumsum()[::-1].tolist(), 0.0]
    dearer, kept = np.where(protected, _PROTECTION, 1.0).tolist(), list(range(len(rows) + 1))

    def cost(place: int) -> float:
        if not 0 < place < len(kept) - 1:
            return math.inf
        left, own, right = kept[place - 1 : place + 2]
        if rank[own] > rank[left] or rank[own] > rank[right]:
            return math.inf
        return float(dearer[own] * (since[left] - since[right]) / since[left] ** _AGE_EXPONENT)

    costs = [cost(place) for place in range(len(kept))]
    while len(kept) > count + 1:
        place = costs.index(min(costs))
        del kept[place], costs[place]
        costs[place - 1], costs[place] = cost(place - 1), cost(place)
    return np.array(kept[:-1], dtype=np.int64)


def in_order(times: Floats, ties: Floats) -> tuple[Ints, Ints]:
    """The order of the spans by time and then by `ties`, and the places of those that overlap no earlier one."""
    order = np.lexsort((ties, times[:, 1], times[:, 0]))
    first, last = times[order].T
    return order, np.flatnonzero(np.append(True, first[1:] >= np.maximum.accumulate(last)[:-1]))


def narrowed(times: Floats, rows: Floats, least_share: float) -> Floats:
    """These times, but a span with less than this share of the rows of its period counts as lying at its middle.

    A partition with few rows has long spans, which would otherwise join up the short ones of the busy partitions.
    """
    middle = np.floor(times.mean(axis=1))
    order = middle.argsort()
    running = np.append(0.0, rows[order].cumsum())
    within = (
        running[middle[order].searchsorted(times[:, 1], "right")] - running[middle[order].searchsorted(times[:, 0])]
    )
    return np.where(((rows < least_share * within) & np.isfinite(middle))[:, None], middle[:, None], times)
