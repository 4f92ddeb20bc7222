"""The base of every group of settings, and its error messages."""

import json
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, GetPydanticSchema, ValidationError
from pydantic_core import core_schema

from streambma.errors import InputError


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, protected_namespaces=())

    @classmethod
    def checked(cls, values: Mapping[str, Any], place: str = "") -> Self:
        """Validate, or raise an InputError that names the first key at fault."""
        try:
            return cls.model_validate(_built_in(values))
        except ValidationError as error:
            # A misspelt key also shows as a missing one; the spelling is the cause.
            fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
            raise InputError((f"{place}: " if place else "") + _explain(cls, fault)) from None

    def changed(self, **values: Any) -> Self:
        return self.checked(self.model_dump() | values)


class FileSpec(Settings):
    """The config's [files] table: how `send` reads a file, where its flags do not say."""

    encoding: str | None = None
    """The file's text encoding, such as `cp1252`."""
    delimiter: str | None = None
    """The character between a CSV's cells, or `tab` or `space`."""
    decimal: str | None = None
    """The decimal mark: `point` or `comma`."""
    sheet: str | None = None
    """The workbook's sheet, by name or by its position from 1."""
    file_format: str | None = None
    """The file's format, where it cannot be detected."""
    value_labels: bool | None = None
    """Set it to `false` to read the codes of a SAS, Stata or SPSS file in place of their labels."""


def _column_key(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    sound = isinstance(names, list | tuple) and all(name and isinstance(name, str) for name in names)
    if not (sound and 0 < len(names) == len(set(names))):
        raise ValueError(f"give a column's name, or a list of different names; got {value!r:.60}")
    return names[0] if len(names) == 1 else tuple(names)


# A setting that names one column, or several whose values together identify something.
ColumnKey = Annotated[str | tuple[str, ...], BeforeValidator(_column_key)]


def key_columns(key: ColumnKey | None) -> tuple[str, ...]:
    return (key,) if isinstance(key, str) else key or ()


def assignment(table: str, column: str, values: Iterable[float | str]) -> str:
    """A setting as TOML, which both a config's [model] table and --set take."""
    key = column if re.fullmatch(r"[A-Za-z0-9_-]+", column) else json.dumps(column, ensure_ascii=False)
    listed = (json.dumps(item, ensure_ascii=False) if isinstance(item, str) else f"{item:.15g}" for item in values)
    return f"{table}.{key} = [{', '.join(listed)}]"


def _built_in(value: Any) -> Any:
    """The value with any NumPy, pandas or Polars scalars, arrays and series converted to Python's own types."""
    if isinstance(value, dict):
        return {key: _built_in(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_built_in, value))
    convert = None if hasattr(value, "columns") else getattr(value, "tolist", None) or getattr(value, "to_list", None)
    return convert() if convert else value


def one_of(names: Iterable[str]) -> GetPydanticSchema:
    """For a setting that names an entry of a registry."""
    return GetPydanticSchema(lambda *_: core_schema.literal_schema(list(names)))


def _explain(root: type[BaseModel], fault: Mapping[str, Any]) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        keys = list(_keys(root))
        last = str(fault["loc"][-1]).lower()
        close = [other for other in keys if other.rpartition(".")[2] == last] or get_close_matches(key.lower(), keys, 1)
        return f"unknown setting {key!r}" + (f"; did you mean {close[0]!r}?" if close else "")
    if fault["type"] == "missing":
        return f"{key} is required"
    if fault["type"] == "value_error":
        return (f"{key}: " if key else "") + str(fault["ctx"]["error"])
    message = fault["msg"].replace("Input should", "must")
    return f"{key} {message[0].lower()}{message[1:]}; got {fault['input']!r:.60}"


def _keys(model: type[BaseModel], prefix: str = "") -> dict[str, None]:
    keys: dict[str, None] = {}
    for name, field in model.model_fields.items():
        keys[prefix + name] = None
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys |= _keys(kind, f"{prefix}{name}.")
    return keys
