"""The same crashes, each with a list of people, give the same rows in every format and by way of `send`."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streambma.cli.send import _messages
from streambma.config.pipeline import Config
from streambma.files import open_source
from streambma.kafka.scan import Stored
from streambma.kafka.stages.batches import BatchReader
from streambma.stream.prepare.preparer import Preparer
from streambma.values import cells
from support.wire import compile_proto, plain, record

SQL = "select p.age, road.lanes from input, unnest(people) t(p) where p.role = 'driver' and road.kind <> 'track'"
CRASHES = [
    {"road": {"lanes": 2, "kind": "street"}, "people": [{"age": 30, "role": "driver"}, {"age": 8, "role": "rider"}]},
    {"road": {"lanes": 1, "kind": "track"}, "people": [{"age": 50, "role": "driver"}]},
    {"road": {"lanes": 3, "kind": "street"}, "people": []},
    {"road": {"lanes": 4, "kind": "street"}, "people": [{"age": 41, "role": "driver"}, {"age": 0, "role": "driver"}]},
]
PROTO = """syntax = "proto3";
message Crash {
  message Road { int32 lanes = 1; string kind = 2; }
  enum Role { rider = 0; driver = 1; }
  message Person { int32 age = 1; Role role = 2; }
  Road road = 1;
  repeated Person people = 2;
}"""


def configured(**kafka):
    tables = {"prepare": {"sql": SQL}, "model": {"formula": "age ~ lanes"}}
    return Config.checked({"name": "n", "kafka": {"topics": ["t"], **kafka}, **tables})


def check(config, messages):
    records = [Stored(offset, 0, None, value) for offset, value in enumerate(messages)]
    (batch,) = BatchReader(config, "t").batches(records, 0, ())
    prepared = Preparer.of(config, ["age", "lanes"]).prepare(batch)
    assert (dict(batch.unusable), prepared.rejected, prepared.filtered.tolist()) == ({}, {}, [1, 2])
    assert list(zip(*map(cells.to_values, prepared.columns.values()), strict=True)) == [(30, 2), (0, 4), (41, 4)]


@pytest.mark.parametrize("settings", [{}, {"envelope": "connect"}])
def test_json(settings):
    wrapped = [{"schema": None, "payload": own} if settings else own for own in CRASHES]
    check(configured(format="json", **settings), [json.dumps(own).encode() for own in wrapped])


def test_avro(tmp_path):
    person = record("Person", age="int", role={"type": "enum", "name": "Role", "symbols": ["rider", "driver"]})
    schema = record("Crash", road=record("Road", lanes="int", kind="string"), people={"type": "array", "items": person})
    (tmp_path / "crash.avsc").write_text(json.dumps(schema))
    check(configured(schema_file=tmp_path / "crash.avsc"), [plain(schema, own) for own in CRASHES])


def test_protobuf(tmp_path):
    path, classes = compile_proto(tmp_path, crash=PROTO)
    config = configured(format="protobuf", schema_file=path, message_type="Crash")
    check(config, [classes["Crash"](**own).SerializeToString() for own in CRASHES])


@pytest.mark.parametrize("form", ["json", "avro", "arrow"])
@pytest.mark.parametrize("file", ["crashes.jsonl", "crashes.parquet"])
def test_send(form, file, tmp_path):
    (tmp_path / "crashes.jsonl").write_text("\n".join(json.dumps({"id": 1} | own) for own in CRASHES))
    pq.write_table(pa.Table.from_pylist(CRASHES), tmp_path / "crashes.parquet")
    config = configured(format=form)
    check(config, [own.value for own in _messages(config, open_source(tmp_path / file), print, None, None)])
