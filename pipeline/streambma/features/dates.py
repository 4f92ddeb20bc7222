"""Dates as people write them. Only a spelling that has one meaning is read."""

import re
from contextlib import suppress
from datetime import datetime

# Not `calendar`'s names, which follow the locale.
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3])}
_MONTHS["sept"] = 9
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
_LONGEST = 80


def read_moment(text: str) -> datetime | None:
    """None for 01/02/2024, and so for 13/02/2024 too: reading only some of a column's dates would bias it."""
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    text = " ".join(text.lower().split()) if len(text) <= _LONGEST else ""
    found = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if not found:
        return None
    hour = int(found["hour"] or 0)
    if found["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (found["half"] == "pm")
    month = int(found["month"]) if found["month"].isdigit() else _MONTHS.get(found["month"], 0)
    zone = found["zone"] if found["zone"] and found["zone"][0] in "+-" else ""
    with suppress(ValueError):
        day = f"{found['year']}-{month:02}-{int(found['day']):02}"
        return datetime.fromisoformat(f"{day}T{hour:02}:{found['rest'] or '00'}{zone}")
    return None
