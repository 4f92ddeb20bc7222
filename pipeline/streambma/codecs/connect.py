"""Kafka Connect's JSON, in which each message is a schema and a payload."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import orjson

from streambma.codecs.base import Block, RecordCodec
from streambma.codecs.connect_fields import JsonWithSchema
from streambma.codecs.json import read_object, refuse_change_event
from streambma.codecs.values import scalar

_TYPES = {bool: "boolean", int: "int64", float: "double"}
# Stands beside the columns until the fetch is decoded. No formula can name it.
_NOTES = "\0notes"


class NotingCodec(RecordCodec):
    """A codec whose rows come with notes, which end up in `Block.notes`."""

    @abstractmethod
    def decode_with_notes(self, message: bytes, names: Sequence[str]) -> tuple[dict[str, Any], Sequence[str]]:
        """As `decode_record`, and the row's notes."""

    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        row, notes = self.decode_with_notes(message, names[:-1] if names[-1] == _NOTES else names)
        return row | {_NOTES: notes}

    def decode(self, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
        for block in super().decode(messages, [*names, _NOTES]):
            notes = {row: noted for row, noted in enumerate(block.columns[_NOTES]) if noted}
            yield replace(block, columns={name: block.columns[name] for name in names}, notes=notes)


class ConnectCodec(NotingCodec):
    def decode_with_notes(self, message: bytes, names: Sequence[str]) -> tuple[dict[str, Any], Sequence[str]]:
        envelope = read_object(message, [f"payload.{name}" for name in names])
        if "schema" not in envelope or "payload" not in envelope:
            raise ValueError(
                "the message has no schema and payload; under schemas.enable=false leave kafka.envelope out"
            )
        row, notes = JsonWithSchema(envelope).cells(names)
        if row[names[0]] is None:
            refuse_change_event(envelope["payload"], names[0])
        return row, notes

    def encode_record(self, row: dict[str, Any]) -> bytes:
        payload = {name: scalar(value) for name, value in row.items()}
        fields = [
            {"field": name, "type": _TYPES.get(type(value), "string"), "optional": True}
            for name, value in payload.items()
        ]
        return orjson.dumps({"schema": {"type": "struct", "fields": fields, "optional": False}, "payload": payload})
