"""How far a `send` came, as the topic itself tells. No file has to survive the sender.

Each message has a header: a version byte, the fields of a `Shipment`, and the message's number in it.
A partition keeps its messages in order and without gaps, so if its last one is there, all before it are.
"""

import struct
from typing import NamedTuple

from streambma.errors import InputError
from streambma.kafka.scan import Scanner, Stored

HEADER = "streambma.send"
_VERSION = 1
_LAYOUT = struct.Struct("<B8s4s4sQQQ")
_FIRST_LOOK = 64


class Shipment(NamedTuple):
    """One sending of a file: digests of its rows, of its name and of how rows are dealt to messages and partitions.

    `started` is in milliseconds since 1970, and stays the same when it is resumed.
    """

    rows: bytes
    name: bytes
    dealing: bytes
    started: int
    messages: int

    def header(self, number: int) -> list[tuple[str, str | bytes | None]]:
        return [(HEADER, _LAYOUT.pack(_VERSION, *self, number))]


def resumed(scanner: Scanner, topic: str, partitions: int, wanted: Shipment) -> tuple[Shipment, dict[int, int]]:
    """The latest shipment of these rows, and the number of its last message in each partition that has any."""
    last: dict[Shipment, dict[int, int]] = {}
    for partition in range(partitions):
        for shipment, number in _last_receipts(scanner, topic, partition, wanted).items():
            last.setdefault(shipment, {})[partition] = number
    shipment = max((own for own in last if own.rows == wanted.rows), key=lambda own: own.started, default=wanted)
    if not (reached := last.get(shipment, {})):
        other = max(last, key=lambda own: own.started, default=None)
        if other and max(last[other].values()) + 1 < other.messages:
            raise InputError(
                "the file, or how it is read, has changed since its send was interrupted, so nothing was sent; "
                "resume with it as it was"
            )
    elif shipment.dealing != wanted.dealing:
        raise InputError(
            "the interrupted send had another --partition, --rate, records.id, format or number of partitions, "
            "so nothing was sent; resume with the same"
        )
    for partition in sorted(set(range(partitions)) - set(reached)):
        first, end = scanner.bounds(topic, partition)
        oldest = next(scanner.read(topic, partition, first, min(first + _FIRST_LOOK, end)), None) if first else None
        if first and not (reached and oldest and (oldest.timestamp or 0) < shipment.started):
            raise InputError(
                f"{topic}, partition {partition}, has deleted records that may have come from this file, so nothing "
                "was sent; if none did, send it without --resume"
            )
    return shipment, reached


def _last_receipts(scanner: Scanner, topic: str, partition: int, wanted: Shipment) -> dict[Shipment, int]:
    """A partition's last message of each sending of a file with these rows or this name.

    The partition is read backwards, and only until a sending of these very rows is found.
    """
    (first, end), size, found = scanner.bounds(topic, partition), _FIRST_LOOK, dict[Shipment, int]()
    while end > first and not any(shipment.rows == wanted.rows for shipment in found):
        start = max(first, end - size)
        receipts = filter(None, map(_receipt, scanner.read(topic, partition, start, end)))
        found = {own: number for own, number in receipts if own.rows == wanted.rows or own.name == wanted.name} | found
        end, size = start, 4 * size
    return found


def _receipt(record: Stored) -> tuple[Shipment, int] | None:
    header = dict(record.headers).get(HEADER)
    if not header or len(header) != _LAYOUT.size or header[0] != _VERSION:
        return None
    _, *shipment, number = _LAYOUT.unpack(header)
    return Shipment(*shipment), number
