"""Groups that leave a worker alive and idle."""

import sys

import pytest

from support.commands import refusal
from support.oracle import simulate
from support.pipeline import JSON, SMALL

pytestmark = pytest.mark.kafka

# As when the broker is down while a worker subscribes, and is back before the worker looks for its group.
UNINFORMED_LEADER = """
import runpy, sys
from aiokafka.client import AIOKafkaClient
from faust.assignor import PartitionAssignor

update, assign = AIOKafkaClient._metadata_update, PartitionAssignor.assign

async def fail(*_):
    return False

def assign_and_relent(self, cluster, members):
    AIOKafkaClient._metadata_update = update
    print("assigning", len(cluster.topics()), "topics", file=sys.stderr, flush=True)
    return assign(self, cluster, members)

AIOKafkaClient._metadata_update, PartitionAssignor.assign = fail, assign_and_relent
runpy.run_module("streambma", run_name="__main__")
"""


def test_a_group_that_was_assigned_nothing_is_assigned_again(pipeline):
    pipeline.configure(SMALL, JSON)
    pipeline.produce(simulate("binomial", 200).to_dict("records"))
    worker = pipeline.start_worker(command=[sys.executable, "-c", UNINFORMED_LEADER])
    assert pipeline.wait_for_rows(200)["n"] == 200
    assert "assigning 0 topics" in worker.log.read_text()


# Nothing in the metadata changes afterwards, so aiokafka has no reason to assign again.
FORGETFUL_LEADER = """
import runpy
from faust.assignor.cluster_assignment import ClusterAssignment

topics = ClusterAssignment.topics

def without_the_input(self):
    ClusterAssignment.topics = topics
    return {topic for topic in topics(self) if "observations" not in topic}

ClusterAssignment.topics = without_the_input
runpy.run_module("streambma", run_name="__main__")
"""


def test_the_watchdog_notices_a_partition_that_no_worker_holds(pipeline):
    pipeline.configure(SMALL, JSON)
    pipeline.produce(simulate("binomial", 200).to_dict("records"))
    worker = pipeline.start_worker(command=[sys.executable, "-c", FORGETFUL_LEADER])
    assert pipeline.wait_for_rows(200)["n"] == 200
    assert f"no worker holds {pipeline.topic}, partition 0" in worker.log.read_text()


# As when recovery has read from a deposed leader. The first argument is how many times that happens.
OUT_OF_DATE = """
import asyncio, runpy, sys
from streambma.kafka import checkpoints
from streambma.kafka.runtime.internals.app import Consumer

load, times = checkpoints.load, [None] * int(sys.argv.pop(1))
checkpoints.load = lambda *arguments: times.pop() if times else load(*arguments)
# The first request to join again is lost, as one is that comes in the midst of a join.
rejoin, lost = Consumer.rejoin, [asyncio.sleep]
Consumer.rejoin = lambda self: lost.pop()(0) if lost else rejoin(self)
runpy.run_module("streambma", run_name="__main__")
"""


def test_a_state_that_seems_missing_is_read_again_before_that_is_believed(pipeline):
    rows = simulate("binomial", 200).to_dict("records")
    pipeline.configure(SMALL, JSON)
    pipeline.produce(rows[:100])
    worker = pipeline.start_worker()
    pipeline.wait_for_rows(100)
    worker.terminate()
    assert worker.wait(60) == 0
    worker = pipeline.start_worker(command=[sys.executable, "-c", OUT_OF_DATE, "99"])
    assert worker.wait(120) == 1
    assert "is missing, though the group" in worker.log.read_text()
    pipeline.delete_records(100)
    pipeline.produce(rows[100:])
    worker = pipeline.start_worker(command=[sys.executable, "-c", OUT_OF_DATE, "1"])
    assert pipeline.wait_for_rows(200)["n"] == 200
    assert "loading it again" in worker.log.read_text()


def test_a_session_timeout_that_the_broker_refuses_is_named(pipeline):
    pipeline.configure(SMALL, {"session_timeout": 3})
    assert "refuses kafka.session_timeout = 3" in refusal("run", pipeline.path)
