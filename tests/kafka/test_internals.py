"""The overrides of aiokafka, on a real broker."""

import asyncio
import uuid

import pytest
from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener
from confluent_kafka.admin import AdminClient, NewTopic

from streambma.kafka.internals import keep_asking_for_topics
from support.broker import LocalKafka, require_launcher


@pytest.fixture
def strict_broker():
    require_launcher()
    with LocalKafka(properties={"auto.create.topics.enable": "false"}) as kafka:
        yield kafka.address


class Assignments(ConsumerRebalanceListener):
    def __init__(self):
        self.sizes = asyncio.Queue()

    def on_partitions_revoked(self, revoked):
        pass

    def on_partitions_assigned(self, assigned):
        self.sizes.put_nowait(len(assigned))


def test_a_group_assigned_nothing_gets_its_topic_once_the_broker_lists_it(strict_broker):
    topic, admin = f"late-{uuid.uuid4().hex}", AdminClient({"bootstrap.servers": strict_broker})

    async def run():
        consumer, seen = AIOKafkaConsumer(bootstrap_servers=strict_broker, group_id=topic), Assignments()
        keep_asking_for_topics(consumer)
        async with consumer:
            consumer.subscribe([topic], listener=seen)
            first = await asyncio.wait_for(seen.sizes.get(), 60)
            await asyncio.to_thread(admin.create_topics([NewTopic(topic, 3)])[topic].result)
            return first, await asyncio.wait_for(seen.sizes.get(), 60)

    assert asyncio.run(run()) == (0, 3)
