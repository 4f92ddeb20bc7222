"""Publish rows as observations."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka.admin.partitioners import Partitioner, shown_by
from streambma.kafka.admin.receipts import Shipment
from streambma.kafka.clients import Publisher
from streambma.kafka.scan import Scanner
from streambma.kafka.topics import Topics
from streambma.values import cells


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
    """Deals messages to the topic's partitions in turn, or sends all to one. A key goes by the `partitioner`."""

    def __init__(self, config: Config, topic: str | None = None, partition: int | None = None) -> None:
        self.topic = topic or config.kafka.topics[0]
        self.partitions = count = Topics(config).ensure_inputs()[self.topic]
        if partition is not None and partition >= count:
            raise InputError(f"{self.topic} has no partition {partition}; its last is {count - 1}")
        self.partitioner = Partitioner(count)
        self._config, self._only, self._number = config, partition, 0
        self._publisher = Publisher(config.kafka)
        self._shipment: Shipment | None = None
        self._reached: Mapping[int, int] = {}

    def follow_topic(self) -> str | None:
        """Take on the partitioner that the topic's messages show. Returns a line for the user, if there is cause."""
        if self.partitions == 1 or self._only is not None:
            return None
        fallback = "so the keys are dealt as Kafka's Java client would deal them, and a record may count twice"
        try:
            with Scanner(self._config) as scanner:
                shown = shown_by(scanner, self.topic, self.partitions)
        except BrokerError as error:
            return f"warning: the partitioner of {self.topic} cannot be looked up ({error}), {fallback}"
        if shown is None:
            return f"warning: the keys in {self.topic} follow no one partitioner that is known, {fallback}"
        self.partitioner = shown
        if shown.partitions < self.partitions:
            return f"note: the keys in {self.topic} go to its first {shown.partitions} partition(s), and so do these"
        return None

    def ship(self, shipment: Shipment, reached: Mapping[int, int]) -> None:
        """Mark each message as part of this shipment, and leave out those that its partitions have `reached`."""
        self._shipment, self._reached = shipment, reached

    def send(self, message: bytes, key: bytes | None = None) -> bool:
        """Returns False if the topic has it already."""
        number, self._number = self._number, self._number + 1
        if (partition := self._only) is None:
            partition = number % self.partitions if key is None else self.partitioner.of(key)
        if number <= self._reached.get(partition, -1):
            return False
        headers = self._shipment and self._shipment.header(number)
        self._publisher.publish(self.topic, message, key=key, partition=partition, headers=headers)
        return True

    def flush(self) -> None:
        self._publisher.flush()
