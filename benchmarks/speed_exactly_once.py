"""What exactly-once costs: a worker's CPU time on a backlog, and the delay of an update on a live feed.

Usage: python benchmarks/speed_exactly_once.py [ROWS]
"""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import common  # noqa: F401
import numpy as np
from confluent_kafka import Producer
from feeds import MODEL, WINDOW, arrivals, draw, encode, pipeline

from support.broker import open_broker

CASES = {
    "at-least-once": {},
    "exactly-once": {"guarantee": "exactly-once"},
    "exactly-once, checkpoint_interval = 0.1": {"guarantee": "exactly-once", "checkpoint_interval": 0.1},
}
LIVE_WINDOW, LIVE_WINDOWS = 100, 40


def cpu_seconds(worker):
    user, system = Path(f"/proc/{worker.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / 100


def backlog(running, messages):
    """CPU microseconds a row, and rows a second, once the worker has started and has learned from two windows."""
    worker = running.start_worker()
    running.produce(messages[: 2 * WINDOW])
    running.wait_for_rows(2 * WINDOW)
    running.wait_until_stored()
    # The backlog is all there when the worker next looks.
    producer = Producer({"bootstrap.servers": running.address, "transactional.id": running.name, "linger.ms": 50})
    producer.init_transactions()
    producer.begin_transaction()
    for at, message in enumerate(messages[2 * WINDOW :]):
        producer.produce(running.topic, message)
        if at % 50_000 == 0:
            producer.flush()
    producer.flush()
    cpu, started, rows = cpu_seconds(worker), time.perf_counter(), len(messages) - 2 * WINDOW
    producer.commit_transaction()
    ended = list(arrivals(running, len(messages)))[-1][0]
    return 1e6 * (cpu_seconds(worker) - cpu) / rows, rows / (ended - started)


def delays(running, messages):
    """From sending a window's last row to reading its update, in milliseconds. About two windows come a second."""
    running.write_config(
        MODEL,
        running.config.kafka.model_dump(mode="json", exclude_defaults=True),
        window={"rows": LIVE_WINDOW, "idle_seconds": 30},
    )
    running.start_worker()
    running.produce(messages[: 5 * LIVE_WINDOW])
    running.wait_for_rows(5 * LIVE_WINDOW)
    producer, sent, pauses = Producer({"bootstrap.servers": running.address}), {}, np.random.default_rng(0)
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(lambda: list(arrivals(running, (5 + LIVE_WINDOWS) * LIVE_WINDOW)))
        for end in range(6 * LIVE_WINDOW, (6 + LIVE_WINDOWS) * LIVE_WINDOW, LIVE_WINDOW):
            time.sleep(pauses.uniform(0.3, 0.7))
            for message in messages[end - LIVE_WINDOW : end]:
                producer.produce(running.topic, message)
            sent[end] = time.perf_counter()
            producer.flush()
        return [1000 * (at - sent[update["n"]]) for at, update in reading.result() if update["n"] in sent]


if __name__ == "__main__":
    messages = encode("avro", *draw(int(sys.argv[1]) if sys.argv[1:] else 1_000_000))
    with open_broker() as address, tempfile.TemporaryDirectory() as folder:
        for label, kafka in CASES.items():
            with pipeline(address, Path(folder), "avro", **kafka) as running:
                cpu, rate = backlog(running, messages)
            with pipeline(address, Path(folder), "avro", **kafka) as running:
                median, slow = np.percentile(delays(running, messages), [50, 90])
            print(
                f"{label}: {cpu:.1f} CPU µs a row, {rate:,.0f} rows/s; delay {median:,.0f} ms, 90% within {slow:,.0f}",
                flush=True,
            )
