"""Dates and durations as people write them. A spelling that has two meanings needs a date format."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from streambma.values.scalars import NUMBER

# Not `calendar`'s names, which follow the locale.
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3])}
_MONTHS["sept"] = 9
MONTHS = _MONTH_NAMES.title().split()
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_DAY, _NAME, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})\.?", r"(?P<year>\d{4})"
_TIME = (
    r"(?:(?:,? |t)(?P<hour>\d\d?):(?P<rest>\d\d(?::\d\d(?:[.,]\d{1,9})?)?)"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(_WEEKDAY + date + _TIME, re.ASCII)
    for date in (
        _YEAR + r"[-/.](?P<month>\d\d?)[-/.]" + _DAY,
        _DAY + r"\.?[-/ ]?" + _NAME + r"[-/, ]{0,2}" + _YEAR,
        _NAME + "[-/ ]" + _DAY + r"[-/, ]{1,2}" + _YEAR,
        # Wherever dates are written with dots, the day comes first.
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?" + _YEAR,
    )
]
_PARTS = {"d": _DAY, "m": r"(?P<month>\d\d?|[a-z]{3,9})", "y": r"(?P<year>\d{4}|\d\d)"}
_ORDERS = {
    order: re.compile(_WEEKDAY + "(?:[-/., ]{1,2}|(?<=[a-z])|(?=[a-z]))".join(map(_PARTS.__getitem__, order)) + _TIME)
    for order in ("dmy", "mdy", "ymd")
}
# As POSIX has it, a year of two digits is from 1969 to 2068.
_FIRST_SHORT_YEAR = 1969
_AMOUNT = r"\d+(?:\.\d+)?"
_CLOCK = r"(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d+)?)"
_DURATIONS = [
    re.compile(spelling, re.ASCII)
    for spelling in (
        rf"(?P<minus>)(?P<days>-?{_AMOUNT}) days?(?:,? \+?{_CLOCK})?",
        rf"(?P<minus>-?)(?P<days>){_CLOCK}",
        rf"(?P<minus>-?)P(?:(?P<days>-?{_AMOUNT})D)?"
        rf"(?:T(?:(?P<hours>{_AMOUNT})H)?(?:(?P<minutes>{_AMOUNT})M)?(?:(?P<seconds>{_AMOUNT})S)?)?",
    )
]
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LONGEST = 80
# The date formats that read a number: its origin, and its unit in seconds.
NUMBERED = {
    **{f"epoch-{unit}": (_EPOCH, size) for unit, size in {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}.items()},
    "excel": (datetime(1899, 12, 30, tzinfo=UTC), 86400.0),
}
_DIGIT_PATTERNS = ("%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%d%H", "%d%m%Y", "%m%d%Y", "%Y%m", "%Y")
_NUMBER = re.compile(NUMBER)
_TIME_OF_DAY = re.compile(
    r"(?:0 days )?(?P<hour>\d\d?)(?::(?P<minute>[0-5]\d)(?::[0-5]\d(?:[.,]\d+)?)?|(?= ?[ap]))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:z|utc|gmt|[+-]\d\d:?\d\d)?",
    re.ASCII,
)


def read_moment(text: str, date_format: str | None = None) -> datetime | None:
    """The date and time that the text spells, or None.

    Without a `date_format`, 01/02/2024 is ambiguous and gives None. So does 13/02/2024, because reading only the dates
    after the 12th of each month would bias a fit.
    """
    if len(text) > _LONGEST:
        return None
    if date_format and (moment := _by_format(text, date_format)):
        return moment
    if _NUMBER.fullmatch(text):
        # Only 20240131 is a date by itself. Python would read the timestamp 1701011200000 as a time in 1701.
        text = text.removesuffix(".0")
        return _by_pattern(text, "%Y%m%d") if len(text) == 8 else None
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    text = " ".join(text.lower().split())
    found = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    # Dots put the day first only by custom, which a format overrules.
    overruled = found and date_format and found.re is _SPELLINGS[-1] and re.search("^mdy|%m.%d", date_format)
    return _moment(found) if found and not overruled else None


def _moment(found: re.Match[str]) -> datetime | None:
    """Build a datetime from the named groups of one of this module's patterns, or None if no such date exists."""
    hour = int(found["hour"] or 0)
    if found["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (found["half"] == "pm")
    month = int(found["month"]) if found["month"].isdigit() else _MONTHS.get(found["month"], 0)
    zone = found["zone"] if found["zone"] and found["zone"][0] in "+-" else ""
    year = int(found["year"])
    if len(found["year"]) == 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    with suppress(ValueError):
        day = f"{year:04}-{month:02}-{int(found['day']):02}"
        return datetime.fromisoformat(f"{day}T{hour:02}:{found['rest'] or '00'}{zone}")
    return None


def check_date_format(given: str) -> str:
    """Return a valid `date_format`, or raise ValueError. A strptime pattern is valid if it includes the year."""
    sample = datetime(2003, 11, 25, tzinfo=UTC)
    with suppress(ValueError, re.error):
        if (
            given in _ORDERS
            or given in NUMBERED
            or datetime.strptime(sample.strftime(given), given).year == sample.year
        ):
            return given
    raise ValueError(
        f"{given!r} is no date format; give dmy, mdy or ymd, a pattern such as %d-%b-%y, "
        f"or for numbers one of {', '.join(NUMBERED)}"
    )


def _by_format(text: str, date_format: str) -> datetime | None:
    """Read the text strictly by this `date_format`."""
    if date_format in NUMBERED:
        origin, unit = NUMBERED[date_format]
        with suppress(ValueError, OverflowError):
            # Rounded to milliseconds, since Excel's 17:00 is a hair short of 17/24.
            return origin + timedelta(seconds=round(float(text) * unit, 3))
        return None
    if date_format not in _ORDERS:
        return _by_pattern(text, date_format)
    found = _ORDERS[date_format].fullmatch(" ".join(text.lower().split()))
    return _moment(found) if found else None


def _by_pattern(text: str, pattern: str) -> datetime | None:
    with suppress(ValueError):
        return datetime.strptime(text, pattern)
    return None


def plausible_readings(number: str) -> dict[str, datetime]:
    """The date formats under which this number is a date from 1950 to 2099, or Excel's time of day, with each date."""
    found = {}
    for date_format in (*NUMBERED, *_DIGIT_PATTERNS):
        moment = _by_format(number, date_format)
        if moment is None or (date_format in _DIGIT_PATTERNS and moment.strftime(date_format) != number):
            continue
        # Any small number is a moment early in 1970.
        near_origin = date_format.startswith("epoch") and moment.year == _EPOCH.year
        if (1950 <= moment.year < 2100 and not near_origin) or (date_format == "excel" and 0 <= float(number) < 1):
            found[date_format] = moment
    return found


def read_time(text: str, date_format: str | None = None) -> datetime | None:
    """A time of day such as 17:58 or 5:58 PM, placed on an arbitrary day; or else a date with its time."""
    found = _TIME_OF_DAY.fullmatch(" ".join(text.lower().split())) if len(text) <= _LONGEST else None
    if not found:
        return read_moment(text, date_format)
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    if found["half"]:
        valid, hour = 1 <= hour <= 12, hour % 12 + 12 * (found["half"] == "p")
    else:
        valid = hour < 24 or (hour, minute) == (24, 0)
    return _EPOCH.replace(hour=hour % 24, minute=minute) if valid else None


def read_duration(text: str) -> float | None:
    """A length of time in days, as Python, pandas, R or ISO 8601 writes it. None if the text is not one."""
    for spelling in _DURATIONS if len(text) <= _LONGEST else ():
        if (found := spelling.fullmatch(text)) and any(found[unit] for unit in _SECONDS):
            seconds = sum(float(found[unit] or 0) * size for unit, size in _SECONDS.items())
            return (-seconds if found["minus"] else seconds) / _SECONDS["days"]
    return None


def read_days(text: str, date_format: str | None = None) -> float:
    """A date as days since 1970, in UTC unless it has a zone, or a duration as days. NaN for anything else."""
    if moment := read_moment(text, date_format):
        return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds() / _SECONDS["days"]
    return math.nan if (days := read_duration(text)) is None else days


def time_text(milliseconds: float) -> str:
    """A time for people to read, in UTC: to the day, the minute or the second, whichever it needs."""
    moment = datetime(1970, 1, 1) + timedelta(seconds=milliseconds // 1000)
    if not milliseconds % 86_400_000:
        return moment.date().isoformat()
    return moment.isoformat(" ", "seconds" if moment.second else "minutes") + " UTC"
