"""Kafka Connect's logical types, and those that Debezium adds, as Connect's converters write them in JSON."""

import base64
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any

from streambma.codecs.values import MICROS, MILLIS, NANOS, to_date, to_decimal, to_moment, to_time_of_day
from streambma.values.cells import show

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."
_COUNTS: dict[str, Callable[[int], object]] = {
    _CONNECT + "Date": to_date,
    _CONNECT + "Time": partial(to_time_of_day, MILLIS),
    _CONNECT + "Timestamp": partial(to_moment, MILLIS),
    _DEBEZIUM + "time.Date": to_date,
    _DEBEZIUM + "time.Time": partial(to_time_of_day, MILLIS),
    _DEBEZIUM + "time.MicroTime": partial(to_time_of_day, MICROS),
    _DEBEZIUM + "time.NanoTime": partial(to_time_of_day, NANOS),
    _DEBEZIUM + "time.Timestamp": partial(to_moment, MILLIS),
    _DEBEZIUM + "time.MicroTimestamp": partial(to_moment, MICROS),
    _DEBEZIUM + "time.NanoTimestamp": partial(to_moment, NANOS),
}


def to_cell(column: str, value: Any, type_name: object, parameters: object) -> object:
    """The value of a field whose schema has this name and these parameters. Raises ValueError."""
    try:
        if value is None or not isinstance(type_name, str):
            return value
        if type_name in _COUNTS:
            if type(value) is not int:
                raise ValueError(f"{show(value)}, not the whole number that its type needs")
            return _COUNTS[type_name](value)
        # Under decimal.format=NUMERIC a decimal is a plain number.
        if type_name == _CONNECT + "Decimal" and type(value) not in (int, float):
            return _decimal(parameters, value)
        if type_name == _DEBEZIUM + "data.VariableScaleDecimal" and isinstance(value, dict):
            return _decimal(value, value.get("value"))
    except ValueError as error:
        raise ValueError(f"{column} is {error}") from None
    return value


def _decimal(holder: Any, text: Any) -> Decimal:
    try:
        scale = int(str(holder["scale"]))
        unscaled = text if isinstance(text, bytes) else base64.b64decode(text, validate=True)
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{show(text)}, not a decimal in Base64 with a scale") from None
    return to_decimal(scale, unscaled)
