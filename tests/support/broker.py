"""The `broker` fixture: a real Apache Kafka for the test session, from wherever one can be had."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from typing import NoReturn
from xml.etree import ElementTree

import pytest

ROOT = Path(__file__).resolve().parents[2]
LAUNCHER = ROOT / "infra" / "kafka" / "launch.py"

# The launcher's package is not installed: it lies beside the script.
sys.path.append(str(LAUNCHER.parent))
launch = import_module("local_kafka")

LocalKafka = launch.LocalKafka
IMAGE = f"apache/kafka:{ElementTree.parse(launch.POM).findtext('.//{*}kafka.version')}"


@pytest.fixture(scope="session")
def broker() -> Iterator[str]:
    """The bootstrap address of a broker that all tests share: give topics and groups unique names."""
    with open_broker() as address:
        yield address


@contextmanager
def open_broker() -> Iterator[str]:
    """Use the broker named in the environment, else the launcher, else a container."""
    if named := os.environ.get("STREAMBMA_TEST_BROKERS"):
        yield named
    elif (problem := launch.missing_tools()) is None:
        with LocalKafka() as kafka:
            yield kafka.address
    elif docker_answers():
        with container_broker() as address:
            yield address
    else:
        unavailable(f"no Kafka broker: set STREAMBMA_TEST_BROKERS, start a Docker engine, or {problem}")


def unavailable(reason: str) -> NoReturn:
    """Skip the test, except in CI, where a skip would pass for success."""
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require_launcher() -> None:
    """Call this before using `LocalKafka` directly, as a test that kills its own broker must."""
    if problem := launch.missing_tools():
        unavailable(f"cannot launch Kafka: {problem}")


def docker_answers() -> bool:
    """Tell whether an engine runs; the `docker` command is often installed without one."""
    import docker

    try:
        with closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


@contextmanager
def container_broker() -> Iterator[str]:
    """Run Apache's image with the launcher's settings, published on loopback only."""
    from testcontainers.core.config import testcontainers_config
    from testcontainers.core.container import DockerContainer

    port = launch.free_port()
    address = f"{launch.HOST}:{port}"
    settings = {
        **launch.SINGLE_NODE,
        "listeners": "PLAINTEXT://:9092,INTERNAL://localhost:9094,CONTROLLER://localhost:9093",
        "advertised.listeners": f"PLAINTEXT://{address},INTERNAL://localhost:9094",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT",
        # The broker also connects to itself, and the published port does not exist inside the container.
        "inter.broker.listener.name": "INTERNAL",
        "controller.quorum.voters": "1@localhost:9093",
    }
    environment = {f"KAFKA_{key.upper().replace('.', '_')}": value for key, value in settings.items()}
    # Ryuk, the clean-up container, would publish its port on every interface.
    testcontainers_config.ryuk_disabled = True
    container = DockerContainer(IMAGE, env=environment)
    # with_bind_ports takes no host address, but this mapping goes to Docker unchanged.
    container.ports["9092/tcp"] = (launch.HOST, port)
    with container:
        deadline = time.monotonic() + launch.START_TIMEOUT
        while not launch.answers(port):
            if time.monotonic() > deadline:
                pytest.fail(f"{IMAGE} did not answer on {address}: {container.get_logs()}")
            time.sleep(0.2)
        yield address
