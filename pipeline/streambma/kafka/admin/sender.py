"""Publish rows as observations."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka.admin.receipts import Shipment
from streambma.kafka.clients import Publisher
from streambma.kafka.topics import Topics
from streambma.values import cells
from streambma.values.ids import java_partition


def observations(config: Config, columns: cells.Columns) -> Iterator[dict[str, Any]]:
    """The columns as rows. The model's numeric columns become numbers wherever they can be read as such.

    Every other cell goes as it is, for the worker to judge: a bad row belongs on the rejected topic.
    """
    numeric = config.numeric_columns
    values = {}
    for name, column in columns.items():
        values[name] = cells.to_values(column)
        if name in numeric:
            values[name] = [
                number if math.isfinite(number) else None if cells.is_missing(value) else str(value)
                for number, value in zip(cells.to_numbers(column).tolist(), values[name], strict=True)
            ]
    return (dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True))


class Sender:
    """Deals messages to the topic's partitions in turn, or sends all to one. A key goes where Java's client puts it."""

    def __init__(self, config: Config, topic: str | None = None, partition: int | None = None) -> None:
        self.topic = topic or config.kafka.topics[0]
        self.partitions = count = Topics(config).ensure_inputs()[self.topic]
        if partition is not None and partition >= count:
            raise InputError(f"{self.topic} has no partition {partition}; its last is {count - 1}")
        self._only, self._number = partition, 0
        self._publisher = Publisher(config.kafka)
        self._shipment: Shipment | None = None
        self._reached: Mapping[int, int] = {}

    def ship(self, shipment: Shipment, reached: Mapping[int, int]) -> None:
        """Mark each message as part of this shipment, and leave out those that its partitions have `reached`."""
        self._shipment, self._reached = shipment, reached

    def send(self, message: bytes, key: bytes | None = None) -> bool:
        """Returns False if the topic has it already."""
        number, self._number = self._number, self._number + 1
        if (partition := self._only) is None:
            count = self.partitions
            partition = number % count if key is None or count == 1 else java_partition(key, count)
        if number <= self._reached.get(partition, -1):
            return False
        headers = self._shipment and self._shipment.header(number)
        self._publisher.publish(self.topic, message, key=key, partition=partition, headers=headers)
        return True

    def flush(self) -> None:
        self._publisher.flush()
