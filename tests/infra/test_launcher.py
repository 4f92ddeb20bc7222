"""The launcher, as a class and as a script."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic

from support.broker import LAUNCHER, LocalKafka, launch, require_launcher, unavailable


@pytest.fixture(scope="module")
def kafka():
    require_launcher()
    with LocalKafka(properties={"num.io.threads": 3}) as running:
        yield running


def send(address, topic, value):
    errors = []
    producer = Producer({"bootstrap.servers": address})
    producer.produce(topic, value, key=b"key", partition=0, on_delivery=lambda error, _: errors.append(error))
    producer.flush(60)
    assert errors == [None]


def read(address, topic):
    consumer = Consumer({"bootstrap.servers": address, "group.id": topic, "enable.partition.eof": True})
    consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
    values = []
    while (message := consumer.poll(60)) is not None and not message.error():
        values.append(message.value())
    consumer.close()
    assert message is not None
    assert message.error().code() == KafkaError._PARTITION_EOF
    return values


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return met


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run_script(*arguments, **options):
    command = [sys.executable, LAUNCHER, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, **options)


@contextmanager
def owner_of_broker(*arguments):
    """Start a Python process that prints its broker's address, and yield it with the port."""
    require_launcher()
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as owner:
        try:
            host, _, port = owner.stdout.readline().partition(":")
            assert host == "127.0.0.1"
            assert launch.answers(int(port))
            yield owner, int(port)
        finally:
            owner.kill()


@pytest.mark.kafka
def test_round_trips_a_message(kafka):
    send(kafka.address, "round-trip", b"hello")
    assert read(kafka.address, "round-trip") == [b"hello"]


@pytest.mark.kafka
def test_listens_on_loopback_only(kafka):
    process = Path(f"/proc/{kafka.pid}")
    if not process.exists():
        unavailable("listing a process's sockets needs Linux's /proc")
    sockets = {os.path.realpath(descriptor).rpartition("/")[2] for descriptor in process.glob("fd/*")}
    rows = [line.split() for table in process.glob("net/tcp*") for line in table.read_text().splitlines()[1:]]
    listen_state = "0A"
    bound = [row[1] for row in rows if row[3] == listen_state and f"socket:[{row[9]}]" in sockets]
    loopback = f"{int.from_bytes(socket.inet_aton('127.0.0.1'), sys.byteorder):08X}"
    assert [address.partition(":")[0] for address in bound] == [loopback, loopback]  # broker and controller


@pytest.mark.kafka
def test_takes_extra_properties_and_keeps_the_default_message_limit(kafka):
    admin = AdminClient({"bootstrap.servers": kafka.address})
    (described,) = admin.describe_configs([ConfigResource("broker", "1")]).values()
    settings = described.result(60)
    assert settings["num.io.threads"].value == "3"
    assert settings["message.max.bytes"].is_default


@pytest.mark.kafka
def test_compacts_logs(kafka):
    admin = AdminClient({"bootstrap.servers": kafka.address})
    config = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0.01"}
    admin.create_topics([NewTopic("compacted", 1, config=config)])["compacted"].result(60)
    send(kafka.address, "compacted", b"old")

    def old_value_is_gone():
        send(kafka.address, "compacted", b"new")  # Only a write closes a segment for the cleaner.
        return set(read(kafka.address, "compacted")) == {b"new"}

    assert eventually(old_value_is_gone)


@pytest.mark.kafka
def test_classpath_runs_kafkas_own_tools(kafka):
    send(kafka.address, "listed", b"")
    tool = ["org.apache.kafka.tools.TopicCommand", "--bootstrap-server", kafka.address, "--list"]
    assert "listed" in subprocess.check_output(["java", "-cp", kafka.classpath, *tool], text=True).split()


@pytest.mark.kafka
@pytest.mark.parametrize("end", ["stop", "kill"])
def test_restarts_with_its_data(kafka, end):
    address = kafka.address
    send(address, end, b"before")
    getattr(kafka, end)()
    assert not listening(kafka.port)
    kafka.start()
    send(address, end, b"after")
    assert read(address, end) == [b"before", b"after"]


@pytest.mark.kafka
def test_a_bad_property_is_named():
    require_launcher()
    kafka = LocalKafka(properties={"num.io.threads": "many"})
    with pytest.raises(launch.LaunchError, match=r"num\.io\.threads"), kafka:
        pass
    assert not kafka.data.exists()


@pytest.mark.kafka
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_script_stops_cleanly(tmp_path, number):
    data = tmp_path / "spaces, and commas"
    with owner_of_broker(LAUNCHER, "--port", "0", "--data", data) as (script, port):
        script.send_signal(number)
        assert script.wait(60) == 0
    assert not listening(port)
    assert (data / "topics" / ".kafka_cleanshutdown").exists()


@pytest.mark.kafka
@pytest.mark.parametrize("ending", ["exit", "SIGTERM"])
def test_broker_dies_with_an_owner_that_never_stops_it(tmp_path, ending):
    program = (
        "import pathlib, sys\n"
        "sys.path.append(sys.argv[1])\n"
        "from local_kafka import LocalKafka\n"
        "kafka = LocalKafka(data=pathlib.Path(sys.argv[2]))\n"
        "kafka.start()\n"
        "print(kafka.address, flush=True)\n"
        "sys.stdin.read()\n"
    )
    with owner_of_broker("-c", program, LAUNCHER.parent, tmp_path) as (owner, port):
        if ending == "exit":
            owner.stdin.close()
        else:
            owner.terminate()
        assert owner.wait(60) == (0 if ending == "exit" else -signal.SIGTERM)
    assert eventually(lambda: not listening(port))


def test_a_port_in_use_gives_one_message():
    require_launcher()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = run_script("--port", str(port))
    assert (result.returncode, result.stdout) == (2, "")
    (message,) = result.stderr.splitlines()
    assert f"127.0.0.1:{port} (Address already in use)" in message


@pytest.mark.parametrize(
    ("tools", "advice"),
    [
        ({}, "Java 17 or newer and Maven"),
        ({"java": 'openjdk version "21" 2023-09-19'}, "Maven"),
        ({"java": 'openjdk version "11.0.2"', "mvn": ""}, "Java 17 or newer"),
        ({"java": 'java version "1.8.0_402"', "mvn": ""}, "Java 17 or newer"),
    ],
)
def test_missing_tools_give_one_message(tmp_path, tools, advice):
    for name, banner in tools.items():
        (tmp_path / name).write_text(f"#!/bin/sh\necho '{banner}' >&2\n")
        (tmp_path / name).chmod(0o755)
    result = run_script("--port", "0", env={**os.environ, "PATH": str(tmp_path)})
    assert result.returncode == 2
    assert result.stderr == f"error: cannot run Kafka: install {advice} (not found on PATH)\n"


def test_an_open_port_is_not_taken_for_a_broker():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert not launch.answers(silent.getsockname()[1])
