"""The consumers that a worker is measured beside. Each only decodes, and prints its rows a second and a CPU second.

Usage: speed_peers.py KIND BROKERS TOPIC SCHEMA_FILE ROWS [REGISTRY]

faust and confluent decode with fastavro. json, avro and protobuf are confluent-kafka loops with json.loads, or
with its own deserializers.
"""

import asyncio
import io
import json
import os
import sys
import time
import uuid
from pathlib import Path

import fastavro

kind, brokers, topic, schema_file, rows, *registry = sys.argv[1:]
rows = int(rows)
schema = kind in ("faust", "confluent") and fastavro.parse_schema(json.loads(Path(schema_file).read_text()))
# The clock starts once a tenth of the rows are in, so that joining the group is not counted.
skipped = rows // 10


def clocks():
    return time.perf_counter(), time.process_time()


def finish(started):
    print(*((rows - skipped) / (now - then) for now, then in zip(clocks(), started, strict=True)), flush=True)
    os._exit(0)


def decoder():
    if kind in ("json", "confluent"):
        return json.loads if kind == "json" else lambda value: fastavro.schemaless_reader(io.BytesIO(value), schema)
    from confluent_kafka.schema_registry import SchemaRegistryClient, avro, protobuf
    from confluent_kafka.serialization import MessageField, SerializationContext
    from google.protobuf import descriptor_pb2, message_factory

    if kind == "avro":
        deserializer = avro.AvroDeserializer(SchemaRegistryClient({"url": registry[0]}))
    else:
        files = descriptor_pb2.FileDescriptorSet.FromString(Path(schema_file).read_bytes()).file
        deserializer = protobuf.ProtobufDeserializer(message_factory.GetMessages(files)["Crash"])
    context = SerializationContext(topic, MessageField.VALUE)
    return lambda value: deserializer(value, context)


def with_confluent():
    from confluent_kafka import Consumer

    # By default librdkafka sleeps for a second whenever its queue fills, which would flatter the worker.
    settings = {"group.id": uuid.uuid4().hex, "auto.offset.reset": "earliest", "fetch.queue.backoff.ms": 10}
    consumer, count = Consumer({"bootstrap.servers": brokers} | settings), 0
    consumer.subscribe([topic])
    decode = decoder()
    while count < rows:
        for message in consumer.consume(500, 1.0):
            decode(message.value())
            count += 1
            if count == skipped:
                started = clocks()
    finish(started)


async def with_faust():
    import faust

    folder = Path(schema_file).parent / uuid.uuid4().hex
    app = faust.App(uuid.uuid4().hex, broker=f"kafka://{brokers}", web_enabled=False, datadir=folder)

    @app.agent(app.topic(topic, value_type=bytes, value_serializer="raw"), name="decode")
    async def decode(stream):
        count = 0
        async for value in stream:
            fastavro.schemaless_reader(io.BytesIO(value), schema)
            count += 1
            if count == skipped:
                started = clocks()
            elif count == rows:
                finish(started)

    await app.start()
    await asyncio.Event().wait()


asyncio.run(with_faust()) if kind == "faust" else with_confluent()
