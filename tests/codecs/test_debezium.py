"""Debezium's change events as its documentation lays them out, with and without the setting."""

import json
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

from streambma import InputError
from support.pipeline import caveats
from support.stages import Stages
from support.wire import codec, decode_row, framed, plain, record

LINE = {"formula": "y ~ x"}
JSON = {"format": "json", "envelope": "debezium"}
BY_ID = {"records": {"id": "id"}}
SOURCE = {"connector": "postgresql", "table": "cases"}
TYPED = {"id": 7, "day": date(2024, 1, 31), "at": datetime(1970, 1, 1, 0, 0, 0, 1, UTC), "cost": Decimal("1.5")}
NAMES = {"day": "io.debezium.time.Date", "at": "io.debezium.time.MicroTimestamp"}
DECIMAL = "io.debezium.data.VariableScaleDecimal"


def event(op, before=None, after=None):
    return {"before": before, "after": after, "source": SOURCE, "op": op, "ts_ms": 1}


def row(number, y=1.0):
    return {"id": number, "x": float(number), "y": y}


def counts(update):
    return [update[name] for name in ("n", "rejected", "repeats", "corrections", "withdrawals")]


def register(registry, schema):
    registry.schemas.append({"subject": "t", "schema": json.dumps(schema)})
    return len(registry.schemas)


def test_json_with_its_schema_has_typed_values():
    fields = [{"field": name, "name": kind} for name, kind in (NAMES | {"cost": DECIMAL}).items()]
    schema = {"type": "struct", "fields": [{"field": "after", "type": "struct", "fields": fields}]}
    after = {"id": 7, "day": 19753, "at": 1, "cost": {"scale": 1, "value": "Dw=="}}
    message = json.dumps({"schema": schema, "payload": event("c", after=after)}).encode()
    assert decode_row(codec(**JSON), message, TYPED) == TYPED


@pytest.mark.parametrize("whole", [True, False])
def test_avro_has_typed_values(registry, whole):
    kinds = {name: ["null", {"type": "long", "connect.name": kind}] for name, kind in NAMES.items()}
    schema = record("Value", id="int", **kinds, cost=record(DECIMAL, scale="int", value="bytes"))
    value = {"id": 7, "day": 19753, "at": 1, "cost": {"scale": 1, "value": b"\x0f"}}
    if whole:
        schema, value = (
            record("Envelope", before=["null", schema], after=["null", "Value"], op="string"),
            event("u", value | {"id": 1}, value),
        )
    message = framed(register(registry, schema), plain(schema, value))
    assert decode_row(codec(envelope="debezium", schema_registry=registry.url), message, TYPED) == TYPED


@pytest.mark.parametrize(("key_schema", "key"), [(record("Key", id="int"), {"id": 2}), ("long", 2), ("string", "2")])
def test_a_flattened_avro_feed_deletes_by_its_tombstones_alone(registry, key_schema, key):
    schema = record("Value", id="int", x="double", y="double")
    rows = [framed(register(registry, schema), plain(schema, row(number))) for number in range(4)]
    tombstone = framed(register(registry, key_schema), plain(key_schema, key)), None
    kafka = {"format": "avro", "envelope": "debezium", "schema_registry": registry.url}
    assert counts(Stages(LINE, kafka, **BY_ID).feed([*rows, tombstone]).pause()) == [3, 0, 0, 0, 1]


@pytest.mark.parametrize("form", ["avro", "json"])
def test_a_registrys_schemas_give_the_types_of_keys_and_the_defaults_of_columns(registry, form):
    def written(avro, properties, value):
        if form == "avro":
            return framed(register(registry, avro), plain(avro, value))
        schema_id = register(registry, {"type": "object", "properties": properties})
        registry.schemas[-1]["schemaType"] = "JSON"
        return framed(schema_id, json.dumps(value).encode())

    day = {"id": {"type": "integer", "title": NAMES["day"]}}
    properties = day | {"x": {"oneOf": [{"type": "null"}, {"type": "number", "default": 2.0}]}}
    key = record("Key", id={"type": "int", "connect.name": NAMES["day"]})
    value = record(
        "Value", id=key["fields"][0]["type"], x=[{"type": "double", "connect.default": 2}, "null"], y="double"
    )
    stages = Stages(LINE, {"format": form, "envelope": "debezium", "schema_registry": registry.url}, **BY_ID)
    messages = [(written(key, day, {"id": number}), written(value, properties, row(number))) for number in range(4)]
    update = stages.feed([*messages, (messages[0][0], None)]).pause()
    assert counts(update) == [3, 0, 0, 0, 1]
    assert caveats(update).keys() & {"nulls_as_defaults", "wrong_id"} == {"nulls_as_defaults"}
    update = stages.feed([written(value, properties, row(9) | {"x": None})]).pause()
    assert "nulls_as_defaults" not in caveats(update)


def test_each_kind_of_event():
    key = json.dumps({"schema": {"type": "struct"}, "payload": {"id": 3}}).encode()
    messages = [
        *(event("r", after=row(number)) for number in range(5)),
        event("r", after=row(0)),
        event("u", row(1), row(1, 2.0)),
        event("d", row(2)),
        (key, event("d")),
        (key, None),
        row(4) | {"__op": "d"},
        row(5) | {"op": "hip"},
        event("m"),
        event("u", row(1)),
    ]
    stages = Stages(LINE, JSON, **BY_ID).feed(messages)
    assert counts(stages.pause()) == [3, 2, 1, 1, 3]
    words = ["op is 'm'", "no record in its field after"]
    assert all(part in reason for part, reason in zip(words, stages.reasons.values(), strict=True))


@pytest.mark.parametrize(
    ("formula", "message", "remedy"),
    [
        ("y ~ x", event("c", after=row(1)), "kafka.envelope"),
        ("after.y ~ after.x", event("c", after=row(1)), "kafka.envelope"),
        ("y ~ x", {"schema": None, "payload": event("c", after=row(1))}, "kafka.envelope"),
        ("y ~ x", row(1) | {"__deleted": "false"}, "kafka.envelope"),
        ("y ~ x", (b"1", None), "Set records.id"),
        ("y ~ x", row(1) | {"op": "c", "after": 3}, None),
    ],
)
def test_a_change_feed_read_without_the_setting_gives_a_caveat(formula, message, remedy):
    found = caveats(Stages({"formula": formula}).feed([message]).restart().pause()).get("change_feed")
    assert remedy in found if remedy else found is None


def test_an_avro_change_feed_is_noticed_too(registry):
    schema = record("Envelope", after=["null", record("Value", x="double", y="double")], op="string")
    message = framed(register(registry, schema), plain(schema, event("c", after=row(1))))
    stages = Stages({"formula": "after.y ~ after.x"}, {"format": "avro", "schema_registry": registry.url})
    update = stages.feed([message]).pause()
    assert (update["n"], "change_feed" in caveats(update)) == (1, True)


def test_the_envelope_needs_an_id_and_a_format_that_has_it():
    with pytest.raises(InputError, match=r"needs records\.id"):
        Stages(LINE, JSON)
    with pytest.raises(InputError, match='needs format = "json" or "avro"'):
        Stages(LINE, JSON | {"format": "arrow"}, **BY_ID)
