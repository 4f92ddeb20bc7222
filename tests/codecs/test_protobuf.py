"""Protobuf, plain and in Confluent's framing. Google's own classes write the messages."""

import base64
import json
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry.confluent.type.decimal_pb2 import Decimal as ConfluentDecimal
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.type.date_pb2 import Date

from streambma import InputError
from streambma.codecs import protobuf_schema
from support.wire import assert_survives_mutation, codec, compile_proto, decode_row, framed, plain

CAR = 'syntax = "proto3"; package road; message Car { int32 year = 1; string plate = 2; }'
CRASH = """
syntax = "proto3";
package road;
import "car.proto";
import "google/protobuf/duration.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
message Note { message Line { sint64 y = 1; } string text = 1; }
message Crash {
  enum Belt { NONE = 0; WORN = 1; }
  double y = 1;
  optional int32 age = 2;
  Belt belt = 3;
  float dose = 4;
  Car car = 5;
  google.protobuf.Timestamp at = 6;
  google.protobuf.DoubleValue speed = 7;
  map<string, double> gauges = 8;
  repeated int32 codes = 9;
  oneof place { string town = 10; uint64 mile = 11; }
  google.protobuf.Struct extra = 12;
  google.protobuf.Duration wait = 13;
  Crash earlier = 14;
  bool dead = 15;
}
"""
OLD = """
syntax = "proto2";
message Old {
  enum Kind { A = 1; }
  required int32 id = 1; optional int32 x = 2; optional int32 lanes = 3 [default = 2]; optional Kind kind = 4;
}
"""
AT = datetime(2024, 1, 31, 12, 0, 0, 500_000, UTC)


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    return compile_proto(tmp_path_factory.mktemp("proto"), car=CAR, crash=CRASH)


@pytest.fixture
def kafka(compiled):
    return {"format": "protobuf", "schema_file": compiled[0], "message_type": "road.Crash"}


@pytest.fixture
def crash(compiled):
    return lambda **fields: compiled[1]["road.Crash"](**fields).SerializeToString()


def field(number, content):
    """A field with a length, whatever it holds."""
    return varint(number << 3 | 2) + varint(len(content)) + content


def varint(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)


def test_each_kind_of_field(kafka, crash):
    message = crash(
        y=1.5,
        age=0,
        belt="WORN",
        dose=0.1,
        car={"year": 1999},
        at=AT,
        speed={"value": 0},
        gauges={"oil.level": 2},
        codes=[1],
        mile=2**63,
        extra={"road": {"wet": True}},
        dead=True,
        wait={"seconds": 90, "nanos": 5 * 10**8},
        earlier={"car": {"plate": "é"}},
    )
    expected = {"y": 1.5, "age": 0, "belt": "WORN", "dose": 0.1, "car.year": 1999, "at": AT, "speed": 0, "dead": True}
    expected |= {"gauges.oil.level": 2, "gauges.fuel": None, "codes": [], "mile": 2**63, "town": None, "wait": 90.5}
    expected |= {"extra.road.wet": True, "extra.none": None, "earlier.car.plate": "é", "absent": None}
    assert decode_row(codec({"dose": ()}, **kafka), message, expected) == expected


def test_an_absent_field_is_zero_unless_it_has_presence(kafka, crash, tmp_path):
    expected = {"y": 0, "belt": "NONE", "dead": False, "age": None, "speed": None, "car.year": None, "at": None}
    assert crash() == b""
    assert decode_row(codec(**kafka), b"", expected) == expected
    assert decode_row(codec(**kafka), None, expected) == "the message has no value"
    old = codec(format="protobuf", schema_file=compile_proto(tmp_path, old=OLD)[0])
    assert decode_row(old, b"\x08\x01", ["x", "lanes"]) == {"x": None, "lanes": 2}
    assert "kind is not of the type" in decode_row(old, b"\x08\x01\x20\x07", ["kind"])


@pytest.mark.parametrize(
    ("odd", "column", "reason"),
    [
        (field(10, b"\xff"), "town", "not a Protobuf road.Crash"),
        (field(5, b"\x08"), "car.year", "not a Protobuf road.Crash"),
        (field(6, b"\x08" + varint(2**62)), "at", "years 1 to 9999"),
        (b"\x18\x07", "belt", "has no value 7"),
        (field(4, b"0.1"), "dose", "dose is not of the type"),
    ],
    ids=range(5),
)
def test_a_field_that_cannot_be_read_costs_its_row_only_if_it_is_used(kafka, crash, odd, column, reason):
    message = crash(y=2) + odd + field(999, b"of a later version")
    assert decode_row(codec(**kafka), message, ["y"]) == {"y": 2}
    assert reason in decode_row(codec(**kafka), message, ["y", column])


def test_limits_on_size_and_nesting(kafka, crash):
    def nested(depth):
        message = crash(y=1)
        for _ in range(depth):
            message = field(14, message)
        return message

    reader = codec(**kafka)
    assert decode_row(reader, nested(99), ["earlier.y"]) == {"earlier.y": 0}
    assert "nested more than 100" in decode_row(reader, nested(101), ["earlier.y"])
    assert decode_row(reader, nested(5000), ["y"]) == {"y": 0}
    # Groups of a field that the schema lacks.
    assert "nested more than 100" in decode_row(reader, varint(99 << 3 | 3) * 1_000_000, ["y"])
    assert "cut short" in decode_row(reader, b"\x52" + varint(2**40), ["y"])
    assert "larger than 8 MiB" in decode_row(reader, field(10, bytes(8 << 20)), ["y"])


@pytest.fixture(params=["compiled", "source"])
def registered(request, registry, compiled):
    files = {
        file.name: file.SerializeToString() for file in FileDescriptorSet.FromString(compiled[0].read_bytes()).file
    }
    texts = [base64.b64encode(files[name]).decode() for name in ("crash.proto", "car.proto")]
    crash, car = texts if request.param == "compiled" else (CRASH, CAR)
    references = [{"name": "car.proto", "subject": "car", "version": 1}]
    registry.schemas.append({"subject": "t-value", "schemaType": "PROTOBUF", "schema": crash, "references": references})
    registry.schemas.append({"subject": "car", "schemaType": "PROTOBUF", "schema": car})
    return {"format": "protobuf", "schema_registry": registry.url}


def indexes(*numbers):
    return b"".join(plain("int", number) for number in (len(numbers), *numbers))


def test_the_head_names_a_schema_and_a_type_in_it(registered, kafka, crash):
    reader, body = codec(**registered), crash(y=2, car={"year": 1999}, at=AT)
    expected = {"y": 2, "car.year": 1999, "at": AT}
    assert decode_row(reader, framed(1, indexes(1) + body), expected) == expected
    assert decode_row(reader, framed(1, indexes(0, 0) + b"\x08\x05"), ["y"]) == {"y": -3}
    assert decode_row(reader, framed(1, b"\0" + field(1, b"a")), ["text"]) == {"text": "a"}
    assert "type number 2" in decode_row(reader, framed(1, indexes(2) + body), ["y"])
    for head in (b"", plain("int", -1), plain("long", 2**60), indexes(*[0] * 101)):
        assert "at most 100 deep" in decode_row(reader, framed(1, head), ["y"])
    assert "check kafka.framing" in decode_row(reader, body, ["y"])
    assert "set kafka.schema_registry" in decode_row(codec(**kafka), framed(1, indexes(1) + body), ["y"])


def test_damaged_messages_never_stop_the_stage(registered, kafka, crash):
    sound = [
        crash(y=i, age=i % 3, at=AT, gauges={"k": i}, car={"year": i * i}, town="Ely", extra={"a": 1}) for i in range(9)
    ]
    formula = "y ~ age + days(at) + gauges.k + car.year + extra.a"
    assert_survives_mutation(sound, formula, kafka, 2500)
    assert_survives_mutation([framed(1, indexes(1) + body) for body in sound], formula, registered, 1000)


def test_dates_and_decimals_whose_files_a_registry_takes_as_known(registry):
    source = """syntax = "proto3"; import "google/type/date.proto"; import "confluent/type/decimal.proto";
        message Bill { google.type.Date day = 1; confluent.type.Decimal cost = 2; }"""
    registry.schemas.append({"subject": "t-value", "schemaType": "PROTOBUF", "schema": source})
    day, cost = Date(year=2024, month=1, day=31), ConfluentDecimal(value=b"\x04\xd2", scale=2)
    message = framed(1, b"\0" + field(1, day.SerializeToString()) + field(2, cost.SerializeToString()))
    expected = {"day": date(2024, 1, 31), "cost": Decimal("12.34")}
    assert decode_row(codec(format="protobuf", schema_registry=registry.url), message, expected) == expected


def test_source_text_without_a_compiler_stops_the_worker_and_rejects_no_row(registry, monkeypatch):
    registry.schemas.append({"subject": "t-value", "schemaType": "PROTOBUF", "schema": CAR})
    monkeypatch.setattr(protobuf_schema, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"install streambma\[protoc\]"):
        decode_row(codec(format="protobuf", schema_registry=registry.url), framed(1, b"\0"), ["year"])


def test_send_writes_what_googles_classes_would_and_no_zero_for_a_gap(kafka, crash, registry):
    row = {"y": 2.0, "age": "31", "belt": "WORN", "dose": 0.5, "dead": "yes", "at": AT.isoformat(), "speed": None}
    row |= {"car.year": 1999.0, "car.plate": "007", "wait": 1.5, "unknown": "x"}
    car, wait = {"year": 1999, "plate": "007"}, {"seconds": 1, "nanos": 5 * 10**8}
    expected = crash(y=2, age=31, belt="WORN", dose=0.5, dead=True, at=AT, car=car, wait=wait)
    assert codec(**kafka).encode_record(row) == expected
    writer = codec(**kafka, schema_registry=registry.url)
    assert writer.encode_record(row) == framed(2, indexes(1) + expected)
    assert decode_row(writer, writer.encode_record(row), ["car.year"]) == {"car.year": 1999}
    for change, reason in (
        ({"y": None}, "would be read as zero"),
        ({"age": 1.5}, "age is 1.5"),
        ({"belt": "x"}, "belt"),
    ):
        with pytest.raises(ValueError, match=reason):
            codec(**kafka).encode_record(row | change)


def test_a_schema_file_that_will_not_do_says_how_to_make_one(kafka, tmp_path):
    whole = FileDescriptorSet.FromString(kafka["schema_file"].read_bytes())
    alone = FileDescriptorSet(file=whole.file[-1:]).SerializeToString()
    for content in (CRASH.encode(), json.dumps({}).encode(), b"", alone):
        (tmp_path / "schema").write_bytes(content)
        with pytest.raises(InputError, match="protoc --include_imports"):
            codec(**kafka | {"schema_file": tmp_path / "schema"})
    for name in (None, "Crash"):
        with pytest.raises(InputError, match=r"message_type to one of \['road.Note', 'road.Crash'\]"):
            codec(**kafka | {"message_type": name})
