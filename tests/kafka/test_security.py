"""TLS and SASL on a broker of this module's own, which the last test stops."""

import re
import shutil
from contextlib import closing

import pytest

from streambma import InputError
from streambma.errors import BrokerError
from streambma.kafka.sender import Sender
from support.broker import require_launcher, unavailable
from support.commands import refusal, streambma
from support.oracle import simulate
from support.pipeline import JSON, SMALL, Pipeline
from support.secure import LOGIN, PASSWORD, certificate, secure_broker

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
