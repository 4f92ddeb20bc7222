import io
import json
from dataclasses import asdict
from pathlib import Path

import fastavro
import pytest

from streambma import InputError, OnlineBMA
from streambma.codecs import codec_for
from streambma.config.pipeline import KafkaSpec
from streambma.kafka import messages
from streambma.results import Alert, Position, Rejection
from streambma.values.cells import cell
from support.data import ROOT
from support.oracle import simulate

SCHEMAS = sorted((ROOT / "schemas").glob("*.avsc"))
# The canonical forms of the output schemas as they were first released.
RELEASED = json.loads(Path(__file__).with_name("released_schemas.json").read_text())
OWN_SCHEMA = {
    "type": "record",
    "name": "Crash",
    "fields": [
        {"name": "age", "type": ["null", "int"]},
        {"name": "sex", "type": {"type": "enum", "name": "Sex", "symbols": ["f", "m"]}},
    ],
}


def examples():
    posterior = OnlineBMA("y ~ .").update(simulate("gaussian", 50).assign(k=1), batch_size=20).posterior()
    posterior.positions.append(Position(topic="t", partition=1, offset=2))
    source = {"topic": "t", "partition": 0, "offset": 7}
    return {
        "posteriors": posterior,
        "alerts": Alert(n=5, kind="settled", severity="info", terms=["é"], message="m", evidence={"pip": 0.5}),
        "rejected": Rejection(id="i", pipeline="p", reason="r", key=None, value=b"\xff\0", truncated=False, **source),
    }


@pytest.mark.parametrize("output", messages.SCHEMA_OF_OUTPUT)
def test_json_and_avro_carry_the_same_fields_by_the_published_schema(output):
    message = examples()[output]
    published = json.loads((ROOT / "schemas" / f"{messages.SCHEMA_OF_OUTPUT[output]}.avsc").read_text())
    as_avro, as_json = (messages.encode(output, message, form) for form in ("avro", "json"))
    assert fastavro.schemaless_reader(io.BytesIO(as_avro), published) == asdict(message)
    assert messages.decode(output, as_json, "") == messages.decode(output, as_avro, "") == asdict(message)


APPENDED = [
    {"name": "later_note", "type": "string", "default": "none"},
    {"name": "later_limit", "type": ["null", "double"], "default": None},
    {"name": "later_count", "type": "long", "default": 7},
    {"name": "later_list", "type": {"type": "array", "items": "string"}, "default": []},
]
LATER = {"later_note": "é", "later_limit": 0.5, "later_count": 2**40, "later_list": ["a"]}


def in_every_form(record, schema):
    """Under heads that name some other release's schema."""
    body = messages.to_avro(record, fastavro.parse_schema(schema))
    fingerprint = fastavro.schema.fingerprint(fastavro.schema.to_parsing_canonical_form(schema), "CRC-64-AVRO")
    heads = b"", b"\0\0\0\1\7", b"\xc3\x01" + bytes.fromhex(fingerprint)
    return [*(head + body for head in heads), messages.to_json(record).encode()]


@pytest.mark.parametrize("output", messages.SCHEMA_OF_OUTPUT)
@pytest.mark.parametrize(("written", "known"), [(0, 4), (1, 4), (3, 4), (4, 0), (4, 2)])
def test_older_and_newer_messages_read_as_avros_resolution_says(output, written, known, monkeypatch):
    today = json.loads(messages.schema_text(messages.SCHEMA_OF_OUTPUT[output]))
    writer, reader = (today | {"fields": today["fields"] + APPENDED[:count]} for count in (written, known))
    record = asdict(examples()[output]) | dict(list(LATER.items())[:written])
    forms = in_every_form(record, writer)
    expected = fastavro.schemaless_reader(io.BytesIO(forms[0]), writer, reader)
    monkeypatch.setattr(messages, "schema", lambda _: fastavro.parse_schema(reader))
    for form in forms:
        assert expected.items() <= messages.decode(output, form, "").items()


@pytest.mark.parametrize("output", messages.SCHEMA_OF_OUTPUT)
def test_the_first_releases_messages_are_read_and_a_cut_one_is_not(output):
    name = messages.SCHEMA_OF_OUTPUT[output]
    released, today = RELEASED[name], json.loads(messages.schema_text(name))
    kept = today | {"fields": today["fields"][: len(released["fields"])]}
    rule = "append fields, with defaults, to the outermost record alone"
    assert json.loads(fastavro.schema.to_parsing_canonical_form(kept)) == released, rule
    defaults = {field["name"]: field["default"] for field in today["fields"][len(released["fields"]) :]}
    record = {field["name"]: asdict(examples()[output])[field["name"]] for field in released["fields"]}
    forms = in_every_form(record, released)
    assert [messages.decode(output, form, "") for form in forms] == [record | defaults] * 4
    with pytest.raises(InputError, match=f"offset 7, is not a streambma {name}"):
        messages.decode(output, forms[0][:-3], "offset 7,")


@pytest.mark.parametrize("path", SCHEMAS, ids=lambda path: path.stem)
def test_every_record_and_field_is_documented(path):
    undocumented = []
    json.loads(
        path.read_text(),
        object_hook=lambda node: undocumented.extend([node] * ("name" in node and "doc" not in node)),
    )
    assert undocumented == []


@pytest.fixture(params=["json", "avro", "own"])
def codec(request, tmp_path):
    (tmp_path / "crash.avsc").write_text(json.dumps(OWN_SCHEMA))
    settings = {"schema_file": tmp_path / "crash.avsc"} if request.param == "own" else {"format": request.param}
    return codec_for(KafkaSpec(topics=["t"], **settings))


def test_good_observations_survive_among_bad_ones(codec):
    good = codec.encode_record({"age": 31.0, "sex": "m"})
    bad = [None, b"", good[:-1], good + b"x", b"[1]", b"\x02\x02\xfe\xff\xff\xff\xff\x7f", b"[" * 100_000]
    (block,) = codec.decode([good, *bad, codec.encode_record({"age": None, "sex": "f"})], ["age", "sex"])
    columns, faults = block.columns, block.faults
    assert list(faults) == list(range(1, 8))
    assert [(cell(columns["age"], row), cell(columns["sex"], row)) for row in (0, 8)] == [(31, "m"), (None, "f")]


def test_a_value_that_the_feeds_schema_cannot_hold_is_named(tmp_path):
    (tmp_path / "crash.avsc").write_text(json.dumps(OWN_SCHEMA))
    with pytest.raises(ValueError, match=r"age is 31\.5"):
        codec_for(KafkaSpec(topics=["t"], schema_file=tmp_path / "crash.avsc")).encode_record({"age": 31.5, "sex": "m"})
