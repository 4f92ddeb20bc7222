"""Number the periods of a calendar consecutively. Times are in milliseconds since 1970."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.config.count import CountSpec
from streambma.values import cells
from streambma.values.dates import read_moment

_HOUR, _DAY = 3_600_000, 86_400_000
# A zone's offset changes only on a quarter of an hour.
_QUARTER = _HOUR // 4
_EPOCH, _MILLISECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)
# Python's dates end a few days beyond these.
_EARLIEST, _LATEST = -719_150 * _DAY, 2_932_000 * _DAY
# 1 January 1970 was a Thursday.
_DAYS_FROM_MONDAY = 3


class Calendar:
    """A day with a change to or from summer time has 23 or 25 hours, and each of those is a period of its own."""

    def __init__(self, spec: CountSpec) -> None:
        self._every, self._zone = spec.every, ZoneInfo(spec.time_zone)
        # In India, an hour begins at half past one of UTC's.
        self._hour_shift = self._offset(1_577_836_800_000) % _HOUR

    def periods(self, times: Ints) -> Ints:
        times = times.clip(_EARLIEST, _LATEST)
        if self._every == "hour":
            return (times + self._hour_shift) // _HOUR
        quarters, places = np.unique(times // _QUARTER, return_inverse=True)
        offsets = np.array([self._offset(_QUARTER * own) for own in quarters.tolist()], np.int64)
        days: Ints = (times + offsets[places]) // _DAY
        if self._every in ("day", "week"):
            return days if self._every == "day" else (days + _DAYS_FROM_MONDAY) // 7
        return days.astype("M8[D]").astype(f"M8[{self._every[0].upper()}]").astype(np.int64)

    def start(self, period: int) -> str:
        """Its first moment, with the zone's offset, so that a formula's month() or hour() is the local one."""
        if self._every == "hour":
            return (_EPOCH + (period * _HOUR - self._hour_shift) * _MILLISECOND).astimezone(self._zone).isoformat()
        count, unit = (
            (7 * period - _DAYS_FROM_MONDAY, "D") if self._every == "week" else (period, self._every[0].upper())
        )
        day = np.array(count).astype(f"M8[{unit}]")
        midnight = datetime.fromisoformat(str(day.astype("M8[D]"))).replace(tzinfo=self._zone)
        # By way of UTC, since a change to summer time may skip midnight.
        return midnight.astimezone(UTC).astimezone(self._zone).isoformat()

    def local_shifts(self, column: cells.Cells, date_format: str | None) -> Floats:
        """What to add to each time that was read as UTC's, if it has no offset and so is the zone's."""

        def shift(label: str) -> float:
            moment = read_moment(label, date_format)
            return 0.0 if not moment or moment.tzinfo else -(self._zone.utcoffset(moment) or timedelta()) / _MILLISECOND

        return np.zeros(len(column)) if self._zone.key == "UTC" else cells.to_labels(column).numbers(shift)

    def _offset(self, time: int) -> int:
        return ((_EPOCH + time * _MILLISECOND).astimezone(self._zone).utcoffset() or timedelta()) // _MILLISECOND
