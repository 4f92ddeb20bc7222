"""A logistic feed of 20 predictors on a local Apache Kafka, as Avro rows or as Arrow batches."""

import json
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
from studies import as_table, logistic_rows

from streambma.kafka.admin.reader import OutputReader
from support.pipeline import Pipeline

WINDOW, ARROW_ROWS = 10_000, 1000
TRUTH = np.r_[[0.2] * 11, [0.0] * 10]
NAMES = [f"x{index}" for index in range(20)]
MODEL = {"formula": "y ~ " + " + ".join(NAMES), "family": "binomial"}
SCHEMA = {"type": "record", "name": "Row", "fields": [{"name": name, "type": "double"} for name in [*NAMES, "y"]]}


def draw(rows, seed=0):
    return logistic_rows(TRUTH, rows, 1, np.random.default_rng(seed))


def encode(form, design, response):
    if form == "avro":
        # An Avro record of doubles is those doubles, little-endian, end to end.
        return [row.tobytes() for row in np.column_stack([design, response]).astype("<f8")]
    messages = []
    for batch in as_table(design, response).to_batches(ARROW_ROWS):
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
            writer.write_batch(batch)
        messages.append(sink.getvalue().to_pybytes())
    return messages


@contextmanager
def pipeline(address, folder, form, topic=None, **kafka):
    """A new pipeline, on the input topic of an earlier one if that is given."""
    (schema := folder / "row.avsc").write_text(json.dumps(SCHEMA))
    with closing(Pipeline(address, folder)) as running:
        running.topic = topic or running.topic
        kafka |= {"format": form} | ({"schema_file": str(schema)} if form == "avro" else {})
        running.configure(MODEL, kafka, window={"rows": WINDOW, "idle_seconds": 30})
        yield running


def arrivals(running, rows, **options):
    """Each update with the time at which it was read, until one counts this many rows."""
    with OutputReader(running.config, "posteriors", **options) as reader:
        while any(worker.poll() is None for worker in running.workers):
            for update in reader.poll(0.1):
                yield time.perf_counter(), update
                if update["n"] >= rows:
                    return
    raise RuntimeError(running.workers[-1].log.read_text())


def steady_rate(seen):
    """Rows a second after the first tenth, so that start-up is not counted."""
    (first, early), (last, final) = seen[len(seen) // 10], seen[-1]
    return (final["n"] - early["n"]) / (last - first)


def peer_rates(*arguments):
    """Rows a second, and rows a CPU second, of a consumer that only decodes. speed_peers.py names the arguments."""
    command = [sys.executable, Path(__file__).with_name("speed_peers.py"), *map(str, arguments)]
    return list(map(float, subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()))
