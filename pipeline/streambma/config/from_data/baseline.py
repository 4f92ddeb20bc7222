"""Choose a survival model's `cut_points` and `time_resolution` from the times in its first data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.data.coding import MAX_CUT_POINTS
from streambma.errors import InputError

_INTERVALS = 20
# Each stratum has a hazard for each interval, so with many strata there are fewer intervals.
_MOST_HAZARDS, _FEWEST_INTERVALS = 400, 4
# A time with this share of all events gets an interval to itself.
_CROWDED = 0.025


class Times(NamedTuple):
    """When each row's time at risk starts and ends, and whether it ends in an event (1) or is censored (0)."""

    start: Floats
    end: Floats
    event: Floats


def time_resolution(times: Times) -> float | None:
    """The unit to which the times seem to be rounded, if most events are tied or many are at time 0.

    It is the usual gap between an event's time and the time before it. Where there are so few times that each has an
    interval of its own, as with scheduled visits, it is about the widest gap: an event then stands for its interval.
    """
    distinct, events = _events_by_time(times)
    tied = events[events > 1].sum() > events.sum() / 2
    if not (tied or _crowded_at_zero(distinct, events)) or not events[1:].any():
        return None
    gaps = np.repeat(np.diff(distinct), events[1:])
    return float(f"{np.quantile(gaps, 0.95 if len(distinct) <= _INTERVALS else 0.5, method='lower'):.6g}")


def cut_points(times: Times, resolution: float | None, strata: int, most_columns: int) -> list[float]:
    """Cut time about halfway between equal shares of the events and equal lengths.

    Equal shares alone would not do, since the events in a stream's first rows may all be early. Each cut point lies
    between two times that occur, so that an event can fall in every interval.
    """
    distinct, events = _events_by_time(times)
    if len(distinct) < 2:
        raise InputError("the first data have too few times to place cut_points; start with more rows, or set them")
    # When rows enter at different times, as on the scale of age, predictors differ between the early and the late part
    # of an interval. A hazard that rises within it then biases their slopes, so all intervals must be short.
    staggered = len(np.unique(times.start)) > _INTERVALS
    count, by_length, covered = (MAX_CUT_POINTS, 0.6, 0.9995) if staggered else (_INTERVALS, 0.4, 0.99)
    count = min(count, max(min(_MOST_HAZARDS, most_columns) // strata, _FEWEST_INTERVALS))
    counted = events if events.any() else np.ones(len(distinct))
    first, reach = times.start.min(), np.quantile(times.end, covered)
    share = (1 - by_length) * counted.cumsum() / counted.sum()
    share += by_length * np.minimum((distinct - first) / (reach - first or 1.0), 1.0)
    places = share.searchsorted(np.arange(1, count) / count).tolist()
    if resolution:
        crowded = np.flatnonzero(events >= max(_CROWDED, 0.5 / count) * events.sum()).tolist()
        places = list(range(len(distinct))) if len(distinct) <= count else [*crowded, *places]
        places += [place - 1 for place in crowded if place]
    points = [
        _between(float(distinct[at]), float(distinct[at + 1]), resolution) for at in places if at < len(distinct) - 1
    ]
    with_zero = bool(resolution) and _crowded_at_zero(distinct, events)
    kept = list(dict.fromkeys([0.0, *points] if with_zero else filter(None, points)))
    return sorted(kept[: min(MAX_CUT_POINTS, max(most_columns // strata - 1, 1))])


def on_whole_units(points: Sequence[float], times: Times, resolution: float) -> list[float]:
    """Cut points like these that suit rounded times: none splits a unit, and time 0 is apart if it has many events."""
    distinct, events = _events_by_time(times)
    kept = {0.0} if _crowded_at_zero(distinct, events) else set()
    for point, after in zip(points, distinct.searchsorted(points, "right").tolist(), strict=True):
        if after == len(distinct) or distinct[after] - point >= resolution * (1 - 1e-6):
            kept.add(point)
        elif after and distinct[after - 1]:
            kept.add(float(distinct[after - 1]))
    return sorted(kept)[:MAX_CUT_POINTS]


def ties_matter(times: Times) -> bool:
    """Whether any one time has a large share of the events."""
    events = _events_by_time(times)[1]
    return bool(events.max(initial=0) >= max(2 * _CROWDED * events.sum(), 10))


def _events_by_time(times: Times) -> tuple[Floats, Ints]:
    distinct, place = np.unique(times.end, return_inverse=True)
    return distinct, np.bincount(place[times.event > 0], minlength=len(distinct))


def _crowded_at_zero(distinct: Floats, events: Ints) -> bool:
    return bool(len(distinct) and distinct[0] == 0 and events[0] > max(_CROWDED * events.sum(), 1))


def _between(low: float, high: float, resolution: float | None) -> float:
    """A number with few digits from `low` up to, but short of, `high`. Rounded times are cut at a whole unit."""
    middle = (low + high) / 2
    point = next((near for digits in range(1, 17) if low <= (near := float(f"{middle:.{digits}g}")) < high), low)
    if not resolution:
        return point
    units = math.floor((min(point, high - resolution) - low) / resolution + 1e-6)
    return float(f"{low + units * resolution:.12g}") if units > 0 else low
