"""The typed values of messages as cells, and cells as typed values, alike in every format."""

from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from streambma.values import cells
from streambma.values.scalars import truth

MAX_DECIMAL_BYTES = 64
MAX_DECIMAL_SCALE = 1000
# Units of time in a second.
MILLIS, MICROS, NANOS = 10**3, 10**6, 10**9

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# A float keeps any decimal of this many digits.
_FLOAT_DIGITS = 15


# Each of the next four raises ValueError with words that follow "<column> is".


def to_date(days: int) -> date:
    try:
        return _EPOCH.date() + timedelta(days)
    except OverflowError:
        raise ValueError(f"{days} days since 1970, not a date in the years 1 to 9999") from None


def to_moment(unit: int, count: int) -> datetime:
    """Rounded down to a microsecond."""
    try:
        return _EPOCH + timedelta(microseconds=count * MICROS // unit)
    except OverflowError:
        raise ValueError(f"{count // unit} seconds since 1970, not a time in the years 1 to 9999") from None


def to_time_of_day(unit: int, count: int) -> str:
    """As text, which is how a file holds one."""
    if not 0 <= count < 86_400 * unit:
        raise ValueError(f"{count // unit} seconds after midnight, not a time of day")
    return to_moment(unit, count).time().isoformat()


def to_decimal(scale: int, unscaled: bytes) -> Decimal:
    """`unscaled` is big-endian two's complement."""
    if not 0 < len(unscaled) <= MAX_DECIMAL_BYTES or abs(scale) > MAX_DECIMAL_SCALE:
        raise ValueError(f"not a decimal of 1 to {MAX_DECIMAL_BYTES} bytes and a scale within {MAX_DECIMAL_SCALE:,}")
    return Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-scale}")


def single_as_written(value: float) -> float:
    """A 32-bit float widens to 0.10000000149, where whoever wrote it, and the level that it names, has 0.1."""
    return float(str(np.float32(value)))


def as_labels(column: cells.Cells, declared: Collection[str]) -> cells.Cells:
    """A decimal names the level of its value, 1 for 1.00, unless a level is declared with just those digits."""
    if not isinstance(column, list) or Decimal not in set(map(type, column)):
        return column
    return [_plain(value) if isinstance(value, Decimal) and str(value) not in declared else value for value in column]


def _plain(value: Decimal) -> object:
    if value == (whole := int(value)):
        return whole
    text = format(value, "f").rstrip("0")
    return float(text) if len(text.lstrip("-0.").replace(".", "")) <= _FLOAT_DIGITS else text


def scalar(value: object) -> object:
    """The value as one that JSON and schemas/observation.avsc can hold."""
    if value is None or isinstance(value, str | bool | float) or (isinstance(value, int) and abs(value) < 2**63):
        return value
    return value.isoformat() if isinstance(value, date) else str(value)


def readings(value: object) -> list[Any]:
    """What a file's cell may stand for, the most literal first, for a field of some type to choose from."""
    if cells.is_missing(value):
        return [None, value]
    found, number = [value], cells.to_number(value)
    label = cells.to_label(value)
    if number == number:
        found += [*([int(number)] if number.is_integer() else []), number]
    elif isinstance(value, str):
        with suppress(ValueError):
            moment = datetime.fromisoformat(value)
            found.append(moment.replace(tzinfo=moment.tzinfo or UTC))
    if label is not None:
        found.append(label)
        if (meaning := truth(label)) is not None:
            found.append(bool(meaning))
    return found
