"""Revised records through kills of a worker, and alerts through an outage, on a local Kafka; and what records cost.

Usage: python benchmarks/live_feeds.py [records] [outage] [speed]
"""

import sys
import tempfile
import time
import tracemalloc
from contextlib import closing, contextmanager
from pathlib import Path

import common  # noqa: F401

from support.broker import open_broker
from support.oracle import simulate
from support.pipeline import JSON, SMALL, Pipeline
from support.receiver import through_an_outage
from support.revising import errors, remeasured, revised, revised_crashes, through_kills, wire
from support.stages import Stages

LINEAR = {"formula": "y ~ x0 + x1 + x2 + x3 + g", "levels": {"g": ["a", "b", "c"]}}


@contextmanager
def pipeline_on(address):
    with tempfile.TemporaryDirectory() as folder, closing(Pipeline(address, Path(folder))) as pipeline:
        yield pipeline


def records():
    """With seeds that no test uses. Three partitions of crashes would fold nothing at the default `keep_rows`."""
    crashes, feed = revised_crashes(seed=7)
    cases = {
        "nig": (LINEAR, revised(simulate("gaussian", 20_000, seed=7), remeasured, seed=7)),
        "adaptive": (crashes | {"keep_rows": 4000}, feed),
    }
    with open_broker() as address:
        for name, (model, feed) in cases.items():
            for form in "plain", "json", "flattened", "avro":
                with pipeline_on(address) as pipeline:
                    gap, sds = errors(through_kills(pipeline, model, feed, form, kills=3), model, feed.final)
                print(f"{name}, {form}: {feed.counts}; largest gap {gap:.1e}, in a mean {sds:.2g} sd", flush=True)


def outage():
    with open_broker() as address, pipeline_on(address) as pipeline:
        pipeline.configure(SMALL, JSON)
        arrived, _ = through_an_outage(pipeline, seconds=60)
    print(f"{len(set(arrived))} of 30 alerts arrived in {len(arrived)} posts; in order: {arrived == sorted(arrived)}")


def speed():
    """Both stages in one process, on JSON, in CPU time."""
    feed = revised(simulate("gaussian", 100_000), remeasured)
    for name, form, tables in (
        ("without ids", "plain", {}),
        ("by id", "plain", {"records": {"id": "id"}}),
        ("Debezium", "json", {"records": {"id": "id"}}),
    ):
        kafka, messages = wire(feed, form, None)
        messages = [message for own in messages for message in own]
        stages = Stages(LINEAR, kafka, window={"rows": 5000}, **tables).feed(messages[:10_000])
        started = time.process_time()
        stages.feed(messages[10_000:], fetch=5000)
        print(f"{name}: {1e6 * (time.process_time() - started) / (len(messages) - 10_000):.0f} µs a message")
    tracemalloc.start()
    memory = stages.restart().states[0].partition.memory
    memory.find(set())
    print(f"{tracemalloc.get_traced_memory()[0] / sum(len(page.ids) for page in memory.pages):.0f} bytes a record")


if __name__ == "__main__":
    for study in sys.argv[1:] or ["records", "outage", "speed"]:
        {"records": records, "outage": outage, "speed": speed}[study]()
