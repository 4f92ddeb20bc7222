"""Find the values that lie far outside all earlier values of their variable, one value at a time.

A value is extreme if it is beyond the earlier range by several times that range's width, and is enough standard
deviations from the mean to move a regression on all the rows so far. It takes more widths while few values have been
seen, and on the side of a long tail. The outermost value on each side is kept out of the sums, so that it can
still be found, and removed exactly, if it came among the very first.
"""

import math

import numpy as np

from streambma.arrays import Floats
from streambma.numerics.compiled import compiled, inlined

# A variable's state is an array with these places. LOW and HIGH bound its values but for the outermost two, BOTTOM and
# TOP. Those came at the positions BOTTOM_AT and TOP_AT; `scan` writes −1 − row there, for its caller to convert.
# The sums are of differences from SHIFT. `scan` stops once it has SEEN as many values as are DUE.
SEEN, DUE, COUNT, SHIFT, SUM, SQUARES, LAST, RISES, FALLS, LOW, HIGH, BOTTOM, TOP, BOTTOM_AT, TOP_AT = range(15)
# Why `scan` stopped.
FINISHED, EXTREME, IS_DUE, EARLIER_BOTTOM, EARLIER_TOP = range(5)
# A value must be this many widths outside, and twice as many when the variable has changed `_FEW_CHANGES` times.
_WIDTHS, _FEW_CHANGES = 3.0, 60.0
# The range of a normal variable, in sds. A wider one shows a long tail.
_NORMAL_RANGE = 7.0
# A variable that has only risen, such as time, may leap this many times further upwards; and likewise downwards.
_SORTED = 1000.0
# After so many values, only one in `_STRIDE` of those within the range enters the sums, for speed.
_YOUNG, _STRIDE, _BLOCK = 4096, 16, 256


def start(variables: int) -> Floats:
    state = np.zeros((variables, TOP_AT + 1))
    state[:, [LOW, BOTTOM]], state[:, [HIGH, TOP, DUE]], state[:, LAST] = np.inf, -np.inf, np.nan
    return state


def anonymous(state: Floats) -> Floats:
    """Without any row's own value: the bounds are rounded outwards, by up to an eighth of the range."""
    state = state.copy()
    width = np.where(state[:, HIGH] > state[:, LOW], state[:, HIGH] - state[:, LOW], 8.0)
    step = np.exp2(np.floor(np.log2(width / 8)))[:, None]
    shift = np.round(state[:, SHIFT] / step[:, 0]) * step[:, 0]
    moved = state[:, SHIFT] - shift
    state[:, SQUARES] += moved * (2 * state[:, SUM] + state[:, COUNT] * moved)
    state[:, SUM] += state[:, COUNT] * moved
    state[:, SHIFT], state[:, LAST] = shift, np.nan
    state[:, [LOW, BOTTOM]] = np.floor(state[:, [LOW, BOTTOM]] / step) * step
    state[:, [HIGH, TOP]] = np.ceil(state[:, [HIGH, TOP]] / step) * step
    return state


@compiled
def scan(
    parts: tuple[Floats, Floats], state: Floats, leniency: Floats, response: int, variable: int, row: int
) -> tuple[int, int, int]:
    """Add the values to `state`, from this variable and row on. Returns why it stopped, and at which variable and row.

    An extreme value is not added. `leniency` multiplies the widths for each variable, and is 0 for one to pass over.
    """
    split, count = len(parts[0]), parts[1].shape[1]
    while variable < len(state):
        values, own = parts[0][variable] if variable < split else parts[1][variable - split], state[variable]
        while leniency[variable] and row < count:
            stop, seen, low, high = min(row + _BLOCK, count), int(own[SEEN]), own[LOW], own[HIGH]
            block, outside = values[row:stop], 0
            for value in block:
                outside += (value < low) | (value > high)
            if seen >= _YOUNG and not outside and own[DUE] < 0:
                for place in range(row + (-seen - 1) % _STRIDE, stop, _STRIDE):
                    _add(own, values[place], place)
                own[SEEN], row = seen + stop - row, stop
            while row < stop:
                found = _step(own, values[row], row, leniency[variable], variable == response)
                if found != FINISHED:
                    return found, variable, row
                row += 1
        variable, row = variable + 1, 0
    return FINISHED, variable, row


@inlined
def _step(own: Floats, value: float, row: int, leniency: float, is_response: bool) -> int:
    own[SEEN] += 1
    seen, outside = int(own[SEEN]), value < own[LOW] or value > own[HIGH]
    if outside and _is_extreme(own, value, own[BOTTOM], own[TOP], leniency, is_response):
        return EXTREME
    if outside or seen <= _YOUNG or not seen % _STRIDE:
        _add(own, value, row)
    if seen == own[DUE]:
        return IS_DUE
    if not seen % 8 and seen <= _YOUNG and (seen < 64 or not seen & (seen - 1)):
        if _is_extreme(own, own[TOP], own[BOTTOM], own[HIGH], leniency, is_response):
            return EARLIER_TOP
        if _is_extreme(own, own[BOTTOM], own[LOW], own[TOP], leniency, is_response):
            return EARLIER_BOTTOM
    return FINISHED


@inlined
def _add(own: Floats, value: float, row: int) -> None:
    if math.isnan(value):
        return
    own[RISES] += value > own[LAST]
    own[FALLS] += value < own[LAST]
    own[LAST] = value
    if own[TOP] < own[BOTTOM]:
        # The first value is at both ends, until a second one takes its place at one of them.
        own[TOP], own[BOTTOM], own[TOP_AT], own[BOTTOM_AT] = value, value, -1 - row, -1 - row
        return
    is_second = own[TOP] == own[BOTTOM] and not own[COUNT] and value != own[TOP]
    if value > own[TOP]:
        value, own[TOP], own[TOP_AT] = own[TOP], value, -1 - row
    elif value < own[BOTTOM]:
        value, own[BOTTOM], own[BOTTOM_AT] = own[BOTTOM], value, -1 - row
    if not is_second:
        own[SHIFT] = own[SHIFT] if own[COUNT] else value
        own[LOW], own[HIGH] = min(own[LOW], value), max(own[HIGH], value)
        own[COUNT] += 1
        own[SUM] += value - own[SHIFT]
        own[SQUARES] += (value - own[SHIFT]) ** 2


@inlined
def _is_extreme(own: Floats, value: float, low: float, high: float, leniency: float, is_response: bool) -> bool:
    """Whether the value is extreme beside the values in the sums, and two more at `low` and `high`."""
    width, gap, changes = high - low, max(value - high, low - value), own[RISES] + own[FALLS]
    if changes < 3 or not own[COUNT] or not 0 < _WIDTHS * width < gap:
        return False
    count, below, above = own[COUNT] + 2, low - own[SHIFT], high - own[SHIFT]
    mean = (own[SUM] + below + above) / count
    variance = max((own[SQUARES] + below**2 + above**2) / count - mean**2, width**2 / (2 * count))
    widths = _WIDTHS * leniency * (1 + (_FEW_CHANGES / changes) ** 1.5)
    skew = (above - mean) / (mean - below) if value > high else (mean - below) / (above - mean)
    widths *= max((width / math.sqrt(variance) / _NORMAL_RANGE) ** 1.5, skew**0.75, 1.0)
    if (own[FALLS] if value > high else own[RISES]) <= 0.02 * changes:
        widths *= _SORTED
    # A response this far out adds 1% to the residual variance. A predictor shrinks a slope by about one standard
    # error, if that slope explains a fifth of the variance.
    squares = 0.01 * own[SEEN] if is_response else 2 * math.sqrt(own[SEEN])
    distance = float(value - own[SHIFT] - mean)
    return gap > float(widths * width) and distance**2 > float(squares * variance)
