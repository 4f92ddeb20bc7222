"""A pipeline under test on a real broker: its config, worker processes and outputs."""

import json
import os
import subprocess
import time
import uuid
from collections import Counter
from contextlib import ExitStack

import pytest
import tomli_w
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient
from numpy.testing import assert_allclose

from streambma.config.pipeline import load_config
from streambma.kafka.admin.reader import OutputReader
from streambma.kafka.scan import Scanner
from streambma.kafka.topics import Topics
from support.forking import COMMAND, Forked, can_fork

# It would send every test to a cluster that is not the tests' own.
os.environ.pop("STREAMBMA_BROKERS", None)

# A worker that leaves its summaries on the topic, where they can be measured.
UNTRIMMED = [
    COMMAND[0],
    "-c",
    "from streambma.kafka.topics import Topics; Topics.trim = lambda *_: None; import streambma.__main__",
]
JSON = {"format": "json", "output_format": "json"}
SMALL = {"formula": "y ~ x0 + x1 + g", "family": "binomial", "open_factors": ["g"]}


def caveats(update):
    return {caveat["kind"]: caveat["message"] for caveat in update["caveats"]}


def assert_same_posterior(update, expected):
    from support.oracle import figures  # Slow to import, and every test session loads this module.

    counts = ("n", "rejected", "windows")
    assert [update[key] for key in counts] == [expected[key] for key in counts]
    assert_allclose(figures(update), figures(expected), rtol=0, atol=1e-9)


class Pipeline:
    def __init__(self, address, folder):
        self.address = address
        self.name = f"test-{uuid.uuid4().hex[:8]}"
        self.topic = f"{self.name}.observations"
        self.path = folder / f"{self.name}.toml"
        self.workers = []
        self._readers = {}
        self._records = {}
        self._stack = ExitStack()

    def configure(self, model, kafka=None, **tables):
        self.write_config(model, kafka, **tables)
        Topics(self.config).ensure_all()

    def write_config(self, model, kafka=None, **tables):
        defaults = {"brokers": self.address, "topics": [self.topic], "session_timeout": 6}
        window = {"idle_seconds": 0.5} | tables.pop("window", {})
        settings = {"name": self.name, "kafka": defaults | (kafka or {}), "model": model, "window": window}
        self.path.write_text(tomli_w.dumps(settings | tables))
        self.config = load_config(self.path)

    def start_worker(self, *flags, command=COMMAND, **options):
        log = self.path.with_name(f"{self.name}-{len(self.workers)}.log")
        if command is COMMAND and can_fork(options):
            worker = Forked(["run", self.path, *flags], log, log, **options)
        else:
            with log.open("w") as errors:
                worker = subprocess.Popen([*command, "run", str(self.path), *flags], stderr=errors, **options)
        worker.log = log
        self.workers.append(worker)
        return worker

    def produce(self, messages, partition=0, *, topic=None, settings=None, **options):
        """Dicts go as JSON, and anything else as it is. A pair is a key and a value."""
        defaults = {"bootstrap.servers": self.address, "enable.idempotence": True, "queue.buffering.max.messages": 0}
        producer = Producer(defaults | (settings or {}))
        for message in messages:
            keyed, message = ({"key": message[0]}, message[1]) if isinstance(message, tuple) else ({}, message)
            value = json.dumps(message) if isinstance(message, dict) else message
            producer.produce(topic or self.topic, value, partition=partition, **keyed, **options)
        assert producer.flush(60) == 0

    def read(self, output, timeout=0.1):
        """All that the output topic has shown so far, without repeats."""
        if output not in self._readers:
            self._readers[output] = self._stack.enter_context(OutputReader(self.config, output))
            self._records[output] = []
        reader, records = self._readers[output], self._records[output]
        records += reader.poll(timeout)
        while not reader.caught_up:
            records += reader.poll(timeout)
        return records

    def wait_until(self, condition, timeout=180):
        deadline = time.monotonic() + timeout
        while not (result := condition()):
            logs = "\n".join(worker.log.read_text() for worker in self.workers)
            assert time.monotonic() < deadline, f"timed out; the workers logged:\n{logs}"
            assert any(worker.poll() is None for worker in self.workers), f"every worker has exited:\n{logs}"
            time.sleep(0.02)
        return result

    def wait_for_rows(self, rows):
        """The first update that accounts for at least this many rows, used or rejected."""
        return self.wait_until(
            lambda: next(
                (update for update in self.read("posteriors") if update["n"] + update["rejected"] >= rows),
                None,
            )
        )

    def wait_until_stored(self):
        """Until checkpoints cover the first partitions of the input and of the summaries."""
        topics = self.topic, self.config.summaries_topic
        with Scanner(self.config, group=self.name) as scanner:
            self.wait_until(lambda: all(scanner.committed(own, 0) == scanner.bounds(own, 0)[1] for own in topics))

    def offsets(self):
        """Where each partition of the pipeline's own topics ends now."""
        topics = Topics(self.config)
        places = [(name, at) for name, count in topics.partition_counts().items() for at in range(count)]
        with Scanner(self.config) as scanner:
            return {place: scanner.bounds(*place)[1] for place in places if place[0] in topics.own}

    def bytes_written(self, since):
        """By topic, the size of the keys and values that have come after these `offsets`, before compression."""
        sizes = Counter()
        with Scanner(self.config) as scanner:
            for (topic, partition), end in self.offsets().items():
                records = scanner.read(topic, partition, since[topic, partition], end)
                sizes[topic.removeprefix(f"{self.name}.")] += sum(
                    len(own.key) + len(own.value or b"") for own in records
                )
        return sizes

    def delete_records(self, before, partition=0):
        admin = AdminClient({"bootstrap.servers": self.address})
        (deletion,) = admin.delete_records([TopicPartition(self.topic, partition, before)]).values()
        deletion.result()

    def close(self):
        for worker in self.workers:
            worker.kill()
            worker.wait()
        self._stack.close()


@pytest.fixture
def pipeline(broker, tmp_path):
    running = Pipeline(broker, tmp_path)
    yield running
    running.close()
