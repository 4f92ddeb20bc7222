"""TLS, SASL, ACLs and a service's policy, on a broker of this module's own, which the last tests stop."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import closing

import pytest
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ConfigResource,
    NewPartitions,
    ResourcePatternType,
    ResourceType,
)

from streambma import InputError
from streambma.errors import BrokerError
from streambma.kafka.admin.sender import Sender
from streambma.kafka.topics import Topics
from support.broker import ROOT, require_launcher, unavailable
from support.commands import refusal, streambma
from support.oracle import simulate
from support.pipeline import JSON, SMALL, Pipeline
from support.secure import LOGIN, PASSWORD, certificate, secure_broker, token_service
from support.serving import served

pytestmark = pytest.mark.kafka


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    require_launcher()
    if not shutil.which("openssl"):
        unavailable("openssl is needed to make certificates")
    with secure_broker(tmp_path_factory.mktemp("secure")) as found:
        yield found


@pytest.fixture
def pipeline(secured, tmp_path, monkeypatch):
    if secured[0].pid is None:
        secured[0].start()
    for name, value in LOGIN.items():
        monkeypatch.setenv(name, value)
    with closing(Pipeline(secured[0].address, tmp_path)) as running:
        yield running


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", None])
def test_a_run_over_tls_works_and_logs_no_secret(secured, pipeline, tmp_path, mechanism):
    pipeline.configure(SMALL, secured[1] | {"sasl_mechanism": mechanism} if mechanism else secured[2])
    worker = pipeline.start_worker("--verbose")
    simulate("binomial", 600).to_csv(tmp_path / "rows.csv", index=False)
    streambma("send", pipeline.path, tmp_path / "rows.csv")
    assert pipeline.wait_for_rows(600)["n"] == 600
    worker.terminate()
    assert worker.wait(30) == 0
    assert PASSWORD not in worker.log.read_text()


def test_a_wrong_password_or_certificate_gives_one_clear_error(secured, pipeline, tmp_path, monkeypatch):
    sasl = secured[1] | {"sasl_mechanism": "SCRAM-SHA-512"}
    with pytest.raises(BrokerError, match=r"TLS with Kafka failed.*ca_file"):
        pipeline.configure(SMALL, sasl | {"ca_file": str(certificate(tmp_path, "stranger")[0])})
    pipeline.configure(SMALL, sasl)
    monkeypatch.setenv("STREAMBMA_KAFKA_PASSWORD", "mistyped")
    line = refusal("run", pipeline.path, code=1)
    assert "refused the login" in line
    assert "mistyped" not in line
    monkeypatch.delenv("STREAMBMA_KAFKA_PASSWORD")
    with pytest.raises(InputError, match="needs STREAMBMA_KAFKA_PASSWORD"):
        pipeline.configure(SMALL, sasl)


def test_oauthbearer_outlives_its_tokens_and_logs_none(secured, pipeline):
    rows = simulate("binomial", 200).to_dict("records")
    with token_service(life=6) as service:
        pipeline.configure(SMALL, JSON | secured[1] | service.settings | {"oauth_extensions": {"cluster": "lkc-1"}})
        worker = pipeline.start_worker("--verbose")
        pipeline.produce(rows[:100])
        pipeline.wait_for_rows(100)
        # The test's process and the worker each renew at half of a token's life or later.
        issued = len(service.tokens)
        pipeline.wait_until(lambda: len(service.tokens) >= issued + 6)
        pipeline.produce(rows[100:])
        assert pipeline.wait_for_rows(200)["n"] == 200
    assert worker.poll() is None
    assert not any(secret in worker.log.read_text() for secret in (PASSWORD, *service.tokens))


DROPS_A_CLIENT = """
import gc, json, sys, time
from confluent_kafka import Producer
from streambma.kafka.clients import connect
from streambma.config.pipeline import KafkaSpec

client = connect(Producer, KafkaSpec.checked(json.loads(sys.argv[1])), {})
gc.collect()
gc.set_threshold(50)
cycle = [client]
cycle.append(cycle)
del client, cycle
time.sleep(5)
"""


def test_collecting_a_dropped_client_while_a_token_is_renewed_does_not_abort(secured, pipeline):
    with token_service(life=2) as service:
        kafka = json.dumps({"brokers": secured[0].address, "topics": ["rows"]} | secured[1] | service.settings)
        assert subprocess.run([sys.executable, "-c", DROPS_A_CLIENT, kafka], timeout=60).returncode == 0
        assert len(service.tokens) > 1


def test_a_wrong_client_secret_or_scope_gives_one_clear_error(secured, pipeline, monkeypatch):
    with token_service() as service:
        with pytest.raises(BrokerError, match=r"refused the login.*oauth_scope"):
            pipeline.configure(SMALL, secured[1] | service.settings | {"oauth_scope": "other"})
        monkeypatch.setenv("STREAMBMA_KAFKA_PASSWORD", "mistyped")
        with pytest.raises(BrokerError, match=r"^(?!.*mistyped).*gives no token \(invalid_client\)"):
            pipeline.configure(SMALL, secured[1] | service.settings)
    with pytest.raises(BrokerError, match="cannot get a token"):
        pipeline.configure(SMALL, secured[1] | service.settings | {"oauth_token_url": "http://127.0.0.1:1/token"})


def manuals_acls(names):
    """The bindings that docs/how-to/security.md lists, each for a user named after its command."""
    rows = re.findall(
        r"^\| (`.*`) \| (topic|group|transactional id) \| `(.*)` \| (.*) \|$",
        (ROOT / "docs/how-to/security.md").read_text(),
        re.M,
    )
    for commands, kind, pattern, operations in rows:
        name = re.sub(r"<(\w+)>", lambda found: names[found[1]], pattern)
        match = ResourcePatternType.PREFIXED if name.endswith("*") else ResourcePatternType.LITERAL
        for command in re.findall(r"\w+", commands):
            for operation in operations.split(", "):
                allowed = AclOperation[re.sub(r"\B([A-Z])", r"_\1", operation).upper()], AclPermissionType.ALLOW
                resource = ResourceType[kind.upper().replace(" ", "_")]
                yield AclBinding(resource, name.rstrip("*"), match, f"User:{command}", "*", *allowed)


def test_the_manuals_acls_are_enough_for_each_command(secured, pipeline, tmp_path):
    def by(user):
        return {"env": os.environ | {"STREAMBMA_KAFKA_USERNAME": user}}

    admin, name = AdminClient({"bootstrap.servers": pipeline.address}), pipeline.name
    pipeline.topic, again = f"input-{name}", f"again-{name}"
    for made in admin.create_acls(list(manuals_acls({"name": name, "input": pipeline.topic, "new": again}))).values():
        made.result()
    simulate("binomial", 600).to_csv(tmp_path / "rows.csv", index=False)
    with token_service() as service:
        pipeline.write_config(SMALL, secured[1] | service.settings | {"guarantee": "exactly-once"})
        assert "uthoriz" in refusal("run", pipeline.path, code=1, **by("stranger"))
        worker = pipeline.start_worker(**by("run"))
        pipeline.wait_until(lambda: "reading" in worker.log.read_text())
        admin.create_partitions([NewPartitions(pipeline.topic, 2)])[pipeline.topic].result()
        pipeline.wait_until(lambda: "partition 1" in worker.log.read_text())
        streambma("send", pipeline.path, tmp_path / "rows.csv", **by("send"))
        pipeline.wait_for_rows(600)
        with closing(Consumer({"bootstrap.servers": pipeline.address, "group.id": "test"})) as consumer:
            pipeline.wait_until(lambda: consumer.get_watermark_offsets(TopicPartition(f"{name}.summaries", 0))[0])
        status = streambma("status", pipeline.path, "--json", **by("status"))
        assert (json.loads(status.stdout)["last_update"]["n"], status.stderr) == (600, "")
        assert "n=600" in streambma("tail", pipeline.path, "--no-follow", **by("tail")).stdout
        exported = streambma("export", pipeline.path, "-o", tmp_path / "state", **by("export"))
        assert exported.stderr.startswith("wrote the state after 600 rows")
        assert "600 rows used" in streambma("replay", pipeline.path, "--as", again, **by("replay")).stdout
        with served(pipeline.path, **by("serve")) as server:
            pipeline.wait_until(lambda: server.request("GET", "/ready")[0] == 200)
            assert server.predict([{"x0": 0, "x1": 0, "g": "a"}])[0]["mean"]
            assert "WARNING" not in server.log.read_text()
        pipeline.produce([b"damaged"])
        (rejection,) = pipeline.wait_until(lambda: pipeline.read("rejected"))
        (repairs := tmp_path / "repairs.csv").write_text(f"rejection,x0,x1,g,y\n{rejection['id']},0.5,0,a,1\n")
        assert "sent 1 again" in streambma("redrive", pipeline.path, "--repairs", repairs, **by("redrive")).stderr
        worker.terminate()
        assert worker.wait(30) == 0
        # The second deploy deletes the topics of the first model.
        for flags in (["--state", tmp_path / "state"], ["--undo"]):
            assert "WARNING" not in streambma("deploy", pipeline.path, *flags, "--yes", **by("deploy")).stderr
        assert f"group {name}" in streambma("delete", pipeline.path, "--yes", **by("delete")).stdout
    assert [line for line in worker.log.read_text().splitlines() if " INFO " not in line] == []


def test_a_setting_that_the_service_refuses_is_left_out_with_a_warning(pipeline, caplog):
    pipeline.name = f"managed-{pipeline.name}"
    pipeline.configure(SMALL)
    changelog = ConfigResource("topic", f"{pipeline.name}.posterior.changelog")
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    settings = admin.describe_configs([changelog])[changelog].result()
    names = "cleanup.policy", "segment.bytes", "min.cleanable.dirty.ratio"
    assert [settings[name].value for name in names] == ["compact", "52428800", "0.5"]
    assert f"{changelog.name} was created without min.cleanable.dirty.ratio" in caplog.text
    # This refusal names no setting.
    assert f"{pipeline.name}.summaries was created without retention.ms, segment.bytes" in caplog.text
    with pytest.raises(BrokerError, match=r"cannot create .*check kafka\.replicas"):
        Topics(pipeline.config.changed(name="three", kafka=pipeline.config.kafka.changed(replicas=3))).ensure_all()


def test_a_worker_that_starts_before_its_broker_waits_for_it(secured, pipeline):
    pipeline.configure(SMALL, JSON | {"broker_timeout": 300})
    pipeline.produce(simulate("binomial", 100).to_dict("records"))
    secured[0].kill()
    worker = pipeline.start_worker()
    # The first connection shows that the worker is up, and has found no broker.
    with socket.create_server(("127.0.0.1", secured[0].port)) as stand_in:
        stand_in.settimeout(120)
        stand_in.accept()[0].close()
    secured[0].start()
    assert (pipeline.wait_for_rows(100)["n"], worker.poll()) == (100, None)


def test_a_stopped_broker_gives_one_clear_error(secured, pipeline):
    pipeline.configure(SMALL, JSON | secured[1] | {"sasl_mechanism": "PLAIN", "broker_timeout": 8})
    worker, sender = pipeline.start_worker(), Sender(pipeline.config)
    pipeline.produce(simulate("binomial", 100).to_dict("records"))
    pipeline.wait_for_rows(100)
    secured[0].kill()
    sender.send(b"{}")
    with pytest.raises(BrokerError, match="no answer from Kafka"):
        for _ in range(100):
            pipeline.read("posteriors", timeout=1)
    with pytest.raises(BrokerError, match="no answer from Kafka"):
        sender.flush()
    assert worker.wait(60) == 1
    said = "\n".join(line for line in worker.log.read_text().splitlines() if " INFO " not in line)
    assert re.fullmatch("error: .*Kafka at 127.0.0.1.*", said)
