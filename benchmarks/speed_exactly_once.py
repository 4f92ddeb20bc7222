"""What exactly-once costs: a worker's CPU time on a backlog, and the delay of an update on a live feed.

The cases run at the same time on the same input, so that whatever else the machine does falls on all.

Usage: python benchmarks/speed_exactly_once.py [ROWS]
"""

import json
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import common  # noqa: F401
import numpy as np
from confluent_kafka import Producer
from feeds import WINDOW, arrivals, draw, encode, pipeline

from support.broker import open_broker
from support.oracle import sloped

CASES = {
    "at-least-once": {},
    "exactly-once": {"guarantee": "exactly-once"},
    "exactly-once, checkpoint_interval = 0.1": {"guarantee": "exactly-once", "checkpoint_interval": 0.1},
}
LIVE_WINDOW, LIVE_WINDOWS = 10, 60


def cpu_seconds(worker):
    user, system = Path(f"/proc/{worker.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / 100


def started(stack, place, first_messages, rewrite=lambda running, kafka: None):
    """A pipeline for each case, whose worker has learned from these messages."""
    pipelines = []
    for kafka in CASES.values():
        topic = pipelines[0].topic if pipelines else None
        pipelines.append(running := stack.enter_context(pipeline(*place, "avro", topic, **kafka)))
        rewrite(running, kafka | {"format": "json"})
        running.start_worker()
    pipelines[0].produce(first_messages)
    for running in pipelines:
        running.wait_until(lambda own=running: own.read("posteriors"), timeout=600)
        running.wait_for_rows(len(first_messages))
    return pipelines


def backlog(stack, place, messages):
    pipelines, rest = started(stack, place, messages[: 2 * WINDOW]), messages[2 * WINDOW :]
    # In one transaction, so that the backlog is all there when the workers next look.
    settings = {"transactional.id": pipelines[0].name, "queue.buffering.max.messages": 0, "linger.ms": 50}
    producer = Producer({"bootstrap.servers": place[0], "transaction.timeout.ms": 600_000} | settings)
    producer.init_transactions()
    producer.begin_transaction()
    for message in rest:
        producer.produce(pipelines[0].topic, message)
    producer.flush()

    def measure(running):
        cpu, began = cpu_seconds(running.workers[0]), time.perf_counter()
        ended = list(arrivals(running, len(messages)))[-1][0]
        cpu = cpu_seconds(running.workers[0]) - cpu
        return f"{1e6 * cpu / len(rest):.1f} CPU µs a row, {len(rest) / (ended - began):,.0f} rows/s"

    producer.commit_transaction()
    with ThreadPoolExecutor(len(CASES)) as pool:
        return list(pool.map(measure, pipelines))


def delays(stack, place):
    """From sending a window's last row to reading its update. The model is small, and a window comes each second."""

    def small(running, kafka):
        running.write_config({"formula": "y ~ x"}, kafka, window={"rows": LIVE_WINDOW, "idle_seconds": 30})

    first, rows = 5 * LIVE_WINDOW, sloped(1, (5 + LIVE_WINDOWS) * LIVE_WINDOW)
    pipelines = started(stack, place, rows[:first], small)
    producer, sent, pauses = Producer({"bootstrap.servers": place[0]}), {}, np.random.default_rng(0)

    def measure(running):
        taken = [at - sent[update["n"]] for at, update in arrivals(running, len(rows)) if update["n"] > first]
        return "delay {:,.0f} ms at the median, and 90% within {:,.0f}".format(*1000 * np.percentile(taken, [50, 90]))

    with ThreadPoolExecutor(len(CASES)) as pool:
        results = pool.map(measure, pipelines)
        for start in range(first, len(rows), LIVE_WINDOW):
            time.sleep(pauses.uniform(0.5, 1.5))
            sent[start + LIVE_WINDOW] = time.perf_counter()
            for row in rows[start : start + LIVE_WINDOW]:
                producer.produce(pipelines[0].topic, json.dumps(row))
            producer.flush()
        return list(results)


if __name__ == "__main__":
    messages = encode("avro", *draw(int(sys.argv[1]) if sys.argv[1:] else 1_000_000))
    with open_broker() as address, tempfile.TemporaryDirectory() as folder:
        for study in (delays, partial(backlog, messages=messages)):
            with ExitStack() as stack:
                for label, result in zip(CASES, study(stack, (address, Path(folder))), strict=True):
                    print(f"{label}: {result}", flush=True)
