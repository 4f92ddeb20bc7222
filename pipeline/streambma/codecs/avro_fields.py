"""Read the fields of an Avro message that the model uses, and only step over the others.

fastavro is given a copy of the writer's schema with the same binary layout. In the copy an unused value is bare bytes
or a number, which cannot fail to decode, and a used one carries the function that converts it to a cell.
"""

import io
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from uuid import UUID

import fastavro
from fastavro.read import LOGICAL_READERS

from streambma.codecs import values
from streambma.codecs.avro_schema import AvroSchema, OverLimit
from streambma.codecs.base import look_up
from streambma.codecs.values import MICROS, MILLIS, NANOS

Convert = Callable[[Any], object]
# The used paths below some type, where "" is the type's own value, each with whether it is read as a label.
Wanted = frozenset[tuple[str, bool]]

_CONVERTED = "streambma-cell"
_BARE = {"string": "bytes", "enum": "int"}
_UNITS = {"millis": MILLIS, "micros": MICROS, "nanos": NANOS}


class _Unreadable(NamedTuple):
    """Takes the place of a value that could not be converted.

    All the values of a map are converted, so the error is raised only later, if a column uses this one.
    """

    reason: str


class Projection:
    """Reads some columns from the messages of one schema."""

    def __init__(self, schema: AvroSchema, paths: Mapping[str, str], labels: Collection[str]) -> None:
        """`paths` has each column's path in a message, such as a.b. `labels` are the paths that are read as labels."""
        self._schema, self._paths = schema, paths
        self._copies: dict[tuple[str, Wanted], str] = {}
        wanted = frozenset((path, path in labels) for path in paths.values())
        self._parsed = fastavro.parse_schema(self._copy(schema.parsed, wanted))

    def read(self, message: bytes, start: int = 0) -> dict[str, Any]:
        """The columns of the record that fills the message from `start`. Raises ValueError."""
        buffer, name = io.BytesIO(message), self._schema.name
        buffer.seek(start)
        try:
            self._schema.measure(message, start)
            # The only text that fastavro still decodes is the keys of maps.
            record = fastavro.schemaless_reader(buffer, self._parsed, None, handle_unicode_errors="replace")
        except OverLimit:
            raise
        except Exception as error:  # fastavro raises many types on foreign bytes
            raise ValueError(f"not an Avro {name} record: cut short, or of another schema") from error
        if buffer.tell() < len(message):
            raise ValueError(f"not an Avro {name} record: bytes are left over after it")
        if not isinstance(record, dict):
            raise ValueError(f"the message holds a branch of its union other than {name}")
        row = {
            column: record[path] if path in record else look_up(record, path)[1] for column, path in self._paths.items()
        }
        for column, value in row.items():
            if type(value) is _Unreadable:
                raise ValueError(f"{column} is {value.reason}")
        return row

    def _copy(self, declared: Any, wanted: Wanted) -> Any:
        """The type with the same layout, in which only the wanted values are converted."""
        if isinstance(declared, list):
            return [self._copy(branch, wanted) for branch in declared]
        (kind,) = self._schema.branches(declared)
        # A query may take a list or a record whole.
        whole = wanted & {("", True)}
        match name := kind["type"]:
            case "record" | "error":
                if (known := self._copies.get(key := (kind["name"], wanted))) is not None:
                    return known
                own = self._copies[key] = f"Record{len(self._copies)}"
                fields = [
                    {"name": field["name"], "type": self._copy(field["type"], _below(wanted, field["name"]) | whole)}
                    for field in kind["fields"]
                ]
                return {"type": "record", "name": own, "fields": fields}
            case "array":
                return {"type": name, "items": self._copy(kind["items"], whole)}
            case "map":
                # A map's key may itself contain dots, so the key may end at any dot of the path.
                ends = ((path.split(".")[1:], label) for path, label in wanted if path)
                below = {(".".join(parts[at:]), label) for parts, label in ends for at in range(len(parts) + 1)}
                return {"type": name, "values": self._copy(kind["values"], frozenset(below))}
        bare: dict[str, Any] = {"type": _BARE.get(name, name)}
        if name == "fixed":
            own = self._copies[str(len(self._copies)), wanted] = f"Fixed{len(self._copies)}"
            bare |= {"name": own, "size": kind["size"]}
        if convert := _conversion(kind, ("", True) in wanted) if {("", True), ("", False)} & wanted else None:
            return bare | {"logicalType": _CONVERTED, "convert": convert}
        return bare if name == "fixed" else bare["type"]


def writers_path(path: str, reader: AvroSchema, writer: AvroSchema) -> str:
    """The path in the writer's schema of a field that the reader's schema may have renamed, by way of its aliases."""
    wanted, written, found = reader.parsed, writer.parsed, []
    for part in path.split("."):
        field = next((each for each in reader.fields(wanted) if each["name"] == part), {})
        theirs = {each["name"]: each["type"] for each in writer.fields(written)}
        found.append(next((name for name in (part, *field.get("aliases", ())) if name in theirs), part))
        wanted, written = field.get("type", []), theirs.get(found[-1], [])
    return ".".join(found)


def _below(wanted: Wanted, field: str) -> Wanted:
    return frozenset((path[len(field) + 1 :], label) for path, label in wanted if f"{path}.".startswith(f"{field}."))


def _conversion(kind: dict[str, Any], as_label: bool) -> Convert | None:
    """The function that makes a cell of this type's raw value, if one is needed.

    A logical type that is unknown, or on the wrong type, is ignored, as the specification says.
    """
    match kind["type"], *kind.get("logicalType", "").split("-"):
        case "int", "date":
            return values.to_date
        case ("int", "time", "millis" as unit) | ("long", "time", "micros" as unit):
            return partial(values.to_time_of_day, _UNITS[unit])
        case "long", "timestamp", unit if unit in _UNITS:
            return partial(values.to_moment, _UNITS[unit])
        case "long", "local", "timestamp", unit if unit in _UNITS:
            return lambda count: values.to_moment(_UNITS[unit], count).replace(tzinfo=None)
        case "bytes" | "fixed", "decimal":
            return partial(values.to_decimal, kind.get("scale", 0))
        case "bytes", "big", "decimal":
            return _big_decimal
        case "fixed", "uuid" if kind["size"] == 16:
            return lambda raw: str(UUID(bytes=raw))
        case "string", "uuid":
            return _uuid
        case "string", *_:
            return _text
        case "enum", *_:
            return partial(_symbol, kind["symbols"])
        case "float", *_ if as_label:
            return values.single_as_written
    return None


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        raise ValueError("not UTF-8 text") from None


def _uuid(raw: bytes) -> str:
    """In lower case, so that each has one spelling. Other text stays as it is."""
    text = _text(raw)
    with suppress(ValueError):
        return str(UUID(text))
    return text


def _symbol(symbols: list[str], index: int) -> str:
    if not 0 <= index < len(symbols):
        raise ValueError(f"{index}, not the number of one of its enum's symbols")
    return symbols[index]


def _big_decimal(raw: bytes) -> object:
    buffer = io.BytesIO(raw)
    try:
        unscaled: Any = fastavro.schemaless_reader(buffer, "bytes", None)
        scale: Any = fastavro.schemaless_reader(buffer, "int", None)
    except Exception:  # fastavro raises many types on foreign bytes
        raise ValueError("not a big-decimal") from None
    return values.to_decimal(scale, unscaled)


def _converted(raw: Any, kind: Any, _reader: object) -> object:
    try:
        return kind["convert"](raw)
    except ValueError as error:
        return _Unreadable(str(error))


for _type in ("int", "long", "float", "bytes", "fixed"):
    LOGICAL_READERS[f"{_type}-{_CONVERTED}"] = _converted
