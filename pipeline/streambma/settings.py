"""The base of every group of settings, and its error messages."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, GetPydanticSchema, ValidationError
from pydantic_core import core_schema

from streambma.errors import InputError


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, protected_namespaces=())

    @classmethod
    def checked(cls, values: Mapping[str, Any], place: str = "") -> Self:
        """Validate, or raise an InputError that names the first key at fault."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            # A misspelt key also shows as a missing one; the spelling is the cause.
            fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
            raise InputError((f"{place}: " if place else "") + _explain(cls, fault)) from None

    def changed(self, **values: Any) -> Self:
        return self.checked(self.model_dump() | values)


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
