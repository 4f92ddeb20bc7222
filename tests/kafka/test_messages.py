import io
import json
from dataclasses import asdict

import fastavro
import pytest

from streambma import OnlineBMA
from streambma.features.cells import cell
from streambma.kafka import messages
from streambma.kafka.codecs import codec_for
from streambma.kafka.config import KafkaSpec
from streambma.kafka.messages import Rejection
from streambma.results import Alert, Position
from support.data import ROOT
from support.oracle import simulate

SCHEMAS = sorted((ROOT / "schemas").glob("*.avsc"))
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
