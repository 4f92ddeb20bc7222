"""A worker on Apache Kafka: its rate beside two bare consumers, its latency, and its start-up and recovery."""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import common
import numpy as np
from confluent_kafka import Producer
from feeds import MODEL, WINDOW, arrivals, draw, encode, peer_rates, pipeline, steady_rate
from studies import as_table

from streambma import OnlineBMA
from support.broker import LocalKafka
from support.pipeline import assert_same_posterior

ROWS, FAUST_ROWS, REPEATS, LATENCY_WINDOWS = 1_000_000, 50_000, 3, 100


def worker_rate(place, form, topic, expected):
    with pipeline(*place, form, topic) as running:
        running.start_worker()
        seen = list(arrivals(running, ROWS))
    assert_same_posterior(seen[-1][1], expected)
    return steady_rate(seen)


def throughput(place, data, messages):
    expected, topics = OnlineBMA(**MODEL).update(as_table(*data), batch_size=WINDOW).posterior().to_dict(), {}
    for form in messages:
        with pipeline(*place, form) as running:
            running.produce(messages[form], settings={"queue.buffering.max.messages": 0})
            topics[form] = running.topic
    runs = [
        [
            *(worker_rate(place, form, topics[form], expected) for form in ("avro", "arrow")),
            peer_rates("faust", place[0], topics["avro"], place[1] / "row.avsc", FAUST_ROWS)[0],
            peer_rates("confluent", place[0], topics["avro"], place[1] / "row.avsc", ROWS // 2)[0],
        ]
        for _ in range(REPEATS)
    ]
    avro, arrow, faust, bare = np.median(runs, axis=0)
    common.verdict("Avro rows beside Faust", f"{avro:,.0f} and {faust:,.0f} rows/s", avro / faust, 8, 20)
    common.verdict("Avro rows beside confluent-kafka", f"{avro:,.0f} and {bare:,.0f} rows/s", avro / bare, 1, 2)
    common.verdict("Arrow batches beside Faust", f"{arrow:,.0f} and {faust:,.0f} rows/s", arrow / faust, 30, 100)
    return avro, topics["avro"]


def latency(place, messages, rate):
    with pipeline(*place, "avro") as running, ThreadPoolExecutor(1) as pool:
        running.start_worker()
        running.produce(messages[:WINDOW])
        running.wait_for_rows(WINDOW)
        rows = LATENCY_WINDOWS * WINDOW
        reading = pool.submit(lambda: list(arrivals(running, rows)))
        producer, sent, started = Producer({"bootstrap.servers": place[0]}), {}, time.perf_counter()
        for start in range(WINDOW, rows, 500):
            time.sleep(max(0.0, started + (start - WINDOW) / rate - time.perf_counter()))
            for message in messages[start : start + 500]:
                producer.produce(running.topic, message)
            sent[start + 500] = time.perf_counter()
            producer.poll(0)
        producer.flush()
        delays = [1000 * (at - sent[update["n"]]) for at, update in reading.result()[1:]]
    median, worst = np.percentile(delays, [50, 99])
    print(f"latency at {rate:,.0f} rows/s: median {median:.0f} ms, 99th percentile {worst:.0f} ms", flush=True)


def start_and_recovery(place, topic):
    def first_update(running, rows, **options):
        started = time.perf_counter()
        running.start_worker(**options)
        return list(arrivals(running, rows))[-1][0] - started

    with pipeline(*place, "avro", topic) as running:
        cold = first_update(running, WINDOW, env=os.environ | {"NUMBA_CACHE_DIR": str(place[1] / "empty")})
    with pipeline(*place, "avro", topic, session_timeout=10) as running:
        warm = first_update(running, WINDOW)
        recovery = []
        for stop in ("kill", "terminate"):
            running.wait_for_rows(running.read("posteriors")[-1]["n"] + 20 * WINDOW)
            getattr(running.workers[-1], stop)()
            running.workers[-1].wait()
            # Beyond what was published, and so beyond all that the new worker only repeats.
            recovery.append(first_update(running, running.read("posteriors", 0.5)[-1]["n"] + WINDOW))
    print(f"start to first update: {cold:.1f} s with a cold compile cache, {warm:.1f} s with a warm one")
    print("restart to first new update: {:.1f} s after SIGKILL, {:.1f} s after SIGTERM".format(*recovery), flush=True)


def scale_out(place, messages):
    with pipeline(*place, "avro", partitions=4) as filled:
        for partition in range(4):
            filled.produce(messages[partition::4] * 2, partition, settings={"queue.buffering.max.messages": 0})
    for workers in (1, 2):
        with pipeline(*place, "avro", filled.topic) as running:
            for _ in range(workers):
                running.start_worker()
            seen = list(arrivals(running, 2 * ROWS))
        print(f"four partitions, {workers} worker(s): {steady_rate(seen):,.0f} rows/s", flush=True)


if __name__ == "__main__":
    data = draw(ROWS)
    messages = {form: encode(form, *data) for form in ("avro", "arrow")}
    with LocalKafka() as kafka, tempfile.TemporaryDirectory() as folder:
        place = kafka.address, Path(folder)
        peak, topic = throughput(place, data, messages)
        latency(place, messages["avro"], peak / 2)
        start_and_recovery(place, topic)
        scale_out(place, messages["avro"])
