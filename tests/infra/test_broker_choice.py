"""Which broker the `broker` fixture takes."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from confluent_kafka.admin import AdminClient

from support import broker as sources


@pytest.fixture
def machine(monkeypatch):
    def equip(*, named="", java=False, docker=False, ci=""):
        monkeypatch.setenv("STREAMBMA_TEST_BROKERS", named)
        monkeypatch.setenv("CI", ci)
        monkeypatch.setattr(sources.launch, "missing_tools", lambda: None if java else "install Maven")
        monkeypatch.setattr(sources, "LocalKafka", lambda: nullcontext(SimpleNamespace(address="launcher")))
        monkeypatch.setattr(sources, "docker_answers", lambda: docker)
        monkeypatch.setattr(sources, "container_broker", lambda: nullcontext("container"))

    return equip


@pytest.mark.parametrize(
    ("available", "expected"),
    [
        ({"named": "named", "java": True, "docker": True}, "named"),
        ({"named": "named"}, "named"),
        ({"java": True, "docker": True}, "launcher"),
        ({"docker": True}, "container"),
    ],
)
def test_takes_the_first_source_available(machine, available, expected):
    machine(**available)
    with sources.open_broker() as address:
        assert address == expected


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip.Exception), ("true", pytest.fail.Exception)])
def test_no_source_skips_but_fails_in_ci(machine, ci, outcome):
    machine(ci=ci)
    # Catch both: a wrong skip that escaped would skip this test instead of failing it.
    either = (pytest.skip.Exception, pytest.fail.Exception)
    with (
        pytest.raises(either, match=r"STREAMBMA_TEST_BROKERS.*Docker.*Maven") as raised,
        sources.open_broker(),
    ):
        pass
    assert raised.type is outcome


def test_an_absent_docker_engine_is_not_an_error(monkeypatch, tmp_path):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none")
    assert not sources.docker_answers()


@pytest.mark.kafka
def test_the_fixture_gives_a_live_broker(broker):
    assert AdminClient({"bootstrap.servers": broker}).list_topics(timeout=60).brokers
