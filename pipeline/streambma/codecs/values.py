"""Convert the typed values of messages to cells and back, in the same way for every format."""

import json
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
_LONGEST_MICROSECONDS = timedelta.max.days * 86_400 * MICROS


class Microseconds(int):
    """A length of time. As a number it counts microseconds, and `as_labels` makes it a duration for `days()`."""


# Each of the next four raises ValueError with words that follow "<column> is".


def to_date(days: int) -> date:
    try:
        return _EPOCH.date() + timedelta(days)
    except OverflowError:
        raise ValueError(f"{days} days since 1970, not a date in the years 1 to 9999") from None


def to_moment(unit: int, count: int) -> datetime:
    """`count` units since 1970, where a second has `unit` units. Rounded down to a microsecond."""
    try:
        return _EPOCH + timedelta(microseconds=count * MICROS // unit)
    except OverflowError:
        raise ValueError(f"{count // unit} seconds since 1970, not a time in the years 1 to 9999") from None


def to_time_of_day(unit: int, count: int) -> str:
    """`count` units after midnight, as text such as 13:45:00, which is how a file holds a time."""
    if not 0 <= count < 86_400 * unit:
        raise ValueError(f"{count // unit} seconds after midnight, not a time of day")
    return to_moment(unit, count).time().isoformat()


def to_decimal(scale: int, unscaled: bytes) -> Decimal:
    """`unscaled` is big-endian two's complement."""
    if not 0 < len(unscaled) <= MAX_DECIMAL_BYTES or abs(scale) > MAX_DECIMAL_SCALE:
        raise ValueError(f"not a decimal of 1 to {MAX_DECIMAL_BYTES} bytes and a scale within {MAX_DECIMAL_SCALE:,}")
    return Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-scale}")


def single_as_written(value: float) -> float:
    """A 32-bit float by its shortest spelling: 0.1 and not 0.10000000149, so that it matches the level 0.1."""
    return float(str(np.float32(value)))


def as_labels(column: cells.Cells, declared: Collection[str]) -> cells.Cells:
    """Prepare a column that the model does not read as plain numbers. `declared` are its levels in the config.

    The decimal 1.00 names the level 1, unless a level is declared as "1.00".
    """
    if not isinstance(column, list) or not {Decimal, Microseconds} & set(map(type, column)):
        return column
    return [_as_label(value, declared) for value in column]


def _as_label(value: object, declared: Collection[str]) -> object:
    if isinstance(value, Microseconds) and abs(value) < _LONGEST_MICROSECONDS:
        return timedelta(microseconds=value)
    return _shortest(value) if isinstance(value, Decimal) and str(value) not in declared else value


def _shortest(value: Decimal) -> object:
    if value == (whole := int(value)):
        return whole
    text = format(value, "f").rstrip("0")
    return float(text) if len(text.lstrip("-0.").replace(".", "")) <= _FLOAT_DIGITS else text


def scalar(value: object) -> object:
    """The value as one that JSON and schemas/observation.avsc can hold."""
    if value is None or isinstance(value, str | bool | float) or (isinstance(value, int) and abs(value) < 2**63):
        return value
    if isinstance(value, list | dict):
        return json.dumps(value, default=scalar, ensure_ascii=False)
    return value.isoformat() if isinstance(value, date) else str(value)


def readings(value: object) -> list[Any]:
    """The values that a file's cell may stand for, the most literal first: "1" may be text, 1, 1.0 or true.

    `send` writes the first of them that the field's type can hold.
    """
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
