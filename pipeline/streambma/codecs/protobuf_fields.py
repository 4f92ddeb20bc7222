"""The fields of a Protobuf message as cells, and a file's cells as its fields."""

import base64
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, time
from decimal import Decimal
from typing import Any

from google.protobuf import json_format
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.unknown_fields import UnknownFieldSet

from streambma.codecs import values
from streambma.codecs.values import NANOS
from streambma.values import cells

# A function that takes a message or a field's value, and puts the columns found in it into a row.
Read = Callable[[Any, dict[str, Any]], None]

_WRAPPERS = {
    f"google.protobuf.{kind}Value"
    for kind in ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
}
_FREE_FORM = ("google.protobuf.Struct", "google.protobuf.Value")
# Messages that stand for one value.
_WELL_KNOWN_VALUES: dict[str, Callable[[Any], object]] = {
    "google.protobuf.Timestamp": lambda own: values.to_moment(NANOS, own.seconds * NANOS + own.nanos),
    "google.protobuf.Duration": lambda own: own.seconds + own.nanos / NANOS,
    "google.type.Date": lambda own: date(own.year, own.month, own.day),
    "google.type.TimeOfDay": lambda own: time(own.hours, own.minutes, own.seconds, own.nanos // 1000).isoformat(),
    "google.type.Decimal": lambda own: cells.to_number(own.value),
    "confluent.type.Decimal": lambda own: values.to_decimal(own.scale, own.value),
}


class Fields:
    """Reads the named columns from messages of one type.

    `read(message, row)` puts them into the row. `used` has the full names of the fields that it looks at.
    """

    def __init__(self, descriptor: Descriptor, names: Collection[str], labels: Collection[str]) -> None:
        self._labels = labels
        self.used: set[str] = set()
        self.read = self._message(descriptor, {name: name for name in names})

    def _message(self, descriptor: Descriptor, paths: Mapping[str, str]) -> Read:
        """`paths` has, for each column, the part of its dotted name that lies within this message."""
        readers, columns = [], {}
        for field in descriptor.fields:
            prefix = f"{field.name}."
            if below := {name: path[len(prefix) :] for name, path in paths.items() if f"{path}.".startswith(prefix)}:
                self.used.add(field.full_name)
                columns[field.number] = next(iter(below))
                # Without presence a zero is not written, so a field that is absent is zero.
                optional = field.has_presence and not field.has_default_value
                readers.append((field.name, optional, self._field(field, below)))

        def read(message: Any, row: dict[str, Any]) -> None:
            # The parser sets aside a value of the wrong type, and the field would pass for zero.
            for unknown in UnknownFieldSet(message):  # type: ignore[attr-defined]
                if unknown.field_number in columns:
                    raise ValueError(f"{columns[unknown.field_number]} is not of the type that its schema gives")
            for name, optional, reader in readers:
                if not optional or message.HasField(name):
                    reader(getattr(message, name), row)

        return read

    def _field(self, field: FieldDescriptor, paths: Mapping[str, str]) -> Read:
        if not field.is_repeated:
            return self._value(field, paths)
        entry = field.message_type
        if not (entry and entry.GetOptions().map_entry and entry.fields[0].type == field.TYPE_STRING):
            # Only a query reads a list, and it reads all its fields as labels.
            whole = {name: name in self._labels for name, path in paths.items() if not path}
            return lambda items, row: row.update(
                {name: self._whole(field, items, name) if is_label else [] for name, is_label in whole.items()}
            )
        # A map's key may itself contain dots, so try each split of the path. The longest key is read last, and wins.
        splits = [(name, path.split(".")) for name, path in paths.items()]
        readers = [
            (".".join(parts[:at]), self._value(entry.fields[1], {name: ".".join(parts[at:])}))
            for name, parts in splits
            for at in range(1, len(parts) + 1)
        ]

        def read(entries: Any, row: dict[str, Any]) -> None:
            for key, reader in readers:
                if key in entries:
                    reader(entries[key], row)

        return read

    def _value(self, field: FieldDescriptor, paths: Mapping[str, str]) -> Read:
        kind = field.message_type
        whole = [(name, self._conversion(field, name)) for name, path in paths.items() if not path]
        inner = {name: path for name, path in paths.items() if path}
        within = self._message(kind, inner) if kind and inner and kind.full_name not in _FREE_FORM else None
        free = inner if kind and kind.full_name in _FREE_FORM else {}

        def read(value: Any, row: dict[str, Any]) -> None:
            for name, convert in whole:
                try:
                    row[name] = convert(value) if convert else value
                except (ValueError, OverflowError) as error:
                    raise ValueError(f"{name} is not a sound {kind.name if kind else 'value'}: {error}") from None
            if within:
                within(value, row)
            for name, path in free.items():
                row[name] = _free_form(value, path)

        return read

    def _whole(self, field: FieldDescriptor, value: Any, column: str, *, is_item: bool = False) -> object:
        """A field's value with all that it holds, as lists and dicts."""
        kind = field.message_type
        if field.is_repeated and not is_item:
            items = () if kind and kind.GetOptions().map_entry else value
            return [self._whole(field, item, column, is_item=True) for item in items]
        if kind and kind.full_name not in (*_WRAPPERS, *_FREE_FORM, *_WELL_KNOWN_VALUES):
            present = (own for own in kind.fields if not own.has_presence or value.HasField(own.name))
            return {own.name: self._whole(own, getattr(value, own.name), column) for own in present}
        return convert(value) if (convert := self._conversion(field, column)) else value

    def _conversion(self, field: FieldDescriptor, column: str) -> Callable[[Any], object] | None:
        if field.enum_type:
            # Where several names share a number, the first one is used.
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            return lambda number: names.get(number) or _unnamed(number)
        if (kind := field.message_type) is None:
            return values.single_as_written if field.type == field.TYPE_FLOAT and column in self._labels else None
        self.used.update(inner.full_name for inner in kind.fields if kind.full_name in _WELL_KNOWN_VALUES)
        if kind.full_name in _WRAPPERS:
            convert = self._conversion(kind.fields[0], column)
            return lambda wrapper: convert(wrapper.value) if convert else wrapper.value
        if kind.full_name in _FREE_FORM:
            return lambda value: _free_form(value, "")
        return _WELL_KNOWN_VALUES.get(kind.full_name, lambda _: {})


def _unnamed(number: int) -> str:
    raise ValueError(f"its enum has no value {number}")


def _free_form(value: Any, path: str) -> object:
    """The value at a dotted path within a Struct or Value. No other part of it is converted."""
    if value.DESCRIPTOR.name == "Value":
        kind = value.WhichOneof("kind")
        if kind != "struct_value":
            return (
                None if path or kind in (None, "null_value") else [] if kind == "list_value" else getattr(value, kind)
            )
        value = value.struct_value
    if not path:
        return {}
    parts = path.split(".")
    for at in (len(parts), *range(1, len(parts))):
        if (key := ".".join(parts[:at])) in value.fields:
            return _free_form(value.fields[key], ".".join(parts[at:]))
    return None


def fill(message: Any, row: Mapping[str, Any], prefix: str = "") -> None:
    """A column named a.b fills the field b of the message in the field a. Raises ValueError."""
    for field in message.DESCRIPTOR.fields:
        name = prefix + field.name
        if name in row:
            _set(message, field, name, row[name])
        elif field.message_type and not field.is_repeated and any(column.startswith(f"{name}.") for column in row):
            fill(getattr(message, field.name), row, f"{name}.")


def _set(message: Any, field: FieldDescriptor, name: str, value: object) -> None:
    if value is None or (cells.is_missing(value) and field.type != field.TYPE_STRING):
        if not field.has_presence:
            raise ValueError(f"{name} is missing, and would be read as zero; make its Protobuf field optional")
        return
    kind = field.message_type.full_name if field.message_type else None
    for reading in values.readings(value):
        with suppress(json_format.ParseError, ArithmeticError, AttributeError, TypeError, ValueError):
            if reading is not None:
                json_format.ParseDict({field.name: _as_json(reading, kind)}, message)
                return
    raise ValueError(f"{name} is {cells.show(value)}, which its Protobuf type cannot hold")


def _as_json(value: Any, kind: str | None) -> object:
    """As Protobuf's JSON mapping spells a value of this type of message."""
    match kind:
        case "google.protobuf.Timestamp":
            moment = value if isinstance(value, datetime) else datetime.combine(value, time())
            return moment.replace(tzinfo=moment.tzinfo or UTC).isoformat()
        case "google.protobuf.Duration":
            return f"{value:.9f}s"
        case "google.type.Date":
            return {"year": value.year, "month": value.month, "day": value.day}
        case "google.type.TimeOfDay":
            own = time.fromisoformat(str(value))
            return {"hours": own.hour, "minutes": own.minute, "seconds": own.second, "nanos": 1000 * own.microsecond}
        case "google.type.Decimal":
            return {"value": str(Decimal(str(value)))}
        case "confluent.type.Decimal":
            sign, digits, exponent = Decimal(str(value)).as_tuple()
            unscaled = int(Decimal((sign, digits, 0)))
            raw = unscaled.to_bytes(unscaled.bit_length() // 8 + 1, signed=True)
            return {"value": base64.b64encode(raw).decode(), "precision": len(digits), "scale": -int(exponent)}
    return values.scalar(value)
