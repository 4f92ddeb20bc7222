"""Publish rows as observations."""

import math
from collections.abc import Iterator
from itertools import cycle
from typing import Any

from streambma.errors import InputError
from streambma.features import cells
from streambma.kafka.clients import Publisher
from streambma.kafka.config import Config
from streambma.kafka.topics import Topics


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
    """Deals messages to the topic's partitions in turn, or sends all to one."""

    def __init__(self, config: Config, topic: str | None = None, partition: int | None = None) -> None:
        self.topic = topic or config.kafka.topics[0]
        count = Topics(config).ensure_inputs()[self.topic]
        if partition is not None and partition >= count:
            raise InputError(f"{self.topic} has no partition {partition}; its last is {count - 1}")
        self._partitions = cycle(range(count) if partition is None else [partition])
        self._publisher = Publisher(config.kafka)

    def send(self, message: bytes) -> None:
        self._publisher.publish(self.topic, message, partition=next(self._partitions))

    def flush(self) -> None:
        self._publisher.flush()
