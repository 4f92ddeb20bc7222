"""How long each variable has kept its last value, beside how long it ever did before. That shows a stuck sensor."""

import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats
from streambma.data import watched
from streambma.data.coding import Coding, Levels
from streambma.data.rows import Rows
from streambma.numerics.compiled import compiled

# The streaks are an array with a row for each of `watched.variables`, then one for each factor, and with these columns.
# A factor's value is a hash of its level. LONGEST is the longest streak that has ended, and RESTING was its value.
LAST, LENGTH, LONGEST, RESTING, CHANGES, RISES, FALLS = range(7)
# A variable is stuck once it has changed often, and then kept one value for many rows: for several times its longest
# streak, and for longer still if that streak had the same value, as 0 has for rainfall.
_LEAST_CHANGES, _LEAST_LENGTH, _TIMES, _TIMES_AT_REST = 50, 50, 8, 20
# A variable that goes one way in all but this share of its changes is one that the rows are sorted by.
_SORTED = 0.1
_FEW = 10


class Stuck(NamedTuple):
    name: str
    column: str
    value: str
    length: int
    longest: int


def extended(streaks: Floats | None, coding: Coding, rows: Rows) -> Floats | None:
    """The streaks after these rows."""
    if not len(rows):
        return streaks
    numbers, others = watched.values(rows)
    if rows.levels:
        hashes = [
            0.0 * codes if factor.grouping else _hashes(names)[codes]
            for factor, names, codes in zip(coding.factors.values(), rows.levels, rows.codes.T, strict=True)
        ]
        others = np.vstack([others, *hashes])
    streaks = np.zeros((len(numbers) + len(others), FALLS + 1)) if streaks is None else streaks.copy()
    _extend(numbers, streaks[: len(numbers)])
    _extend(others, streaks[len(numbers) :])
    return streaks


def merged(parts: list[Floats | None]) -> Floats | None:
    """For each variable, the streaks of the part in which it is nearest to being stuck."""
    if len(known := [part for part in parts if part is not None]) < 2:
        return known[0] if known else None
    stacked = np.array(known)
    return np.asarray(stacked[_share_of_limit(stacked).argmax(axis=0), np.arange(stacked.shape[1])])


def anonymous(streaks: Floats | None) -> Floats | None:
    """Without the values that only a few rows have had."""
    if streaks is None:
        return None
    streaks = streaks.copy()
    streaks[streaks[:, LENGTH] < _FEW, LAST : LENGTH + 1] = 0.0
    streaks[streaks[:, LONGEST] < _FEW, RESTING] = np.inf
    return streaks


def stuck(streaks: Floats | None, coding: Coding, levels: Levels) -> list[Stuck]:
    if streaks is None:
        return []
    numbers, found = watched.variables(coding), dict[str, Stuck]()
    for place in np.flatnonzero(_share_of_limit(streaks) >= 1).tolist():
        own = streaks[place]
        if place < len(numbers):
            about = numbers[place]
            if not about or about.is_date or _is_year(own[LAST]) or _is_sorted(own):
                continue
            name, column, value = about.name, about.column, "missing" if np.isnan(own[LAST]) else f"{own[LAST]:.8g}"
        else:
            factor, names = list(coding.factors.values())[place - len(numbers)], levels[place - len(numbers)]
            same = np.flatnonzero(_hashes(names) == own[LAST])
            # If the rows are sorted by a factor, it never goes back to a level.
            if factor.read or own[CHANGES] < 2 * len(names) or not len(same) or _is_year(names[same[0]]):
                continue
            name, column, value = factor.column, factor.column, names[same[0]]
        found.setdefault(column, Stuck(name, column, value, int(own[LENGTH]), int(own[LONGEST])))
    return list(found.values())


def _share_of_limit(streaks: Floats) -> Floats:
    last, length, longest, resting, changes = np.moveaxis(streaks, -1, 0)[:RISES]
    at_rest = (last == resting) | (np.isnan(last) & np.isnan(resting))
    limit = np.maximum(np.where(at_rest, _TIMES_AT_REST, _TIMES) * longest, _LEAST_LENGTH)
    return np.asarray(length / limit * (changes >= _LEAST_CHANGES))


def _is_sorted(own: Floats) -> bool:
    return bool(own[RISES] + own[FALLS] and min(own[RISES], own[FALLS]) <= _SORTED * (own[RISES] + own[FALLS]))


def _is_year(value: float | str) -> bool:
    """A live feed that follows a shuffled history has one year only."""
    text = str(value).removesuffix(".0")
    return len(text) == 4 and text.isdecimal() and "1990" <= text <= "2100"


@lru_cache(maxsize=256)
def _hashes(names: tuple[str, ...]) -> Floats:
    return np.array([zlib.crc32(name.encode(errors="replace")) for name in names], np.float64)


@compiled
def _extend(values: Floats, streaks: Floats) -> None:
    for variable in range(len(values)):
        column, own = values[variable], streaks[variable]
        last, length, longest = own[LAST] if own[LENGTH] else column[0], int(own[LENGTH]), int(own[LONGEST])
        rises, falls, changes = int(column[0] > last), int(column[0] < last), 0
        later = column[1:]
        for row in range(len(later)):
            rises += later[row] > column[row]
            falls += later[row] < column[row]
        # Where every value differs from the one before, only the first has a streak to end.
        rest = len(column) - 1 if rises + falls == len(column) and longest else 0
        for value in column[: len(column) - rest]:
            differs = not ((value == last) | ((value != value) & (last != last)))
            if differs & (length > longest):
                # A streak that was stuck only doubles the longest, so that the next such streak is noticed too.
                was_stuck = own[CHANGES] + changes >= _LEAST_CHANGES and length >= max(_TIMES * longest, _LEAST_LENGTH)
                longest, own[RESTING] = 2 * longest if was_stuck else length, last
            changes, length, last = changes + differs, length * (1 - differs) + 1, value
        own[LAST], own[LENGTH], own[LONGEST] = column[-1], length, longest
        own[CHANGES] += changes + rest
        own[RISES] += rises
        own[FALLS] += falls
