"""A feed that goes on through a deploy, a consumer that knows nothing of it, and a `deploy` that dies on the way."""

import json
import os
import random
import signal
import sys
import threading
from collections import defaultdict
from itertools import count

import numpy as np
from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition

from support.forking import processes


class Feed:
    """Rows of y = x + z / 2 + noise, a twentieth of them without a response. `sent` has each partition's.

    Every topic that the pipeline reads gets them all.
    """

    def __init__(self, pipeline, partitions):
        self.sent = [[] for _ in range(partitions)]
        self._topics, self._random, self._stop = pipeline.config.read_topics, random.Random(0), threading.Event()
        self._producer = Producer({"bootstrap.servers": pipeline.address, "enable.idempotence": True})
        self._thread = threading.Thread(target=self._run, daemon=True)

    def send(self, rows):
        for _ in range(rows):
            x, z, noise = (self._random.gauss(0, 1) for _ in range(3))
            row = {"x": x, "z": z, "y": None if self._random.random() < 0.05 else x + z / 2 + noise}
            partition = self._random.randrange(len(self.sent))
            self.sent[partition].append(row)
            for topic in self._topics:
                self._producer.produce(topic, json.dumps(row), partition=partition)
        assert self._producer.flush(60) == 0

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _run(self):
        while not self._stop.wait(0.2):
            self.send(10)

    @property
    def rows(self):
        return [row for rows in self.sent for row in rows]

    @property
    def bad(self):
        return [(at, offset) for at, own in enumerate(self.sent) for offset, row in enumerate(own) if row["y"] is None]


def assert_least_squares(update, rows, *columns):
    """An update under a flat prior with every term forced in counts just these rows."""
    used = [row for row in rows if row["y"] is not None]
    design = np.array([[1, *(row[name] for name in columns)] for row in used])
    expected = np.linalg.lstsq(design, [row["y"] for row in used])[0]
    assert (update["n"], update["rejected"]) == (len(used), len(rows) - len(used))
    np.testing.assert_allclose([own["mean"] for own in update["coefficients"]], expected, rtol=0, atol=1e-8)


def consumed(pipeline, *outputs):
    """Every committed message of these outputs, in order and with any repeats, as a plain client reads them."""
    settings = {"bootstrap.servers": pipeline.address, "group.id": "none", "enable.partition.eof": True}
    consumer, found, open_topics = Consumer(settings | {"enable.auto.commit": False}), defaultdict(list), set(outputs)
    consumer.assign([TopicPartition(f"{pipeline.name}.{output}", 0, 0) for output in outputs])
    while open_topics:
        message = consumer.poll(60)
        output = message.topic().removeprefix(f"{pipeline.name}.")
        if message.error() and message.error().code() == KafkaError._PARTITION_EOF:
            open_topics.discard(output)
        elif not message.error():
            found[output].append(json.loads(message.value()))
    consumer.close()
    return [found[output] for output in outputs]


def deploy_until(config, last):
    """Run `deploy`, and SIGKILL it once Kafka has confirmed its write number `last`, or its record of that kind.

    Returns its exit code, which is 0 if it made no such write.
    """
    process = processes().Process(target=_deploy_until, args=(config, last))
    process.start()
    process.join()
    return process.exitcode


def _deploy_until(config, last):
    from streambma.cli.deploy import deploy
    from streambma.kafka.clients import Publisher
    from streambma.kafka.deployments import DeploymentLog
    from streambma.kafka.topics import Topics

    sys.stdout = sys.stderr = config.with_suffix(".out").open("a")
    writes = count(1)

    def dying(method):
        def call(self, *arguments, **options):
            method(self, *arguments, **options)
            if last in (next(writes), *arguments[:1]):
                os.kill(os.getpid(), signal.SIGKILL)

        return call

    for owner, name in ((Publisher, "flush"), (DeploymentLog, "append"), (Topics, "delete")):
        setattr(owner, name, dying(getattr(owner, name)))
    deploy(config, yes=True)
