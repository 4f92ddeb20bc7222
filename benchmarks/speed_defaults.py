"""A worker on the crash records: a backlog of 1.5 million in three formats and a live feed, under the config that
`init` writes; and 400,000 with many keys, in windows of 500.

Arguments: any of json, avro, protobuf, live and keys, all by default; and the number of turns, 3 by default.
"""

import json
import sys
import tempfile
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from copy import copy
from itertools import cycle, islice
from pathlib import Path

import common
import numpy as np
from confluent_kafka import Producer
from confluent_kafka.schema_registry import SchemaRegistryClient, avro, protobuf
from confluent_kafka.serialization import MessageField, SerializationContext
from feeds import arrivals, peer_rates, steady_rate

from streambma import OnlineBMA
from support.commands import streambma
from support.data import CRASH_FILE, CRASH_FORMULA, CRASH_LEVELS, dataset
from support.ordered import errors
from support.pipeline import Pipeline
from support.registry import mock_registry
from support.wire import compile_proto, record

BACKLOG, ROWS, KEYS, LIVE_SECONDS = 1_500_000, 400_000, 5000, 160
PEER_ROWS = {"json": BACKLOG, "avro": BACKLOG // 10, "protobuf": BACKLOG // 2}
# With so many idle_seconds the end of the topic is no pause, as in a feed that keeps flowing.
FLOWING = 3600
MODEL = {"formula": CRASH_FORMULA, "family": "binomial", "levels": CRASH_LEVELS}
CRASHES = dataset("nassCDS").dropna(subset="yearVeh")
RECORDS = CRASHES.astype(object).where(CRASHES.notna(), None).to_dict("records")
TYPES = {name: {"i": "long", "f": "double"}.get(CRASHES[name].dtype.kind, "string") for name in CRASHES}
TARGETS = {"json": (0.5, 1), "avro": (1.5, 3), "protobuf": (0.5, 1)}


def encoded(form, topic, folder, registry):
    """Each record once, and the file that a peer decodes them by."""
    if form == "json":
        return [json.dumps(row).encode() for row in RECORDS], folder
    client, context = SchemaRegistryClient({"url": registry}), SerializationContext(topic, MessageField.VALUE)
    if form == "avro":
        schema = record("Crash", **{name: ["null", kind] for name, kind in TYPES.items()})
        serializer = avro.AvroSerializer(client, json.dumps(schema))
        return [serializer(row, context) for row in RECORDS], folder
    fields = (
        f"optional {kind.replace('long', 'int64')} {name} = {at};" for at, (name, kind) in enumerate(TYPES.items(), 1)
    )
    path, classes = compile_proto(folder, crash=f'syntax = "proto3"; message Crash {{ {" ".join(fields)} }}')
    serializer = protobuf.ProtobufSerializer(classes["Crash"], client)
    return [serializer(classes["Crash"](**row), context) for row in RECORDS], path


@contextmanager
def pipeline(address, folder, kafka, topic=None, **window):
    with closing(Pipeline(address, folder)) as running:
        running.topic = topic or running.topic
        running.configure(MODEL, kafka, window={"idle_seconds": 2} | window)
        yield running


def as_init_writes(running, kafka, **tables):
    flags = (
        "--formula",
        CRASH_FORMULA,
        "--family",
        "binomial",
        "--format",
        "json" if kafka["format"] == "json" else "avro",
    )
    written = tomllib.loads(streambma("init", CRASH_FILE, *flags).stdout)
    kafka = {"output_format": written["kafka"]["output_format"]} | kafka
    running.configure(written["model"], kafka, window=written["window"] | {"idle_seconds": 2}, **tables)


def backlog_rates(running):
    """Rows a second, and rows a CPU second, from the first tenth to the last full window. Then the last update."""
    worker, seen = running.start_worker(), []
    for at, update in arrivals(running, BACKLOG):
        if update["n"] >= BACKLOG / 10 and not update["provisional"]:
            seen.append((update["n"], at, usage(worker)[0]))
    rows, seconds, cpu_seconds = np.subtract(seen[-1], seen[0])
    print(f"  in all, start-up included: {usage(worker)[0]:.1f} CPU s, {usage(worker)[1]:.0f} MB", flush=True)
    return [rows / seconds, rows / cpu_seconds], update


def beside_a_loop(form, address, folder, registry, repeats):
    kafka = {"format": form} | ({} if form == "json" else {"schema_registry": registry})
    with pipeline(address, folder, kafka) as filled:
        messages, schema = encoded(form, filled.topic, folder, registry)
        filled.produce(islice(cycle(messages), BACKLOG))
    # The exact posterior, from each record once with the number of its copies as its weight.
    copies = CRASHES.assign(copies=np.bincount(np.arange(BACKLOG) % len(CRASHES)))
    runs = []
    for _ in range(repeats):
        with closing(Pipeline(address, folder)) as running:
            running.topic = filled.topic
            as_init_writes(running, kafka)
            ours, update = backlog_rates(running)
        model = MODEL | {"levels": running.config.model.levels, "method": "offline", "weights": "copies"}
        assert max(errors(update, OnlineBMA(**model).update(copies).posterior())) < 0.05
        runs.append([ours, peer_rates(form, address, filled.topic, schema, PEER_ROWS[form], registry)])
    for unit, ours, theirs in zip(("second", "CPU second"), *np.median(runs, axis=0), strict=True):
        detail = f"{ours:,.0f} and {theirs:,.0f} rows a {unit}"
        common.verdict(f"crashes as {form}", detail, ours / theirs, *TARGETS[form])


def live_feed(address, folder):
    """The longest wait for an update at 100 rows a second, from a state of over ten million rows."""
    with closing(Pipeline(address, folder)) as running, ThreadPoolExecutor(1) as pool:
        as_init_writes(running, {"format": "json"})
        model = OnlineBMA(**running.config.model.model_dump(exclude_defaults=True)).update(CRASHES)
        for _ in range(9):
            model.merge(copy(model))
        model.save(folder / "history.state")
        as_init_writes(running, {"format": "json"}, initial_state="history.state")
        running.start_worker()
        running.produce(RECORDS[:1])
        history = running.wait_for_rows(model.posterior().n + 1)["n"]
        reading = pool.submit(lambda: list(arrivals(running, history + 100 * LIVE_SECONDS)))
        producer, started = Producer({"bootstrap.servers": address}), time.perf_counter()
        for number, row in enumerate(RECORDS[: 100 * LIVE_SECONDS]):
            time.sleep(max(0.0, started + number / 100 - time.perf_counter()))
            producer.produce(running.topic, json.dumps(row))
        producer.flush()
        closed = [at for at, update in reading.result() if update["n"] > history and not update["provisional"]]
    longest = np.diff([started, *closed]).max()
    detail = f"{len(closed)} windows closed in {LIVE_SECONDS} s, at most {longest:.1f} s apart"
    common.verdict(f"a live feed after {history:,} rows", detail, longest / 60, 1, 1, at_most=True)


def usage(worker):
    """Its CPU seconds so far, and its peak memory in MB."""
    ticks = Path(f"/proc/{worker.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    peak = Path(f"/proc/{worker.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    return sum(map(int, ticks)) / 100, int(peak) / 1000


def keyed_run(address, folder, topic, sizes, workers, idle_seconds):
    """From the first update: the seconds until the last window closes and, if the feed may count as paused, until
    every key's open window is counted too. Then each worker's usage."""
    kafka, paused = {"format": "json", "summary_partitions": workers}, idle_seconds < FLOWING
    expected = {f"s{key}": size if paused else size // 500 * 500 for key, size in enumerate(sizes.tolist())}
    expected = {key: size for key, size in expected.items() if size}
    with pipeline(address, folder, kafka, topic, group_by="site", idle_seconds=idle_seconds) as running:
        started, counts, times = [running.start_worker() for _ in range(workers)], {}, []
        for at, update in arrivals(running, ROWS):
            counts[update["key"]] = update["n"]
            times += [at] * (not update["provisional"])
            if counts == expected:
                return times[-1] - times[0], at - times[0], list(map(usage, started))
    raise AssertionError("a key has more rows than were sent")


def with_keys(address, folder):
    keys = np.random.default_rng(0).choice(KEYS, ROWS, p=(share := 1 / np.arange(1, KEYS + 1)) / share.sum())
    with pipeline(address, folder, {"format": "json"}) as filled:
        filled.produce(row | {"site": f"s{key}"} for row, key in zip(cycle(RECORDS), keys.tolist(), strict=False))
    with pipeline(address, folder, {"format": "json"}, filled.topic) as running:
        running.start_worker()
        plain = steady_rate(list(arrivals(running, ROWS)))
    for workers, idle_seconds in (1, FLOWING), (1, 2), (2, 2):
        closed, counted, used = keyed_run(address, folder, filled.topic, np.bincount(keys), workers, idle_seconds)
        work = f"{KEYS:,} keys, {workers} worker(s), idle_seconds = {idle_seconds}"
        detail = f"{ROWS / closed:,.0f} and {plain:,.0f} rows/s; {counted:.0f} s in all; CPU s and MB {used}"
        common.verdict(work, detail, ROWS / closed / plain, 0.5, 0.8)


if __name__ == "__main__":
    jobs = [word for word in sys.argv[1:] if not word.isdecimal()] or [*TARGETS, "live", "keys"]
    repeats = next((int(word) for word in sys.argv[1:] if word.isdecimal()), 3)
    with common.broker() as address, tempfile.TemporaryDirectory() as folder, mock_registry() as registry:
        for job in jobs:
            if job in TARGETS:
                beside_a_loop(job, address, Path(folder), registry.url, repeats)
            else:
                {"live": live_feed, "keys": with_keys}[job](address, Path(folder))
