"""Input framings, nested fields, Arrow, and the limits on each."""

import base64
import json
import random
from datetime import UTC, datetime
from decimal import Decimal

import polars as pl
import pyarrow as pa
import pytest

from streambma import OnlineBMA
from streambma.codecs import arrow
from streambma.errors import BrokerError
from streambma.values.cells import to_labels
from support.oracle import simulate
from support.pipeline import SMALL, assert_same_posterior
from support.stages import Stages
from support.wire import codec, decode_columns, framed, plain, record

CAR = record("Car", year="int")
FIRST = record("Crash", age="double", car=CAR)
SECOND = record("Crash", note="string", car=["null", CAR], age="int")
ROW = {"age": 31, "car": {"year": 1999}, "note": "new"}
NAMES = ["age", "car.year"]


def test_registry_framing_follows_added_reordered_and_referenced_fields(registry):
    reference = {"name": "Car", "subject": "car", "version": 1}
    registry.schemas += [{"subject": "car", "schema": json.dumps(CAR)}, {"subject": "a", "schema": json.dumps(FIRST)}]
    second = json.dumps(record("Crash", note="string", car=["null", "Car"], age="int"))
    registry.schemas.append({"subject": "b", "schema": second, "references": [reference]})
    good = [framed(2, plain(FIRST, ROW)), framed(3, plain(SECOND, ROW))]
    messages = [*good, plain(FIRST, ROW), framed(4, good[0][5:]), b"\0\0"] * 50
    reader = codec(schema_registry=registry.url)
    columns, faults = decode_columns(reader, messages, NAMES)
    assert (columns["age"][:2], columns["car.year"][:2]) == ([31, 31], [1999, 1999])
    assert len(faults) == 150
    assert "schema id 4" in faults[3]
    # Three schemas, and two unknown ids with and without the subject: once a fetch, not once a message.
    assert registry.lookups == 7
    registry.schemas.append(registry.schemas[1])
    assert decode_columns(reader, [messages[3]], ["age"]) == ({"age": [31]}, {})


def test_a_registry_that_refuses_stops_the_worker_and_rejects_no_row(registry, monkeypatch):
    message = codec(schema_registry=registry.url).encode_record({"age": 31})
    with pytest.raises(BrokerError, match="cannot look up schema 1"):
        decode_columns(codec(schema_registry=f"{registry.url}/wrong"), [message], NAMES)
    registry.authorization = "Basic " + base64.b64encode(b"ann:s3cret").decode()
    monkeypatch.setenv("STREAMBMA_REGISTRY_USERNAME", "ann")
    monkeypatch.setenv("STREAMBMA_REGISTRY_PASSWORD", "mistyped")
    with pytest.raises(BrokerError, match="Unauthorized") as refusal:
        decode_columns(codec(schema_registry=registry.url), [message], NAMES)
    assert "mistyped" not in str(refusal.value)
    monkeypatch.setenv("STREAMBMA_REGISTRY_PASSWORD", "s3cret")
    assert decode_columns(codec(schema_registry=registry.url), [message], ["age"]) == ({"age": [31]}, {})


def test_single_object_encoding_picks_the_schema_by_its_fingerprint(saved):
    writers = [codec(framing="single-object", schema_file=saved(schema)) for schema in (FIRST, SECOND, CAR)]
    messages = [writer.encode_record({"age": 31.0, "car.year": "1999", "note": "x", "year": 1}) for writer in writers]
    reader = codec(framing="single-object", schema_file=saved(SECOND), other_schema_files=[saved(FIRST)])
    columns, faults = decode_columns(reader, [*messages, plain(SECOND, ROW)], NAMES)
    assert columns == {"age": [31, 31, None, None], "car.year": [1999, 1999, None, None]}
    assert "other_schema_files" in faults[2]
    assert "kafka.framing" in faults[3]


def test_a_framed_message_that_would_also_read_as_plain_is_not_misread(saved):
    schema = record("Counts", a="int", b="int", c="int", d="int", note="string")
    # Read as plain, the header gives four zeros and the length of a note that swallows the real values.
    message = framed(10, plain(schema, {"a": 1, "b": 2, "c": 3, "d": 4, "note": ""}))
    assert "Confluent-framed" in decode_columns(codec(schema_file=saved(schema)), [message], ["a"])[1][0]
    assert decode_columns(codec(schema_file=saved(schema), framing="plain"), [message], ["a"]) == ({"a": [0]}, {})


@pytest.mark.parametrize("framing", ["confluent", "single-object"])
def test_outputs_can_be_framed(registry, framing):
    stages = Stages(SMALL, {"output_framing": framing, "schema_registry": registry.url})
    assert stages.feed(simulate("binomial", 30).to_dict("records")).pause()["n"] == 30
    assert [entry["subject"] for entry in registry.schemas] == ["test.posteriors-value"] * (framing == "confluent")


def test_a_flat_name_with_a_dot_comes_before_a_nested_one():
    rows = [{"a.b": 1, "a": {"b": 2}}, {"a": {"b": 2}}, {"a": 3}, {"a": {"b": {"c": 1}}}]
    columns, _ = decode_columns(codec(format="json"), [json.dumps(row).encode() for row in rows], ["a.b", "a.b.c"])
    assert columns == {"a.b": [1, 2, None, {"c": 1}], "a.b.c": [None, None, None, 1]}


def test_send_fills_a_timestamp_field_from_text(saved):
    own = codec(schema_file=saved(record("Event", at={"type": "long", "logicalType": "timestamp-millis"})))
    assert own.decode_record(own.encode_record({"at": "2024-01-31T12:00:00"}), ["at"]) == {
        "at": datetime(2024, 1, 31, 12, tzinfo=UTC)
    }


MIXED = record(
    "Mixed",
    skipped={"type": "fixed", "name": "Id", "size": 3},
    a=["null", "long", "string", "boolean"],
    b="double",
    c=record("Inner", d="float", e={"type": "enum", "name": "E", "symbols": ["x", "yy", "zzz"]}),
    raw="bytes",
    f=["null", "string"],
)


@pytest.mark.parametrize("framing", [None, "single-object"])
@pytest.mark.parametrize("own", [False, True])
def test_the_compiled_reader_agrees_with_fastavro_on_sound_and_damaged_messages(saved, framing, own):
    reader, draw = codec(framing=framing, schema_file=saved(MIXED) if own else None), random.Random(0)
    names, messages = ["a", "b", "c.d", "c.e", "f", "absent"], []
    for number in range(6000):
        row = {
            "a": draw.choice([None, -3, 2**40, 2**60 + 1, "é€😀", True]),
            "b": draw.gauss(0, 1e6),
            "c.d": draw.random(),
            "c.e": draw.choice(["x", "yy", "zzz"]),
            "f": draw.choice([None, "text"]),
        }
        message = bytearray(reader.encode_record(row | {"skipped": b"abc", "raw": draw.randbytes(2)} if own else row))
        if number % 2:
            at = draw.randrange(len(message))
            message[at : at + draw.choice([0, 1, 1, 99])] = draw.randbytes(draw.randrange(3))
        messages.append(bytes(message))
    assert reader.decode_many(messages, names)[1].sum() > 2400
    compiled = decode_columns(reader, messages, names)
    reader.decode_many = lambda *_: None
    # As text, so that NaN equals NaN and True does not equal 1.
    assert repr(compiled).split(",") == repr(decode_columns(reader, messages, names)).split(",")
    assert len(compiled[1]) > 1000


HUGE = plain("long", 2**62)
DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}


@pytest.mark.parametrize(
    ("kind", "good", "hostile", "reason"),
    [
        ({"type": "array", "items": "null"}, [None] * 3, HUGE + b"\0", "more than 100,000 values"),
        ({"type": "array", "items": record("Empty")}, [{}], plain("long", 60_000) * 50 + b"\0", "100,000 values"),
        (["null", "Top"], {"field": {"field": None}}, b"\2" * 500_000 + b"\0", "nested more than 64"),
        ({"type": "map", "values": "Top"}, {"k": {"field": {}}}, b"\2\0" * 200_000, "nested more than 64"),
        (DECIMAL, b"\1", plain("bytes", b"\x7f" * 900_000), "decimal of 1 to 64 bytes"),
        ({"type": "array", "items": "long"}, [1], HUGE + b"\0" * 99, "cut short"),
        ({"type": "map", "values": "null"}, {"k": None}, HUGE + b"\0" * 99, "cut short"),
        ("string", "text", HUGE + b"x", "cut short"),
        ("bytes", b"raw", b"\1x", "cut short"),
    ],
    ids=range(9),
)
def test_hostile_avro_is_refused_under_a_users_schema(saved, kind, good, hostile, reason):
    declared = record("Outer", x="int", top=record("Top", field=kind))
    messages = [plain(declared, {"x": 7, "top": {"field": good}}), b"\x0e" + hostile]
    columns, faults = decode_columns(codec(schema_file=saved(declared)), messages, ["x", "top.field"])
    assert (columns["x"], list(faults)) == ([7, None], [1])
    assert reason in faults[1]


def ipc(table, new=pa.ipc.new_stream, **options):
    sink = pa.BufferOutputStream()
    with new(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=len(table) // 2 + 1)
    return sink.getvalue().to_pybytes()


def test_arrow_messages_of_every_common_form_count_as_their_rows():
    frame = simulate("binomial", 600)
    parts = [pa.Table.from_pandas(frame[start : start + 100]) for start in range(0, 600, 100)]
    strayed = parts[5].to_pylist()
    strayed.insert(7, strayed[0] | {"x0": "high"})
    messages = [
        ipc(parts[0]),
        ipc(parts[1], pa.ipc.new_file, compression="zstd"),
        b"not arrow",
        pl.from_arrow(parts[2]).write_ipc_stream(None, compression="lz4").getvalue(),
        pl.from_arrow(parts[3]).with_columns(pl.col("g").cast(pl.Categorical)).write_ipc(None).getvalue(),
        ipc(parts[4][:0]),
        ipc(pa.Table.from_pandas(frame[400:500].astype({"g": "category"}))),
        codec(format="arrow").encode(strayed),
    ]
    stages = Stages(SMALL, {"format": "arrow"}, window={"rows": 70}).feed(messages)
    expected = OnlineBMA(**SMALL).update(frame, batch_size=70).posterior().to_dict()
    assert_same_posterior(stages.pause(), expected | {"rejected": 2})
    whole, row = stages.outputs["rejected"]
    assert (whole["offset"], whole["row"], whole["value"]) == (2, None, b"not arrow")
    assert (row["offset"], row["row"], json.loads(row["value"])["x0"]) == (7, 7, "high")


def test_arrow_structs_and_times():
    moment = pa.array([1_500_000_001], pa.timestamp("ns", "UTC"))
    columns = arrow.read_message(
        ipc(pa.table({"car": [{"year": 1999}], "at": moment})), ["car.year", "at", "absent"], {}
    )
    assert (columns["car.year"].to_pylist(), columns["absent"].to_pylist()) == ([1999], [None])
    assert columns["at"] == [datetime(1970, 1, 1, 0, 0, 1, 500_000, tzinfo=UTC)]


def test_arrow_decimals_and_single_floats_name_the_levels_that_were_meant():
    columns = {"dose": pa.array([0.1], pa.float32()), "code": pa.array([Decimal("1.00")])}
    for name, level in (("dose", "0.1"), ("code", "1")):
        (block,) = codec({name: ()}, format="arrow").decode([ipc(pa.table(columns))], [name])
        assert to_labels(block.columns[name]).names == [level]


@pytest.mark.parametrize("new", [pa.ipc.new_stream, pa.ipc.new_file])
def test_small_arrow_messages_that_would_swell_are_refused(new):
    repeated = pa.DictionaryArray.from_arrays(pa.array([0] * 10_000, pa.int8()), ["x" * 100_000])
    for column, options in (
        (pa.nulls(2_000_000), {}),
        (pa.array(["x" * 70_000_000]), {"compression": "zstd"}),
        (repeated, {}),
    ):
        message = ipc(pa.table({"x": column}), new, **options)
        assert len(message) < 200_000
        with pytest.raises(ValueError, match="holds more than"):
            arrow.read_message(message, ["x"], {})


def test_damaged_arrow_messages_never_stop_the_stage():
    table = pa.Table.from_pandas(simulate("binomial", 5).astype({"g": "category"}), preserve_index=False)
    table, draw = table.replace_schema_metadata(), random.Random(0)
    messages = []
    for sound in (ipc(table), ipc(table, pa.ipc.new_file), ipc(table, compression="lz4")) * 500:
        messages.append(damaged := bytearray(sound))
        damaged[draw.randrange(len(sound))] = draw.randrange(256)
    stages = Stages(SMALL | {"family": "gaussian"}, {"format": "arrow"}, window={"rows": 100_000})
    stages.feed([*map(bytes, messages), ipc(table) * 2, ipc(table)[:-40]])
    assert len(stages.reasons) > 300
    assert "left over" in stages.reasons[1500]
    assert "not a sound Arrow" in stages.reasons[1501]
