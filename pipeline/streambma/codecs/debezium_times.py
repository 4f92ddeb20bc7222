"""Debezium's dates, times and intervals as cells, under every value of its `time.precision.mode`.

A column gives the same cell in every mode. Each function raises ValueError with words that follow "<column> is".
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import Any

from streambma.codecs.values import MICROS, MILLIS, NANOS, Microseconds, to_date, to_moment
from streambma.values.cells import show

# Debezium sends PostgreSQL's 'infinity' and '-infinity' as numbers at or near the ends of their type's range.
_INFINITE_DAYS, _INFINITE_TIMESTAMP = 2**31 - 2**24, 2**63 - 2**36
_INFINITIES = {"POSITIVE_INFINITY": "infinity", "NEGATIVE_INFINITY": "-infinity"}
# A month is a twelfth of 365.25 days, as in the microseconds that Debezium works out itself.
_SECONDS_IN = {"years": 31_557_600, "months": 2_629_800, "days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_ISO_INTERVAL = re.compile(r"P{0}Y{0}M{0}DT{0}H{0}M{0}S".format(r"(-?\d{1,18}(?:\.\d+)?(?:E-\d+)?)"), re.ASCII)
_ISO_DATE_OR_TIME = re.compile(r"(\d{4}-\d\d-\d\d|\d\d:\d\d:\d\d(?:\.\d+)?)Z", re.ASCII)
_ISO_INFINITY = re.compile(r"[+-]\d{6,9}-\d\d-\d\d(?:T[\d:.]+)?Z", re.ASCII)
_DATE_PARTS, _TIME_PARTS = ("year", "month", "day"), ("hour", "minute", "second")


def _date(days: int) -> date | str:
    return _infinity(days) if abs(days) >= _INFINITE_DAYS else to_date(days)


def _timestamp(unit: int, count: int) -> datetime | str:
    return _infinity(count) if abs(count) >= _INFINITE_TIMESTAMP else to_moment(unit, count)


def _infinity(sign: int) -> str:
    """As the table's CSV export writes it, so that a formula treats the two alike."""
    return "infinity" if sign > 0 else "-infinity"


def _time(unit: int, count: int) -> str:
    """As text such as 13:45:00. MySQL's TIME is also a length of time, so it can be negative or above 24 hours."""
    seconds, micros = divmod(abs(count) * MICROS // unit, MICROS)
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" + (f".{micros:06}" if micros else "")
    return f"-{text}" if count < 0 else text


def _interval(parts: Mapping[str, Any]) -> Microseconds:
    seconds = sum(size * (parts.get(name) or 0) for name, size in _SECONDS_IN.items())
    return Microseconds(round(seconds * MICROS + (parts.get("nanos") or 0) / 1000))


def from_text(text: str) -> object:
    """A date, time or interval as the `isostring` and `string` modes write it. Any other text stays as it is."""
    if found := _ISO_INTERVAL.fullmatch(text):
        return _interval(dict(zip(_SECONDS_IN, map(float, found.groups()), strict=True)))
    if _ISO_INFINITY.fullmatch(text):
        return _infinity(-1 if text.startswith("-") else 1)
    if found := _ISO_DATE_OR_TIME.fullmatch(text):
        with suppress(ValueError):
            if ":" not in text:
                return date.fromisoformat(found[1])
            return datetime.fromisoformat(f"1970-01-01T{found[1]}").time().isoformat()
        return found[1]
    return text


def is_structured(value: Mapping[str, Any]) -> bool:
    """Whether an object that has no schema has the fields of one of the `structured` mode's types."""
    shapes = ({*_DATE_PARTS, "specialValue"}, {*_TIME_PARTS, "nanos"}, {*_SECONDS_IN, "nanos"})
    return any(shape <= value.keys() for shape in shapes)


def from_structure(parts: Mapping[str, Any]) -> object:
    """A value of the `structured` mode, which has a field for the year, the month and so on."""
    try:
        if special := parts.get("specialValue"):
            return _INFINITIES[_text(special)]
        if "years" in parts:
            return _interval({name: int(parts.get(name) or 0) for name in (*_SECONDS_IN, "nanos")})
        if "hour" not in parts:
            return date(*(parts[name] for name in _DATE_PARTS))
        hour, minute, second = (int(parts[name]) for name in _TIME_PARTS)
        seconds = 3600 * hour + 60 * minute + second - int(parts.get("offsetSeconds") or 0)
        micros = seconds * MICROS + int(parts.get("nanos") or 0) // 1000
        if "year" not in parts:
            # A time with a zone is given in UTC, as the other modes give it.
            return _time(MICROS, micros % (86_400 * MICROS) if parts.get("offsetSeconds") else micros)
        return datetime(parts["year"], parts["month"], parts["day"], tzinfo=UTC) + timedelta(microseconds=micros)
    except (KeyError, TypeError, ValueError, OverflowError):
        fields = ", ".join(f"{name} {show(parts[name])}" for name in _DATE_PARTS if name in parts)
        raise ValueError(f"not a valid date or time{f' ({fields})' if fields else ''}") from None


def _text(value: object) -> str:
    """Avro's reader leaves the text inside a record as bytes."""
    return value.decode() if isinstance(value, bytes) else str(value)


# By the name of the type after "io.debezium.time.": those whose value is a whole number, text, or a structure.
FROM_INTEGER: dict[str, Callable[[int], object]] = {
    "Date": _date,
    "Time": partial(_time, MILLIS),
    "MicroTime": partial(_time, MICROS),
    "NanoTime": partial(_time, NANOS),
    "Timestamp": partial(_timestamp, MILLIS),
    "MicroTimestamp": partial(_timestamp, MICROS),
    "NanoTimestamp": partial(_timestamp, NANOS),
    "MicroDuration": Microseconds,
    "NanoDuration": lambda nanos: Microseconds(nanos // 1000),
}
TEXTS = ("IsoDate", "IsoTime", "IsoTimestamp", "ZonedTime", "Interval")
STRUCTURES = tuple(
    f"Structured{kind}" for kind in ["Date", "Time", "ZonedTime", "Timestamp", "ZonedTimestamp", "Duration"]
)
