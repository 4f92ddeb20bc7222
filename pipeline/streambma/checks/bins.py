"""Bins of a variable that need no fixed edges, and so can be merged.

A window's rows are binned by their ranks. Two sets of bins become one by joining the neighbours that are lightest and
nearest. Bins may then overlap a little. That does no harm to a test, since a row's bin never depends on its residual.
"""

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.numerics.compiled import compiled

BINS = 20
# The columns of the bins' totals. The first two place a bin: its rows' weight, and the weighted sum of the variable.
WEIGHT, VALUE, OBSERVED, OBSERVED_SQUARES, EXPECTED, SCORE = range(6)
_FEWEST_ROWS = 10


def room_for(rows: float) -> int:
    """How many bins so many rows get. There are few enough that their sums give away no row."""
    return int(min(max(rows // _FEWEST_ROWS, 1), BINS))


@compiled
def by_rank(values: Floats, order: Ints, room: int) -> Ints:
    """For each variable, each row's bin, or −1 for a NaN. `order` sorts the values. Equal ones share a bin."""
    labels, count = np.full(values.shape, -1), values.shape[1]
    for variable in range(len(values)):
        own, rows, start = values[variable], order[variable], 0
        while start < count and own[rows[start]] == own[rows[start]]:
            stop = start + 1
            while stop < count and own[rows[stop]] == own[rows[start]]:
                stop += 1
            for rank in range(start, stop):
                labels[variable, rows[rank]] = (start + stop) * room // (2 * count)
            start = stop
    return labels


@compiled
def summed(labels: Ints, table: Floats) -> Floats:
    """For each variable, the sums of a table's rows by bin. There is a table for each variable, or one for all."""
    sums = np.zeros((len(labels), BINS, table.shape[2]))
    for variable in range(len(labels)):
        own = table[variable % len(table)]
        for row in range(labels.shape[1]):
            if labels[variable, row] >= 0:
                target, source = sums[variable, labels[variable, row]], own[row]
                for at in range(len(source)):
                    target[at] += source[at]
    return sums


def joined(totals: Floats, rows: int, added: int) -> Ints:
    """For each variable, the new bin of each of these, or −1 if it is empty. The new ones are in rising order.

    Of the `rows`, so many have just been `added`. A bin of a few rows joins a neighbour, unless the rows come a few at
    a time: no new bin could then ever begin.
    """
    weight = np.ascontiguousarray(totals[..., WEIGHT])
    middle = np.where(weight > 0, totals[..., VALUE] / np.where(weight > 0, weight, 1.0), np.inf)
    lightest = weight[0].sum() / rows * _FEWEST_ROWS / 3 if added >= _FEWEST_ROWS else 0.0
    return _joined(weight, middle, middle.argsort(axis=1, kind="stable"), room_for(rows), lightest)


@compiled
def _joined(weight: Floats, middle: Floats, order: Ints, room: int, lightest: float) -> Ints:
    """Joining two bins costs the product of their weights and their distance, which leaves narrow bins in the tails."""
    labels, size = np.full(weight.shape, -1), weight.shape[1]
    mass, place, members = np.zeros(size), np.zeros(size), np.zeros(size, np.int64)
    for variable in range(len(weight)):
        count = 0
        for at in order[variable]:
            if weight[variable, at] > 0:
                mass[count], place[count], members[count] = weight[variable, at], middle[variable, at], 1
                count += 1
        while count > 1:
            best, least = 0, np.inf
            for at in range(count - 1):
                distance = max(place[at + 1] - place[at] - 1e-13 * abs(place[at]), 0.0)
                cost = mass[at] * mass[at + 1] * distance
                # Equal values join first, and then light bins, each with its nearest neighbour.
                cost = -np.inf if not distance else -1 / distance if min(mass[at], mass[at + 1]) < lightest else cost
                if cost < least:
                    best, least = at, cost
            if count <= room and least > 0:
                break
            mass[best] += mass[best + 1]
            place[best] += (place[best + 1] - place[best]) * mass[best + 1] / mass[best]
            members[best] += members[best + 1]
            count -= 1
            for at in range(best + 1, count):
                mass[at], place[at], members[at] = mass[at + 1], place[at + 1], members[at + 1]
        rank = 0
        for label in range(count):
            for _ in range(members[label]):
                labels[variable, order[variable, rank]] = label
                rank += 1
    return labels
