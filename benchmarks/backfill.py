"""`fit` and `replay` on a Dask cluster of two workers beside one, each as a new process with its start-up included.

The times on the clock need two idle cores. The estimate from CPU times does not: it takes the command and the scheduler
to run alone, and then the workers at once. Usage: python benchmarks/backfill.py [fit] [replay]
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack, closing
from itertools import cycle, islice
from pathlib import Path

import common
import numpy as np
import pyarrow.csv
from numpy.testing import assert_allclose
from speed_defaults import MODEL, RECORDS, usage
from studies import as_table, logistic_rows

from support.backfill import DaskCluster
from support.broker import LocalKafka
from support.commands import COMMAND
from support.pipeline import Pipeline

FILE_ROWS, MESSAGES = 4_000_000, 2_000_000
COEFFICIENTS = np.r_[0.0, [0.1] * 10, [0.0] * 10]


def write(path, rows):
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for block in range(rows // 100_000):
            design, response = logistic_rows(COEFFICIENTS, 100_000, 1, random)
            options = pyarrow.csv.WriteOptions(include_header=not block)
            pyarrow.csv.write_csv(as_table(design.round(4), response), file, options)
    return path


def fit_job(folder, _):
    """The command's arguments, for a short run and for the measured one; and a check of its update."""
    paths = write(folder / "short.csv", 200_000), write(folder / "long.csv", FILE_ROWS)

    def check(update):
        assert update["n"] == FILE_ROWS
        assert_allclose([row["mean"] for row in update["coefficients"]], COEFFICIENTS, atol=0.005)

    return lambda short: ["fit", paths[not short], "--formula", "y ~ .", "--family", "binomial"], check


def replay_job(folder, stack):
    pipeline = stack.enter_context(closing(Pipeline(stack.enter_context(LocalKafka()).address, folder)))
    pipeline.configure(MODEL, {"format": "json"}, window={"rows": "auto"})
    pipeline.produce(islice(cycle([json.dumps(row).encode() for row in RECORDS]), MESSAGES))

    def check(update):
        assert update["n"] == MESSAGES

    def arguments(short):
        return ["replay", pipeline.path, "--as", uuid.uuid4().hex, "--to", 80_000 if short else MESSAGES]

    return arguments, check


def run(cluster, arguments):
    """The update, the seconds on the clock, the CPU seconds of the command and the scheduler, and each worker's."""

    def used():
        own = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) + usage(cluster.scheduler)[0]
        return np.array([time.perf_counter(), own, *(usage(worker)[0] for worker in cluster.workers)])

    command, before = [*COMMAND, *map(str, arguments), "--scheduler", cluster.address, "--json"], used()
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    seconds, serial, *workers = used() - before
    return json.loads(done.stdout) | {"id": "", "pipeline": ""}, seconds, serial, workers


def compare(name, folder, arguments, check):
    runs = []
    with closing(DaskCluster(folder)) as cluster:
        for _ in range(2):
            cluster.add_workers(1)
            # A worker imports the package and loads its kernels at its first task.
            run(cluster, arguments(True))
            runs.append(run(cluster, arguments(False)))
    (update, one, _, (alone,)), (same, two, serial, workers) = runs
    check(update)
    assert same == update
    common.verdict(f"{name}, two Dask workers", f"{two:.1f} s, one worker {one:.1f} s", one / two, 1.6, 2)
    print(
        f"{name}, CPU: command and scheduler {serial:.1f} s, workers {workers[0]:.1f} and {workers[1]:.1f} s, "
        f"one worker {alone:.1f} s: estimated ratio {(serial + sum(workers)) / (serial + max(workers)):.2f}"
    )


if __name__ == "__main__":
    jobs = {"fit": fit_job, "replay": replay_job}
    for name in sys.argv[1:] or jobs:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            compare(name, folder, *jobs[name](folder, stack))
