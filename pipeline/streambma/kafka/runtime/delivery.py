"""How a partition's outputs and checkpoints reach Kafka, under each `kafka.guarantee`."""

import asyncio
import time
import uuid
from collections.abc import Mapping
from typing import Protocol

from streambma.config.pipeline import Config
from streambma.kafka.clients import Outgoing, Publisher
from streambma.kafka.scan import Scanner
from streambma.kafka.transactions import TransactionalPublisher, TransactionFailed

# Outputs that wait for a transaction bring its checkpoint forward once they take this much memory.
_MOST_WAITING_BYTES = 8 << 20


class Delivery(Protocol):
    """For one partition, while one worker owns it. A checkpoint calls `confirm`, then `write`, and then `commit`."""

    # Whether earlier owners are certain to write no more.
    fences: bool

    @property
    def waiting(self) -> bool:
        """Whether some outputs will not be seen until the next checkpoint."""

    @property
    def full(self) -> bool:
        """Whether the next checkpoint should not wait for its interval."""

    async def take_over(self, recovered: Mapping[str, bytes]) -> Mapping[str, bytes]:
        """The changelog's records to load the state from, given those that Faust has recovered."""

    def send(self, message: Outgoing) -> None: ...

    async def confirm(self) -> None:
        """Make sure that no record which is written from now on can be stored without the outputs so far."""

    async def write(self, records: Mapping[str, bytes | None]) -> None: ...

    async def commit(self) -> None:
        """Returns once Kafka has stored all that was sent and written."""


class AtLeastOnce:
    """Outputs are published as they come, and the checkpoint after them. A crash in between repeats them."""

    fences = waiting = full = False

    def __init__(self, outputs: Publisher, changelogs: Publisher, changelog: str, partition: int) -> None:
        self._outputs, self._changelogs, self._place = outputs, changelogs, (changelog, partition)

    async def take_over(self, recovered: Mapping[str, bytes]) -> Mapping[str, bytes]:
        return recovered

    def send(self, message: Outgoing) -> None:
        self._outputs.send(message)

    async def confirm(self) -> None:
        await asyncio.to_thread(self._outputs.flush)

    async def write(self, records: Mapping[str, bytes | None]) -> None:
        await asyncio.to_thread(self._changelogs.store, *self._place, records)

    async def commit(self) -> None:
        """Each write has been stored already."""


class ExactlyOnce:
    """Outputs wait in memory, and go in one transaction with the checkpoint that covers them.

    A transaction that stayed open between checkpoints would hold up the readers of every other partition's outputs.
    """

    fences = True

    def __init__(self, config: Config, topic: str, partition: int) -> None:
        self._config, self._topic, self._partition = config, topic, partition
        self._changelog = config.changelog_topic(topic)
        self._messages: list[Outgoing] = []
        self._size = 0

    @property
    def waiting(self) -> bool:
        return bool(self._messages)

    @property
    def full(self) -> bool:
        return self._size > _MOST_WAITING_BYTES

    async def take_over(self, recovered: Mapping[str, bytes]) -> Mapping[str, bytes]:
        """The last owner may have committed since Faust read the changelog, so fence it first, and then read again."""
        self._publisher = await asyncio.to_thread(TransactionalPublisher, self._config, self._topic, self._partition)
        mark = uuid.uuid4().hex.encode()
        await self.write({"owner": mark})
        await self.commit()
        return await asyncio.to_thread(self._read_past, mark)

    def send(self, message: Outgoing) -> None:
        self._messages.append(message)
        self._size += len(message.value or b"")

    async def confirm(self) -> None:
        """The outputs and the checkpoint are in the same transaction."""

    async def write(self, records: Mapping[str, bytes | None]) -> None:
        for key, value in records.items():
            self.send(Outgoing(self._changelog, value, key.encode(), self._partition))

    async def commit(self) -> None:
        messages, self._messages, self._size = self._messages, [], 0
        await asyncio.to_thread(self._publisher.commit, messages)

    def _read_past(self, mark: bytes) -> dict[str, bytes]:
        """A reading that has this owner's mark has all that came before it. One from a deposed leader may not."""
        deadline, pause = time.monotonic() + self._config.kafka.broker_timeout, 0.02
        with Scanner(self._config, group=self._config.name) as scanner:
            while (records := scanner.table(self._changelog, self._partition)).get("owner") != mark:
                if time.monotonic() > deadline:
                    raise TransactionFailed(f"another worker has taken {self._topic}, partition {self._partition}")
                time.sleep(pause := min(2 * pause, 1.0))
        return records
