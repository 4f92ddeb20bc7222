"""A worker that can be ordered, through a file, to die at one step of its next checkpoint."""

import json
import os
import signal
from contextlib import suppress

from confluent_kafka import KafkaException

from streambma.cli.run import run
from streambma.kafka.clients import Publisher
from streambma.kafka.runtime import agent
from streambma.kafka.transactions import TransactionalPublisher

STEPS = (
    "crash before the outputs are confirmed",
    "crash among the chunks",
    "crash before the manifest",
    "crash before the tombstones",
    "crash among the tombstones",
    "crash before the group's commit",
)
# Under exactly-once. A worker that freezes here has sent the transaction's messages, and has not yet committed them.
TRANSACTION_STEPS = ("crash within a transaction", "freeze within a transaction", "crash after a transaction")


def run_worker(config, order):
    """`order` holds a step, and a part of the changelog's name. The first worker to reach that takes it."""
    os.dup2(os.open(config.with_suffix(".log"), os.O_WRONLY | os.O_APPEND | os.O_CREAT), 2)
    write, is_due = Publisher.store, agent.Agent._checkpoint_is_due

    complete = TransactionalPublisher._complete

    def reach(step, changelog, number=signal.SIGKILL):
        with suppress(FileNotFoundError):
            ordered, name = json.loads(order.read_text())
            if ordered == (STEPS + TRANSACTION_STEPS)[step] and name in changelog:
                order.unlink()
                os.kill(os.getpid(), number)

    def due_or_crash(self, partition):
        if due := is_due(self, partition):
            reach(0, next(iter(self.tables.values())).name)
        return due

    def write_or_crash(self, changelog, partition, records):
        items = list(records.items())
        if not items:
            return
        key, value = items[0]
        before, among, after = (
            (3, 4, 5) if value is None else (2, None, None) if "/manifest/" in key else (None, 1, None)
        )
        for step, batch in ((before, items[: len(items) // 2]), (among, items[len(items) // 2 :]), (after, [])):
            if step:
                reach(step, changelog)
            write(self, changelog, partition, dict(batch))

    def complete_or_crash(self, request):
        if request.__name__ != "commit_transaction" or not order.exists():
            return complete(self, request)
        changelog = self._config.changelog_topic(self._topic)
        with suppress(KafkaException):
            self._producer.flush(10)
        reach(6, changelog)
        reach(7, changelog, signal.SIGSTOP)
        complete(self, request)
        return reach(8, changelog)

    TransactionalPublisher._complete = complete_or_crash
    Publisher.store, agent.Agent._checkpoint_is_due = write_or_crash, due_or_crash
    run(config)
