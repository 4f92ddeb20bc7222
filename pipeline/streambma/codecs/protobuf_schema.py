"""Protobuf schemas, from a descriptor set or a registry."""

import base64
import re
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

from google.protobuf.descriptor import Descriptor
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from streambma.codecs.confluent import Source
from streambma.errors import InputError

# The files that a registry takes as known, and the packages that hold them here.
_BUILT_IN = {r"google/(protobuf|type)/\w+": "", r"confluent/(types?/)?\w+": "confluent_kafka.schema_registry."}
_IMPORT = re.compile(r"""import\s+(?:public\s+|weak\s+)?["']([\w/.]+)["']""")
_MAIN_FILE_NAME = "streambma-message.proto"
_PROTOC_SECONDS = 60


def is_built_in(name: str) -> bool:
    return _built_in(name) is not None


class ProtobufSchema:
    """A .proto file with all that it imports. In `files` each comes after its imports, so the `main` one is last."""

    def __init__(self, files: Iterable[FileDescriptorProto]) -> None:
        """Raises ValueError."""
        self.files: dict[str, FileDescriptorProto] = {}
        for file in files:
            _add(self.files, file)
        if not self.files:
            raise ValueError("not a Protobuf schema: it holds no file")
        self.pool = _pool(self.files.values())

    @classmethod
    def from_descriptor_set(cls, content: bytes) -> Self:
        try:
            return cls(FileDescriptorSet.FromString(content).file)
        except DecodeError as error:
            raise ValueError("not a descriptor set") from error

    @classmethod
    def from_registry(cls, sources: Sequence[Source]) -> Self:
        files: dict[str, FileDescriptorProto] = {}
        for source in sources:
            if is_built_in(source.name):
                continue
            try:
                file = FileDescriptorProto.FromString(base64.b64decode(source.text, validate=True))
            except (ValueError, DecodeError):
                file = _compiled(source.text, files)
            file.name = source.name or _MAIN_FILE_NAME
            _add(files, file)
        return cls(files.values())

    @property
    def main(self) -> FileDescriptorProto:
        return next(reversed(self.files.values()))

    def at(self, indexes: Sequence[int]) -> Descriptor:
        """The message type at these indexes: [1, 0] is the first type nested in the main file's second type."""
        kinds, name = self.main.message_type, self.main.package
        for index in indexes:
            if not 0 <= index < len(kinds):
                raise ValueError(f"the message names type number {index} of a schema that has {len(kinds)}")
            name, kinds = f"{name}.{kinds[index].name}", kinds[index].nested_type
        found: Descriptor = self.pool.FindMessageTypeByName(name.lstrip("."))
        return found

    def indexes(self, descriptor: Descriptor) -> list[int]:
        """The inverse of `at`, within the file that defines the type."""
        file, found = self.files[descriptor.file.name], []
        kinds = file.message_type
        for name in descriptor.full_name.removeprefix(file.package).lstrip(".").split("."):
            found.append([kind.name for kind in kinds].index(name))
            kinds = kinds[found[-1]].nested_type
        return found

    def narrowed(self, descriptor: Descriptor, used: Collection[str]) -> Descriptor:
        """A copy of the type in which every string or message field that is not in `used` is plain bytes.

        The parser then skips their content, so broken text in a field that the model does not use costs no row.
        """

        def narrow(kind: Any, scope: str) -> None:
            name = f"{scope}.{kind.name}".lstrip(".")
            for field in kind.field if not kind.options.map_entry else ():
                if field.type in (field.TYPE_STRING, field.TYPE_MESSAGE) and f"{name}.{field.name}" not in used:
                    field.type = FieldDescriptorProto.TYPE_BYTES
                    for part in ("type_name", "default_value", "options"):
                        field.ClearField(part)
            for inner in kind.nested_type:
                narrow(inner, name)

        files = deepcopy(list(self.files.values()))
        for file in files:
            for kind in () if is_built_in(file.name) else file.message_type:
                narrow(kind, file.package)
        found: Descriptor = _pool(files).FindMessageTypeByName(descriptor.full_name)
        return found


def _built_in(name: str) -> FileDescriptorProto | None:
    for pattern, package in _BUILT_IN.items():
        if re.fullmatch(pattern + r"\.proto", name):
            with suppress(ImportError):
                module = import_module(package + name.removesuffix(".proto").replace("/", ".") + "_pb2")
                return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    return None


def _add(files: dict[str, FileDescriptorProto], file: FileDescriptorProto) -> None:
    _add_built_in(files, file.dependency)
    files[file.name] = file


def _add_built_in(files: dict[str, FileDescriptorProto], names: Iterable[str]) -> None:
    for name in names:
        if name not in files and (file := _built_in(name)):
            _add(files, file)


def _pool(files: Iterable[FileDescriptorProto]) -> DescriptorPool:
    pool = DescriptorPool()
    try:
        for file in files:
            pool.Add(file)
    except Exception as error:  # protobuf's implementations raise different types
        raise ValueError(f"not a whole Protobuf schema: {error!s:.200}") from error
    return pool


def _compiled(text: str, files: dict[str, FileDescriptorProto]) -> FileDescriptorProto:
    """Compile a schema's source with protoc. Some registries, unlike Confluent's, give no compiled form."""
    if find_spec("grpc_tools") is None:
        raise InputError(
            "the registry gives Protobuf schemas as source text; to compile them, install streambma[protoc]"
        )
    _add_built_in(files, _IMPORT.findall(text))
    with tempfile.TemporaryDirectory(prefix="streambma-") as folder:
        Path(folder, "source").mkdir()
        Path(folder, "source", _MAIN_FILE_NAME).write_bytes(text.encode(errors="replace"))
        Path(folder, "known").write_bytes(FileDescriptorSet(file=files.values()).SerializeToString())
        flags = ["--proto_path=source", "--descriptor_set_in=known", "--descriptor_set_out=out", _MAIN_FILE_NAME]
        command = [sys.executable, "-m", "grpc_tools.protoc", *flags]
        run = subprocess.run(command, cwd=folder, capture_output=True, timeout=_PROTOC_SECONDS)
        if run.returncode:
            raise ValueError(f"not a Protobuf schema: {run.stderr.decode(errors='replace').strip():.200}")
        return FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[0]
