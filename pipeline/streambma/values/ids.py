"""The id of a record, as the text by which two of its versions are matched."""

import json
import re
from collections.abc import Sequence

from streambma.values import cells
from streambma.values.scalars import MAX_LABEL_LENGTH

_WHOLE, _ROUNDED = re.compile(r"\A(-?[0-9]+)\.0+\Z"), re.compile(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+")


def id_of(value: object) -> str | None:
    """The cell as an id, or None if it cannot be one.

    7.0 is the id 7, as a spreadsheet may write it. A number that has been rounded, such as 1.2E+17, is no id,
    because it could stand for several records.
    """
    label = cells.to_label(value)
    if not label or len(label) > MAX_LABEL_LENGTH or cells.is_missing(label):
        return None
    if "." not in label and "+" not in label:
        return None if isinstance(value, float) and abs(value) >= 2**53 else label
    return None if _ROUNDED.fullmatch(label) else _WHOLE.sub(r"\1", label)


def joint_id(values: Sequence[object]) -> str | None:
    """The id of a record from the cells of its id's columns. Several make a JSON list, such as ["17", "2"]."""
    parts = list(map(id_of, values))
    if len(parts) == 1 or None in parts:
        return None if None in parts else parts[0]
    return json.dumps(parts, ensure_ascii=False)


def message_key(columns: Sequence[str], record_id: str) -> bytes:
    """The key under which `send` publishes a record: its id as text, or a JSON object if that has several columns."""
    if len(columns) == 1:
        return record_id.encode(errors="replace")
    return json.dumps(dict(zip(columns, json.loads(record_id), strict=True))).encode()


def java_partition(key: bytes, partitions: int) -> int:
    """Where Kafka's Java client, and so Debezium, sends a message with this key."""
    from aiokafka.partitioner import murmur2  # aiokafka is slow to import.

    return int(murmur2(key) & 0x7FFFFFFF) % partitions
