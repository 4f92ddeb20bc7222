"""The launcher's three nodes, and the replicas that a pipeline's topics get on them."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import closing

import pytest
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic

from streambma.kafka.admin.status import standing
from streambma.kafka.topics import Topics
from support.broker import LAUNCHER, require_launcher
from support.pipeline import SMALL, Pipeline

pytestmark = pytest.mark.kafka


@pytest.fixture(scope="module")
def cluster():
    """The bootstrap addresses, and each node's process id."""
    require_launcher()
    command = [sys.executable, LAUNCHER, "--nodes", "3", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as script:
        try:
            lines = []
            while sum("is process" in line for line in lines) < 3:
                lines.append(script.stdout.readline())
                assert lines[-1], lines
            address = next(line.strip() for line in lines if line.count(",127.0.0.1:") == 2)
            yield address, list(map(int, re.findall(r"is process (\d+)", "".join(lines))))
        finally:
            script.terminate()
    assert script.returncode == 0


@pytest.fixture
def pipeline(cluster, tmp_path):
    with closing(Pipeline(cluster[0], tmp_path)) as running:
        yield running


def eventually(condition):
    deadline = time.monotonic() + 120
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.2)
    return met


def replicas(pipeline):
    """Those of its input and of each of its own topics, once the broker that is asked lists them all."""

    def listed():
        found = [own.replicas for name, own in Topics(pipeline.config).replication().items() if pipeline.name in name]
        return len(found) == len(Topics(pipeline.config).own) + 1 and set(found)

    return eventually(listed)


def test_topics_get_three_replicas_and_two_in_sync_where_the_default_is_one(pipeline):
    pipeline.configure(SMALL)
    assert replicas(pipeline) == {3}
    admin, own = AdminClient({"bootstrap.servers": pipeline.address}), Topics(pipeline.config).own
    for settings in admin.describe_configs([ConfigResource("topic", topic) for topic in own]).values():
        assert settings.result()["min.insync.replicas"].value == "2"
    assert Topics(pipeline.config).replica_warnings() == []


def test_the_config_may_ask_for_fewer(pipeline):
    pipeline.configure(SMALL, {"replicas": 2})
    assert (replicas(pipeline), Topics(pipeline.config).replica_warnings()) == ({2}, [])


def test_a_worker_warns_about_existing_topics_with_fewer(pipeline):
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    thin = [NewTopic(f"{pipeline.name}.alerts", 1, 1), NewTopic(f"{pipeline.name}.summaries", 1, 3)]
    for made in admin.create_topics(thin).values():
        made.result()
    pipeline.configure(SMALL)
    log = pipeline.start_worker().log
    pipeline.wait_until(lambda: "reading" in log.read_text())
    assert f"WARNING {pipeline.name}.alerts has 1 of 3 replicas" in log.read_text()
    assert f"WARNING {pipeline.name}.summaries confirms a write that one replica has" in log.read_text()


def test_a_node_that_is_down_still_gets_its_replicas(cluster, pipeline):
    os.kill(cluster[1][0], signal.SIGTERM)
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    assert eventually(lambda: len(admin.list_topics(timeout=60).brokers) == 2)
    pipeline.configure(SMALL)
    assert replicas(pipeline) == {3}
    assert f"{pipeline.name}.summaries has 2 of its 3 replicas in sync" in standing(pipeline.config, None).warnings
