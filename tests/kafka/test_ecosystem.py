"""Other people's producers and consumers, hostile input, and what an operator sees."""

import asyncio
import json
import re
import shutil
import subprocess
from http.client import HTTPConnection
from pathlib import Path

import pytest
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.structs import TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic
from prometheus_client.parser import text_string_to_metric_families

from streambma import OnlineBMA
from streambma.codecs import codec_for
from streambma.codecs.avro import header
from streambma.errors import BrokerError
from streambma.kafka import messages
from streambma.kafka.group import look_at
from streambma.kafka.scan import Scanner
from support.broker import ROOT, launch, require_launcher, unavailable
from support.malformed import malformed
from support.oracle import simulate
from support.pipeline import JSON, SMALL, assert_same_posterior
from support.registry import mock_registry

pytestmark = pytest.mark.kafka


def test_kafkas_console_producer_feeds_it_and_avros_java_library_reads_it(pipeline):
    require_launcher()
    if not shutil.which("javac"):
        unavailable("a JDK is needed to run Decode.java")
    frame = simulate("binomial", 1000)
    pipeline.configure(SMALL, {"format": "json"})
    pipeline.start_worker()
    producer = ["java", "-cp", launch.resolve_classpath(), "org.apache.kafka.tools.ConsoleProducer"]
    lines = "not JSON\n" + "".join(json.dumps(row) + "\n" for row in frame.to_dict("records"))
    subprocess.run(
        [*producer, "--bootstrap-server", pipeline.address, "--topic", pipeline.topic],
        input=lines,
        text=True,
        check=True,
    )
    assert_same_posterior(
        pipeline.wait_for_rows(1001),
        OnlineBMA(**SMALL).update(frame, batch_size=500).posterior().to_dict() | {"rejected": 1},
    )

    pipeline.wait_until(lambda: pipeline.read("alerts") and pipeline.read("rejected"))
    lines, expected = "", []
    with Scanner(pipeline.config) as scanner:
        for output, name in messages.SCHEMA_OF_OUTPUT.items():
            framing = header(pipeline.config.kafka, "single-object", "", messages.schema_text(name))
            for record in scanner.read(pipeline.config.output_topic(output), 0, 0):
                for message in (record.value, framing + record.value):
                    lines += f"{ROOT / 'schemas' / name}.avsc\t{message.hex()}\n"
                    expected.append(messages.decode(output, message, output))
    avro = launch.resolve_classpath(launch.POM.with_name("avro.pom.xml"))
    result = subprocess.run(
        ["java", "-cp", avro, Path(__file__).with_name("Decode.java")], input=lines.encode(), capture_output=True
    )
    assert result.returncode == 0, result.stderr.decode()
    assert list(map(json.loads, result.stdout.splitlines())) == json.loads(json.dumps(expected, default=bytes.decode))


@pytest.mark.parametrize("form", ["json", "avro"])
def test_ten_thousand_malformed_messages_are_all_rejected_and_change_nothing(pipeline, form):
    frame = simulate("binomial", 2000)
    pipeline.configure(SMALL, {"format": form})
    codec, rows = codec_for(pipeline.config.kafka), frame.to_dict("records")
    bad = list(malformed(codec, rows, 10_000))
    pipeline.start_worker()
    pipeline.produce(
        each for at, row in enumerate(rows) for each in (*bad[5 * at : 5 * at + 5], codec.encode_record(row))
    )
    expected = OnlineBMA(**SMALL).update(frame, batch_size=500).posterior().to_dict()
    assert_same_posterior(pipeline.wait_for_rows(12_000), expected | {"rejected": 10_000})
    pipeline.wait_until(lambda: len(pipeline.read("rejected")) >= 10_000)
    assert [rejection["value"] for rejection in pipeline.read("rejected")] == bad


def test_every_codec_several_topics_added_partitions_and_a_registry(pipeline):
    frame = simulate("gaussian", 700)
    model, second = {"formula": "y ~ x0 + x1"}, f"{pipeline.name}.more"
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    admin.create_topics([NewTopic(second, 2)])[second].result()
    with mock_registry() as registry:
        kafka = {"topics": [pipeline.topic, second], "schema_registry": registry.url, "output_framing": "confluent"}
        pipeline.configure(model, kafka)
        sent = list(map(codec_for(pipeline.config.kafka).encode_record, frame.to_dict("records")))
        worker = pipeline.start_worker()
        for index, codec in enumerate(["none", "gzip", "snappy", "lz4", "zstd"]):
            topic, partition = (second, index % 2) if index else (pipeline.topic, 0)
            pipeline.produce(sent[100 * index :][:100], partition, topic=topic, settings={"compression.type": codec})
        pipeline.wait_for_rows(500)
        admin.create_partitions([NewPartitions(pipeline.topic, 3)])[pipeline.topic].result()
        pipeline.wait_until(lambda: len(admin.list_topics(pipeline.topic).topics[pipeline.topic].partitions) == 3)
        pipeline.produce(sent[500:], 2)
        final = pipeline.wait_for_rows(700)
    assert_same_posterior(final, OnlineBMA(**model).update(frame).posterior().to_dict() | {"windows": 0})
    assert worker.poll() is None


def test_metrics_health_logs_and_a_quiet_feed(pipeline):
    rows = simulate("binomial", 250).to_dict("records")
    pipeline.configure(SMALL, JSON, window={"rows": 100}, alerts={"quiet_seconds": 2})
    pipeline.produce([*rows, b"bad"])
    worker = pipeline.start_worker("--http-port", "0", "--log-format", "json")
    port = int(pipeline.wait_until(lambda: re.search(r"http://127.0.0.1:(\d+)", worker.log.read_text()))[1])

    def get(route):
        connection = HTTPConnection("127.0.0.1", port, timeout=30)
        connection.request("GET", route)
        response = connection.getresponse()
        return response.status, response.read().decode()

    def samples():
        families = text_string_to_metric_families(get("/metrics")[1])
        return {(sample.name, *sample.labels.values()): sample.value for each in families for sample in each.samples}

    def feed_alerts():
        return [alert["kind"] for alert in pipeline.read("alerts") if alert["kind"].startswith("feed")]

    pipeline.wait_for_rows(251)
    pipeline.wait_until(lambda: get("/ready")[0] == 200)
    assert [get(route)[0] for route in ("/health", "/other")] == [200, 404]
    pipeline.wait_until(lambda: samples()["streambma_checkpoint_age_seconds", "0", pipeline.topic] == 0)
    expected = {
        ("streambma_rows_total", pipeline.topic): 250,
        ("streambma_rejected_rows_total", pipeline.topic): 1,
        ("streambma_lag", "0", pipeline.topic): 0,
        ("streambma_window_seconds_count", "window"): 2,
    }
    assert expected.items() <= samples().items()
    pipeline.wait_until(lambda: feed_alerts()[-1:] == ["feed_quiet"])
    said = len(feed_alerts())
    worker.terminate()
    assert worker.wait(30) == 0
    entries = [json.loads(line) for line in worker.log.read_text().splitlines()]
    assert any(entry.get("topic") == pipeline.topic and entry["pipeline"] == pipeline.name for entry in entries)

    pipeline.produce(rows)
    pipeline.start_worker()
    pipeline.wait_until(lambda: len(feed_alerts()) > said)
    assert feed_alerts()[said] == "feed_resumed"


def test_a_changelog_that_would_expire_is_refused(pipeline):
    name = f"{pipeline.name}.posterior.changelog"
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    admin.create_topics([NewTopic(name, 1)])[name].result()
    with pytest.raises(BrokerError, match="set it to compact"):
        pipeline.configure(SMALL)


def test_compression_and_client_settings_reach_the_wire(pipeline):
    client = {"client": {"id": "site-7"}, "linger": {"ms": 20}, "fetch.max.bytes": 2 << 20}
    pipeline.configure(SMALL, JSON | {"compression": "gzip", "client": client})
    pipeline.produce(simulate("binomial", 100).to_dict("records"))
    pipeline.start_worker()
    pipeline.wait_for_rows(100)
    (member,) = asyncio.run(look_at(pipeline.config.kafka, pipeline.name)).members
    assert member.id.startswith("site-7-")

    async def first_batch(topic):
        client = AIOKafkaClient(bootstrap_servers=pipeline.address)
        await client.bootstrap()
        await client.add_topic(topic)
        leader = client.cluster.leader_for_partition(TopicPartition(topic, 0))
        answer = await client.send(leader, FetchRequest(0, 1, 1 << 20, 0, [(topic, [(0, 0, 1 << 20)])]))
        await client.close()
        return answer.topics[0][1][0][-1]

    for topic in (f"{pipeline.name}.posteriors", pipeline.config.changelog_topic(pipeline.topic)):
        # A batch's attributes end at its byte 22, with the codec in the last three bits: 1 is gzip.
        assert pipeline.wait_until(lambda topic=topic: asyncio.run(first_batch(topic)))[22] & 7 == 1
