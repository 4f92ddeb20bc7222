"""JSON: plain, in Connect's envelope, and in Confluent's framing."""

import json
import math
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

from streambma import InputError
from support.wire import assert_survives_mutation, codec, decode_row, framed

CONNECT = {"format": "json", "envelope": "connect"}
DATA = "org.apache.kafka.connect.data."
# A column's type, parameters and value as Connect writes them, and what that stands for.
TYPED = {
    "cost": ("bytes", DATA + "Decimal", {"scale": "2"}, "BNI=", Decimal("12.34")),
    "debt": ("bytes", DATA + "Decimal", {"scale": "3"}, "+y4=", Decimal("-1.234")),
    "rate": ("bytes", DATA + "Decimal", {"scale": "2"}, 0.25, 0.25),
    "day": ("int32", DATA + "Date", None, 19753, date(2024, 1, 31)),
    "hour": ("int32", DATA + "Time", None, 49_500_000, "13:45:00"),
    "at": ("int64", DATA + "Timestamp", None, 1_706_702_400_500, datetime(2024, 1, 31, 12, 0, 0, 500_000, UTC)),
    "exact": ("int64", "io.debezium.time.MicroTimestamp", None, 1, datetime(1970, 1, 1, 0, 0, 0, 1, UTC)),
    "any": ("struct", "io.debezium.data.VariableScaleDecimal", None, {"scale": 1, "value": "Dw=="}, Decimal("1.5")),
    "gap": ("int32", DATA + "Date", None, None, None),
    "n": ("int32", None, None, 19753, 19753),
}
PAYLOAD = {name: own[3] for name, own in TYPED.items()}
EXPECTED = {name: own[4] for name, own in TYPED.items()}


def enveloped(**changes):
    fields = [{"field": name, "type": own[0], "name": own[1], "parameters": own[2]} for name, own in TYPED.items()]
    inner = {"field": "visit", "type": "struct", "fields": fields}
    by_site = {"field": "opened", "type": "map", "keys": {"type": "string"}, "values": {"name": DATA + "Date"}}
    payload = PAYLOAD | {"visit": PAYLOAD, "opened": {"north": 1}} | changes
    return json.dumps({"schema": {"type": "struct", "fields": [*fields, inner, by_site]}, "payload": payload}).encode()


@pytest.fixture
def registered(registry):
    """As Connect's JsonSchemaConverter describes PAYLOAD: an optional field is one of null and its type."""
    fields = {
        name: {"oneOf": [{"type": "null"}, {"title": own[1], "connect.parameters": own[2]}]}
        for name, own in TYPED.items()
    }
    schema = {
        "properties": fields | {"visit": {"$ref": "#/$defs/Visit"}},
        "$defs": {"Visit": {"allOf": [{"$ref": "#"}]}},
    }
    registry.schemas.append({"subject": "t-value", "schemaType": "JSON", "schema": json.dumps(schema)})
    return {"format": "json", "schema_registry": registry.url}


@pytest.mark.parametrize("odd", [b"NaN", b"-Infinity", b"1e999", b"9" * 5000, rb'"\ud83d"', b'"caf\xe9"'], ids=range(6))
def test_an_odd_value_in_an_unused_field_costs_no_row(odd):
    assert decode_row(codec(format="json"), b'{"x": 7, "odd": %b, "g": "a"}' % odd, ["x", "g"]) == {"x": 7, "g": "a"}


def test_an_odd_value_in_a_used_field_is_not_made_good():
    reader = codec(format="json")
    assert math.isnan(decode_row(reader, b'{"x": NaN}', ["x"])["x"])
    assert decode_row(reader, b'{"g": "caf\xe9"}', ["g"]) == "g is not UTF-8 text"


def test_connects_decimals_dates_and_times():
    nested = {f"visit.{name}": value for name, value in EXPECTED.items()} | {"opened.north": date(1970, 1, 2)}
    assert decode_row(codec(**CONNECT), enveloped(), EXPECTED | nested) == EXPECTED | nested


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        ("day", 2**31 - 1, "years 1 to 9999"),
        ("day", "2024-01-31", "not the whole number"),
        ("hour", 86_400_000, "not a time of day"),
        ("cost", "12.34", "not a decimal in Base64"),
        ("cost", "f39/" * 100_000, "decimal of 1 to 64 bytes"),
        ("any", {"scale": 10**9, "value": "Dw=="}, "scale within 1,000"),
    ],
    ids=range(6),
)
def test_a_connect_value_that_cannot_be_read_costs_its_row_only_if_it_is_used(column, value, reason):
    reader, message = codec(**CONNECT), enveloped(**{column: value})
    assert decode_row(reader, message, ["n"]) == {"n": 19753}
    assert reason in decode_row(reader, message, [column])


def test_a_message_in_another_form_points_to_the_setting(registered):
    assert 'set kafka.envelope = "connect"' in decode_row(codec(format="json"), enveloped(), ["n"])
    assert decode_row(codec(format="json"), enveloped(), ["payload.n"]) == {"payload.n": 19753}
    assert "leave kafka.envelope out" in decode_row(codec(**CONNECT), b'{"n": 1}', ["n"])
    assert decode_row(codec(**CONNECT), b'{"schema": null, "payload": {"n": 1}}', ["n"]) == {"n": 1}
    assert "set kafka.schema_registry" in decode_row(codec(format="json"), framed(1, b"{}"), ["n"])
    assert "check kafka.framing" in decode_row(codec(**registered, framing="confluent"), b'{"n": 1}', ["n"])
    assert decode_row(codec(**registered), b'{"n": 1}', ["n"]) == {"n": 1}


def test_a_json_schema_tells_connects_types(registered):
    message = framed(1, json.dumps(PAYLOAD | {"visit": PAYLOAD, "odd": math.nan}).encode())
    expected = EXPECTED | {"visit.day": date(2024, 1, 31)}
    assert decode_row(codec(**registered), message, expected) == expected


def test_send_writes_connects_envelope():
    message = codec(**CONNECT).encode_record({"x": 0.5, "g": "a", "gap": None})
    assert [(field["field"], field["type"]) for field in json.loads(message)["schema"]["fields"][:2]] == [
        ("x", "double"),
        ("g", "string"),
    ]
    assert decode_row(codec(**CONNECT), message, ["x", "g"]) == {"x": 0.5, "g": "a"}


def test_send_keeps_to_the_json_schema(registry, saved):
    schema = {"properties": {"age": {"type": "integer"}, "note": {"type": "string"}}, "required": ["age"]}
    kafka = {"format": "json", "schema_registry": registry.url, "framing": "confluent"}
    writer = codec(**kafka, schema_file=saved(schema))
    assert writer.encode_record({"age": "31", "note": None}) == framed(1, b'{"age":31}')
    for row, reason in (({"age": 31.5}, r"age is 31\.5"), ({"note": "x"}, "'age' is a required")):
        with pytest.raises(ValueError, match=reason):
            writer.encode_record(row)
    with pytest.raises(InputError, match=r"kafka\.schema_file"):
        codec(**kafka).encode_record({"age": 31})


@pytest.mark.parametrize("form", ["plain", "connect", "registry"])
def test_limits_on_size_and_nesting(registered, form):
    reader = codec(**{"plain": {"format": "json"}, "connect": CONNECT, "registry": registered}[form])
    wrap = {"plain": b"%b", "connect": b'{"schema": null, "payload": %b}', "registry": framed(1, b"%b")}[form]

    def read(odd):
        return decode_row(reader, wrap % (b'{"n": 1, "odd": %b}' % odd), ["n"])

    assert read(b"[" * 1000 + b"]" * 1000) == {"n": 1}
    assert "nested more than 1,024" in read(b"[" * 1025 + b"]" * 1025)
    assert "nested" in read(b"[NaN, " + b"[" * 1_000_000)
    assert "larger than 8 MiB" in read(b'"%b"' % bytes(8 << 20))


def test_damaged_messages_never_stop_the_stage(registered):
    formula, changes = "cost ~ days(day) + visit.any", [{"day": 19753 + day} for day in range(5)]
    assert_survives_mutation([enveloped(**change) for change in changes], formula, CONNECT)
    sound = [framed(1, json.dumps(PAYLOAD | {"visit": PAYLOAD} | change).encode()) for change in changes]
    assert_survives_mutation(sound, formula, registered)
