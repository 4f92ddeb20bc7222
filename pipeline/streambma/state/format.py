"""The stored form of every state: a version, a JSON tree, raw arrays and a checksum.

    byte 0      format version
    bytes 1-4   "SBMA"
    bytes 5-12  length of the JSON, little-endian
    JSON        {"kind": what it is, "value": tree}; an array is {"dtype", "shape", "at"}
    arrays      little-endian, in C order, `at` bytes after the JSON
    last 4      CRC-32 of all before it, little-endian

A dataclass's field is stored under its own name. A field that has been renamed since a release keeps its old name in
the format, as in `count: Annotated[int, "rows"]`. A class that is stored by itself declares its kind as `stored_as`.
One that has lost fields since a release lists their stored names as `retired`.
Reading is driven by the type asked for: stored bytes never choose what code runs.
"""

import json
import math
import struct
import zlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache, lru_cache, partial
from types import NoneType
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.config.model import ModelSpec
from streambma.errors import InputError
from streambma.state.migrations import MIGRATIONS, formula_1, without_cluster_column

VERSION = 3
_MAGIC = b"SBMA"
_HEAD = struct.Struct("<B4sQ")
_DTYPES = {"float64": "<f8", "int64": "<i8", "bool": "?", "uint8": "u1"}

Stored = TypeVar("Stored")


class Unreadable(InputError):
    """The bytes are not a state of the kind that was asked for. A later release's state is a plain InputError."""


def dump(value: Any) -> bytes:
    return b"".join(dump_parts(value))


def dump_parts(value: Any) -> list[bytes]:
    """The stored form in pieces, one for each array, so that a checkpoint can skip those it has written."""
    parts: list[bytes] = []
    size = 0

    def encode(item: Any) -> Any:
        nonlocal size
        if isinstance(item, bytes):
            item = np.frombuffer(item, np.uint8)
        if isinstance(item, np.ndarray):
            parts.append(item.astype(_DTYPES[item.dtype.name], copy=False).tobytes())
            size += len(parts[-1])
            return {"dtype": item.dtype.name, "shape": item.shape, "at": size - len(parts[-1])}
        if isinstance(item, ModelSpec):
            return item.model_dump()
        if isinstance(item, np.generic):
            return item.item()
        return {name: getattr(item, field) for name, (field, _) in stored_fields(item.__class__).items()}

    whole = {"kind": getattr(value, "stored_as", ""), "value": value}
    tree = json.dumps(whole, default=encode, separators=(",", ":")).encode()
    parts.insert(0, _HEAD.pack(VERSION, _MAGIC, len(tree)) + tree)
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return [*parts, checksum.to_bytes(4, "little")]


def is_state(start: bytes) -> bool:
    return len(start) >= _HEAD.size + 4 and start[1:5] == _MAGIC


def load(data: bytes, kind: type[Stored], place: str) -> Stored:
    """Read a dataclass. If it holds a method's state, a `spec` field before it says which method's."""
    if not is_state(data):
        raise Unreadable(f"{place} is not a streambma state")
    version, _, length = _HEAD.unpack_from(data)
    if version > VERSION:
        raise InputError(f"{place} has format version {version}, and this release reads up to {VERSION}; upgrade")
    view = memoryview(data)
    if zlib.crc32(view[:-4]) != int.from_bytes(view[-4:], "little"):
        raise Unreadable(f"{place} is damaged or cut short: its checksum does not match")
    try:
        tree = json.loads(bytes(view[_HEAD.size : _HEAD.size + length]))
        if tree["kind"] != (wanted := getattr(kind, "stored_as", "")):
            raise ValueError(f"it holds a {tree['kind']}, not a {wanted}")
        value: Stored = _Decoder(view[_HEAD.size + length : -4], version).decode(tree["value"], kind)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise Unreadable(f"{place} cannot be read: {error}") from error
    return value


@cache
def stored_fields(kind: type) -> dict[str, tuple[str, Any]]:
    """By stored name, each field's own name and type."""
    hints, stored = get_type_hints(kind, include_extras=True), {}
    for field in fields(kind):
        hint = hints[field.name]
        field_type, name = get_args(hint) if get_origin(hint) is Annotated else (hint, field.name)
        stored[name] = field.name, field_type
    return stored


@lru_cache(maxsize=8)
def _read_spec(text: str, version: int) -> ModelSpec:
    """Cached, since every summary that a worker hands on carries the same settings."""
    settings = json.loads(text)
    return ModelSpec.checked(settings | {"formula": formula_1(settings["formula"])} if version == 1 else settings)


class _Decoder:
    def __init__(self, arrays: memoryview, version: int) -> None:
        self._arrays, self._version = arrays, version
        self._migrations = MIGRATIONS.get(version, {})
        self._state_type: type | None = None
        self._upgrade: Callable[[Any], Any] = lambda value: value

    def decode(self, tree: Any, kind: Any) -> Any:
        origin, arguments = get_origin(kind), get_args(kind)
        if kind is Any:
            return self.decode(tree, self._state_type)
        if kind is ModelSpec:
            spec = _read_spec(json.dumps(tree), self._version)
            self._state_type = spec.entry.state_type
            if self._version == 2 and (spec.cluster or spec.sampling_weights):
                self._upgrade = partial(without_cluster_column, named=bool(spec.cluster))
            return spec
        if NoneType in arguments:
            # A column key is one name, or a list of them.
            chosen = arguments[-2] if isinstance(tree, list) else arguments[0]
            return None if tree is None else self.decode(tree, chosen)
        if kind in (Floats, Ints, Flags, bytes):
            array = np.frombuffer(self._arrays, _DTYPES[tree["dtype"]], math.prod(tree["shape"]), tree["at"])
            return array.tobytes() if kind is bytes else array.reshape(tree["shape"]).copy()
        if origin in (tuple, list):
            # A panel has a label for each of very many groups.
            if arguments[0] is str and isinstance(tree, list) and set(map(type, tree)) == {str}:
                return origin(tree)
            return origin(self.decode(item, arguments[0]) for item in tree)
        if origin is dict:
            return {arguments[0](key): self.decode(item, arguments[1]) for key, item in tree.items()}
        if isinstance(kind, type) and is_dataclass(kind):
            if kind in self._migrations:
                return self._migrations[kind](tree, self.decode)
            known, retired = stored_fields(kind), getattr(kind, "retired", ())
            values = {known[name][0]: self.decode(tree[name], known[name][1]) for name in tree if name not in retired}
            return self._upgrade(kind(**values))
        if not isinstance(tree, (int, float) if kind is float else kind):
            raise TypeError(f"{tree!r:.40} is not of type {kind.__name__}")
        return tree
