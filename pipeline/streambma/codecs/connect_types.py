"""Kafka Connect's logical types, and those that Debezium adds, as cells."""

import base64
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from streambma.codecs import debezium_times
from streambma.codecs.values import MILLIS, to_date, to_decimal, to_moment, to_time_of_day
from streambma.values.cells import show

_CONNECT, _DEBEZIUM_TIME = "org.apache.kafka.connect.data.", "io.debezium.time."
_FROM_INTEGER: dict[str, Callable[[int], object]] = {
    _CONNECT + "Date": to_date,
    _CONNECT + "Time": partial(to_time_of_day, MILLIS),
    _CONNECT + "Timestamp": partial(to_moment, MILLIS),
    **{_DEBEZIUM_TIME + name: convert for name, convert in debezium_times.FROM_INTEGER.items()},
}
_TEXTS = {_DEBEZIUM_TIME + name for name in debezium_times.TEXTS}
_STRUCTURES = {_DEBEZIUM_TIME + name for name in debezium_times.STRUCTURES}


class FieldType(NamedTuple):
    """What a message's schema says of one field. `default` is None unless the field may also be null."""

    name: object = None
    parameters: object = None
    default: object = None


def to_cell(column: str, value: Any, kind: FieldType) -> object:
    """The cell for a field's value. Raises ValueError with a reason that names the column."""
    if value is None or not isinstance(name := kind.name, str):
        return value
    try:
        if name in _FROM_INTEGER:
            # Debezium's early versions sent a duration as a float.
            if type(value) is float and name.endswith("Duration") and abs(value) < 2**63:
                value = round(value)
            if type(value) is not int:
                raise ValueError(f"{show(value)}, not the whole number that its type needs")
            return _FROM_INTEGER[name](value)
        if name in _TEXTS and isinstance(value, str):
            return debezium_times.from_text(value)
        if name in _STRUCTURES and isinstance(value, dict):
            return debezium_times.from_structure(value)
        # Under decimal.format=NUMERIC a decimal is a plain number.
        if name == _CONNECT + "Decimal" and type(value) not in (int, float):
            return _decimal(kind.parameters, value)
        if name == "io.debezium.data.VariableScaleDecimal" and isinstance(value, dict):
            return _decimal(value, value.get("value"))
    except ValueError as error:
        raise ValueError(f"{column} is {error}") from None
    return value


def to_cell_by_shape(column: str, value: Any) -> object:
    """For Debezium's JSON without a schema: converts the values whose form alone shows their type."""
    if isinstance(value, str):
        return debezium_times.from_text(value) if value.endswith(("Z", "S")) else value
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:
        return to_cell(column, value, FieldType("io.debezium.data.VariableScaleDecimal"))
    if isinstance(value, dict) and debezium_times.is_structured(value):
        return to_cell(column, value, FieldType(_DEBEZIUM_TIME + "StructuredTimestamp"))
    return value


def _decimal(holder: Any, text: Any) -> Decimal:
    """`holder` is the mapping that has the scale."""
    try:
        scale = int(str(holder["scale"]))
        unscaled = text if isinstance(text, bytes) else base64.b64decode(text, validate=True)
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{show(text)}, not a decimal in Base64 with a scale") from None
    return to_decimal(scale, unscaled)
