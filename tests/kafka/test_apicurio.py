"""Messages from confluent-kafka's serializers, through a real registry, give the posterior that `fit` gives."""

import json

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from support.commands import fit_json, streambma
from support.oracle import simulate
from support.pipeline import assert_same_posterior
from support.registry import apicurio
from support.wire import compile_proto, record

pytestmark = pytest.mark.kafka

FORMULA = "y ~ x0 + car.x1 + g"
AVRO = record("Row", y="int", x0="double", car=record("Car", x1="double"), g="string")
JSON_SCHEMA = {
    "$schema": "http://json-schema.org/draft-07/schema#",
    "title": "Row",
    "type": "object",
    "properties": {"y": {"type": "integer"}, "x0": {"type": "number"}, "g": {"type": "string"}},
}
CAR = 'syntax = "proto3"; message Car { double x1 = 1; }'
ROW = """syntax = "proto3"; import "car.proto"; message Other { string note = 1; }
    message Row { enum G { a = 0; b = 1; c = 2; } int32 y = 1; double x0 = 2; Car car = 3; G g = 4; }"""


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    with apicurio(tmp_path_factory.mktemp("apicurio")) as url:
        yield url


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """The first rows, a file of the others, and the posterior of all."""
    folder = tmp_path_factory.mktemp("data")
    frame = simulate("binomial", 1200).astype({"y": int}).rename(columns={"x1": "car.x1"})[["y", "x0", "car.x1", "g"]]
    frame.to_csv(folder / "all.csv", index=False)
    frame[1000:].to_csv(folder / "rest.csv", index=False)
    rows = [{"y": y, "x0": x0, "car": {"x1": x1}, "g": g} for y, x0, x1, g in frame[:1000].itertuples(index=False)]
    return rows, folder / "rest.csv", fit_json(folder / "all.csv", "--formula", FORMULA, "--family", "binomial")


@pytest.mark.parametrize("form", ["avro", "json", "protobuf"])
def test_serializers_and_send_give_the_posterior_of_fit(pipeline, registry, data, tmp_path, form):
    (rows, rest, expected), client = data, SchemaRegistryClient({"url": registry})
    kafka = {"format": form, "schema_registry": registry, "output_framing": "confluent"}
    if form == "protobuf":
        path, classes = compile_proto(tmp_path, car=CAR, row=ROW)
        rows, serializer = [classes["Row"](**row) for row in rows], ProtobufSerializer(classes["Row"], client)
        kafka["message_type"] = "Row"
    else:
        (path := tmp_path / "schema.json").write_text(text := json.dumps(AVRO if form == "avro" else JSON_SCHEMA))
        serializer = AvroSerializer(client, text) if form == "avro" else JSONSerializer(text, client)
    model = {"formula": FORMULA, "family": "binomial", "open_factors": ["g"]}
    pipeline.configure(model, kafka | {"schema_file": str(path)})
    pipeline.produce(serializer(row, SerializationContext(pipeline.topic, MessageField.VALUE)) for row in rows)
    streambma("send", pipeline.path, rest)
    # The worker has the registry alone to go by.
    kafka.pop("message_type", None)
    pipeline.configure(model, kafka)
    pipeline.start_worker()
    assert_same_posterior(pipeline.wait_for_rows(1200), expected)
