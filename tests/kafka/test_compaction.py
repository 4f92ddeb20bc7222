"""Logs in the states that compaction leaves, made by a real broker's cleaner."""

import asyncio
import json
import time
from itertools import count

import aiokafka
import pytest
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from streambma.kafka.admin.reader import OutputReader
from streambma.kafka.scan import Scanner
from support.broker import LocalKafka, require_launcher
from support.oracle import simulate
from support.pipeline import JSON, SMALL

pytestmark = pytest.mark.kafka

EAGER = {
    "cleanup.policy": "compact",
    "segment.ms": "100",
    "delete.retention.ms": "0",
    "min.cleanable.dirty.ratio": "0.001",
}


@pytest.fixture(scope="module")
def kafka():
    require_launcher()
    with LocalKafka(properties={"log.cleaner.backoff.ms": 100}) as running:
        yield running


@pytest.fixture
def broker(kafka):
    return kafka.address


def create(pipeline, topic):
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    admin.create_topics([NewTopic(topic, 1, config=EAGER)])[topic].result()


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "the cleaner never left the log in that state"
        time.sleep(0.2)


def stored(pipeline, topic):
    """The records that are left, and the log's end."""
    with Scanner(pipeline.config) as scanner:
        end = scanner.bounds(topic, 0)[1]
        return list(scanner.read(topic, 0, 0, end)), end


async def trips_aiokafka(pipeline):
    """Whether aiokafka, as it comes, meets a control batch with no record in it."""
    async with aiokafka.AIOKafkaConsumer(
        pipeline.topic,
        bootstrap_servers=pipeline.address,
        isolation_level="read_committed",
        auto_offset_reset="earliest",
    ) as consumer:
        try:
            await consumer.getmany(timeout_ms=2000)
        except aiokafka.errors.KafkaError as error:
            return "Control batch did not contain any records" in str(error)
    return False


def test_an_input_with_the_empty_marker_of_an_aborted_transaction(pipeline):
    create(pipeline, pipeline.topic)
    pipeline.configure(SMALL, JSON)
    rows, keys = simulate("binomial", 1000).to_dict("records"), count()
    settings = {"bootstrap.servers": pipeline.address, "transactional.id": pipeline.name}
    first, restarted = Producer(settings), Producer(settings)
    first.init_transactions(60)
    first.begin_transaction()
    first.produce(pipeline.topic, json.dumps(rows[0]), b"aborted")
    assert first.flush(60) == 0
    restarted.init_transactions(60)

    def append_and_look():
        key = next(keys)
        pipeline.produce([rows[key]], key=str(key))
        return asyncio.run(trips_aiokafka(pipeline))

    until(append_and_look)
    sent = next(keys)
    pipeline.start_worker()
    update = pipeline.wait_for_rows(sent)
    assert (update["n"], update["rejected"]) == (sent, 0)


async def end_with_a_tombstone(address, topic):
    """A retried write closes the segment, for the cleaner, and adds nothing after it."""
    client = AIOKafkaClient(bootstrap_servers=address)
    await client.bootstrap()
    for delay in (0, 1000):
        batch = DefaultRecordBatchBuilder(2, 0, False, 12345, 0, 0, 1000)
        batch.append(0, int(1000 * time.time()) + delay, b"last", None, [])
        await client.send(1, ProduceRequest(None, -1, 30_000, [(topic, [(0, bytes(batch.build()))])]))
    await client.close()


def lose_the_last_offset(kafka, pipeline, topic):
    asyncio.run(end_with_a_tombstone(kafka.address, topic))

    def gone():
        # A tombstone goes at its second cleaning. A replica that has just been given the log cleans it anew.
        (kafka.data / "topics" / "cleaner-offset-checkpoint").write_text("0\n0\n")
        records, end = stored(pipeline, topic)
        return records[-1].offset < end - 1

    until(gone)


def test_a_changelog_and_an_output_that_have_lost_their_last_offset(kafka, pipeline):
    changelog, output = f"{pipeline.name}.posterior.changelog", f"{pipeline.name}.posteriors"
    for topic in (changelog, output):
        create(pipeline, topic)
    pipeline.configure(SMALL, JSON)
    rows = simulate("binomial", 200).to_dict("records")
    pipeline.produce(rows[:100])
    worker = pipeline.start_worker()
    pipeline.wait_for_rows(100)
    worker.terminate()
    assert worker.wait(60) == 0
    for topic in (changelog, output):
        lose_the_last_offset(kafka, pipeline, topic)
    with OutputReader(pipeline.config, "posteriors") as reader:
        seen = []
        until(lambda: seen.extend(reader.poll()) or reader.caught_up)
    assert seen[-1]["n"] == 100
    pipeline.produce(rows[100:])
    with OutputReader(pipeline.config, "posteriors", from_start=False) as reader:
        pipeline.start_worker()
        assert pipeline.wait_until(lambda: [update["n"] for update in reader.poll() if update["n"] > 100]) == [200]
