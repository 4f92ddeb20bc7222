"""The CPU time of the speed benchmarks' jobs, at smaller sizes, beside the last release's. Needs the git history.

The two take turns, and each figure is the least of several. Usage: python benchmarks/against_release.py [JOB...]
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import common  # noqa: F401
import feeds
import numpy as np
import pyarrow.csv
from release_jobs import JOBS, gaussian
from speed_defaults import MODEL, RECORDS, usage

from support.broker import LocalKafka
from support.commands import COMMAND
from support.pipeline import Pipeline
from support.releases import RELEASES, environment_of

TURNS = 3


def in_process(process, job):
    print(job, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def fit(path, environment):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([*COMMAND, "fit", path, "--formula", "y ~ ."], env=environment, capture_output=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def worker(address, folder, topic, rows, settings, environment):
    """From the first update until every row is counted."""
    with closing(Pipeline(address, folder)) as running:
        running.topic, counts, first = topic, {}, None
        running.configure(**settings)
        process = running.start_worker(env=environment)
        for _, update in feeds.arrivals(running, rows):
            first, counts[update["key"]] = first or usage(process)[0], update["n"]
            if sum(counts.values()) == rows:
                break
        return usage(process)[0] - first


def worker_jobs(folder):
    """By name: the messages, their rows, and the config."""
    (schema := folder / "row.avsc").write_text(json.dumps(feeds.SCHEMA))
    keys = np.random.default_rng(0).zipf(1.5, 60_000) % 300
    crashes = [row | {"site": f"s{key}"} for row, key in zip(cycle(RECORDS), keys.tolist(), strict=False)]
    plain = {"model": MODEL, "kafka": {"format": "json"}}
    large = {"model": feeds.MODEL, "window": {"rows": feeds.WINDOW}}
    avro = {"format": "avro", "schema_file": str(schema)}
    return {
        "worker, JSON": (islice(cycle(RECORDS), 100_000), 100_000, plain),
        "worker, keys": (crashes, 60_000, plain | {"window": {"group_by": "site", "idle_seconds": 2}}),
        "worker, Avro": (feeds.encode("avro", *feeds.draw(300_000)), 300_000, large | {"kafka": avro}),
        "worker, Arrow": (feeds.encode("arrow", *feeds.draw(400_000)), 400_000, large | {"kafka": {"format": "arrow"}}),
    }


def compare(name, ours, theirs):
    now, then = np.min([[ours(), theirs()] for _ in range(TURNS)], axis=0)
    print(f"{name}: {now:.2f} s, the release {then:.2f} s: ratio {now / then:.2f}", flush=True)


def wanted(name):
    return name in sys.argv or not sys.argv[1:]


if __name__ == "__main__":
    environments = dict(os.environ), environment_of([*RELEASES.values()][-1])
    with ExitStack() as stack:
        folder, script = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
            Path(__file__).with_name("release_jobs.py"),
        )
        start = partial(
            subprocess.Popen, [sys.executable, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        processes = [stack.enter_context(start(env=environment)) for environment in environments]
        for name in filter(wanted, JOBS):
            jobs = [partial(in_process, process, name) for process in processes]
            # Once beforehand, to make the data and load the kernels.
            for job in jobs:
                job()
            compare(name, *jobs)
        if wanted("fit"):
            pyarrow.csv.write_csv(gaussian(100_000), path := folder / "rows.csv")
            compare("fit", *(partial(fit, path, environment) for environment in environments))
        kafka = stack.enter_context(LocalKafka())
        for name, (messages, rows, settings) in worker_jobs(folder).items():
            if wanted(name):
                filled = Pipeline(kafka.address, folder)
                filled.configure(**settings)
                filled.produce(messages)
                compare(
                    name,
                    *(
                        partial(worker, kafka.address, folder, filled.topic, rows, settings, own)
                        for own in environments
                    ),
                )
