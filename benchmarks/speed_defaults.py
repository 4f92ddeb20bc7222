"""A worker at default settings, on the crash records repeated to 400,000 rows: in three formats, and with many keys.

Arguments: any of json, avro, protobuf and keys; all by default.
"""

import json
import sys
import tempfile
from contextlib import closing, contextmanager
from itertools import cycle, islice
from pathlib import Path

import common
import numpy as np
import pandas as pd
from confluent_kafka.schema_registry import SchemaRegistryClient, avro, protobuf
from confluent_kafka.serialization import MessageField, SerializationContext
from feeds import arrivals, peer_rate, steady_rate

from streambma import OnlineBMA
from support.broker import LocalKafka
from support.data import CRASH_FORMULA, CRASH_LEVELS, dataset
from support.pipeline import Pipeline, assert_same_posterior
from support.registry import mock_registry
from support.wire import compile_proto, record

ROWS, KEYS, REPEATS = 400_000, 5000, 3
# With so many idle_seconds the end of the topic is no pause, as in a feed that keeps flowing.
FLOWING = 3600
MODEL = {"formula": CRASH_FORMULA, "family": "binomial", "levels": CRASH_LEVELS}
CRASHES = dataset("nassCDS").dropna(subset="yearVeh")
RECORDS = CRASHES.astype(object).where(CRASHES.notna(), None).to_dict("records")
TYPES = {name: {"i": "long", "f": "double"}.get(CRASHES[name].dtype.kind, "string") for name in CRASHES}
TARGETS = {"json": (0.4, 1), "avro": (1, 3), "protobuf": (1, 3)}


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


def beside_a_loop(form, address, folder, registry):
    kafka = {"format": form} | ({} if form == "json" else {"schema_registry": registry})
    with pipeline(address, folder, kafka) as filled:
        messages, schema = encoded(form, filled.topic, folder, registry)
        filled.produce(islice(cycle(messages), ROWS))
    expected = OnlineBMA(**MODEL).update(pd.concat([CRASHES] * 16)[:ROWS], batch_size=500).posterior().to_dict()
    runs = []
    for _ in range(REPEATS):
        with pipeline(address, folder, kafka, filled.topic) as running:
            running.start_worker()
            seen = list(arrivals(running, ROWS))
        assert_same_posterior(seen[-1][1], expected)
        runs.append([steady_rate(seen), peer_rate(form, address, filled.topic, schema, ROWS // 2, registry)])
    ours, theirs = np.median(runs, axis=0)
    common.verdict(f"crashes as {form}", f"{ours:,.0f} and {theirs:,.0f} rows/s", ours / theirs, *TARGETS[form])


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
    with LocalKafka() as kafka, tempfile.TemporaryDirectory() as folder, mock_registry() as registry:
        for job in sys.argv[1:] or [*TARGETS, "keys"]:
            if job == "keys":
                with_keys(kafka.address, Path(folder))
            else:
                beside_a_loop(job, kafka.address, Path(folder), registry.url)
