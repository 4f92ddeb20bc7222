"""The registry is asked as Confluent's deserializers ask it."""

import json
from uuid import UUID

import pytest

from streambma.kafka.scan import Stored
from streambma.stream.stages.base import Source
from support.stages import Stages
from support.wire import codec, decode_columns, decode_row, framed, plain, record

CAR = record("Car", year="int")
GUID = UUID(int=0xABCDEF)


def entry(subject, schema, **more):
    return {"subject": subject, "schema": json.dumps(schema), **more}


def test_a_reference_is_followed_when_soft_deleted_and_named_when_gone(registry):
    crash, refers = record("Crash", car="Car"), {"references": [{"name": "Car", "subject": "car", "version": 1}]}
    registry.schemas += [entry("t-value", crash, **refers), entry("car", CAR, deleted=True)]
    message = framed(1, plain("int", 1999))
    assert decode_row(codec(schema_registry=registry.url), message, ["car.year"]) == {"car.year": 1999}
    del registry.schemas[1]
    assert "refers to car, which" in decode_row(codec(schema_registry=registry.url), message, ["car.year"])


def test_one_id_in_two_contexts_is_told_apart_by_the_topic(registry):
    schemas = {"t": record("R", y="double", x="double"), "u": record("R", x="double", y="double")}
    registry.schemas += [entry(f"{topic}-value", schema, id=1) for topic, schema in schemas.items()]
    kafka = {"topics": list(schemas), "format": "avro", "schema_registry": registry.url}
    stages = Stages({"formula": "y ~ x", "prior": "flat"}, kafka)
    for topic, schema in schemas.items():
        records = [
            Stored(x, 0, None, framed(1, plain(schema, {"x": x // 2, "y": 3 * (x // 2) + x % 2}))) for x in range(20)
        ]
        source = Source(topic, 0)
        state = stages.run(stages.windows.advance(stages.windows.stage.start(source, 1), source, records))
        stages.run(stages.windows.pause(state, source, 20))
    update = stages.outputs["posteriors"][-1]
    assert (update["n"], update["coefficients"][1]["mean"]) == (40, pytest.approx(3))


@pytest.mark.parametrize("kind", [CAR, record("Car", year="int", tags={"type": "array", "items": "null"})])
def test_a_guid_may_name_the_schema_in_the_message_or_in_a_header_of_the_record(registry, kind):
    registry.schemas.append(entry("t-value", kind, guid=str(GUID)))
    head, body = b"\1" + GUID.bytes, plain(kind, {"year": 1999, "tags": []})
    records = [
        Stored(0, 0, None, body, [("trace", b"1"), ("__value_schema_id", head)]),
        Stored(1, 0, None, head + body),
        Stored(2, 0, None, framed(1, body), [("trace", b"2")]),
        Stored(3, 0, None, b"\1" + bytes(16) + body),
        Stored(4, 0, None, None, [("__value_schema_id", head)]),
    ]
    reader = codec(schema_registry=registry.url)
    columns, faults = decode_columns(reader, reader.messages(records), ["year"])
    assert columns["year"] == [1999, 1999, 1999, None, None]
    assert ("not in the registry" in faults[3], faults[4]) == (True, "the message has no value")


def test_a_schema_of_another_type_points_to_the_format(registry):
    registry.schemas.append(entry("t-value", {"type": "object"}, schemaType="JSON"))
    assert "JSON, not AVRO; check kafka.format" in decode_row(
        codec(schema_registry=registry.url), framed(1, b"{}"), ["x"]
    )
