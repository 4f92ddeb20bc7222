"""A pipeline that an earlier release started and lost to SIGKILL goes on under this code. Needs the git history.

Usage: python benchmarks/upgrade.py [COMMIT]
"""

import os
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import common  # noqa: F401

from streambma import OnlineBMA
from support.broker import LocalKafka
from support.oracle import simulate
from support.ordered import errors
from support.pipeline import Pipeline
from support.releases import environment_of

CASES = [("binomial", "adaptive"), ("gamma", "adaptive"), ("poisson", "online2"), ("gaussian", "nig")]


def upgrade(pipeline, release, family, method):
    model = {"formula": "y ~ x0 + x1 + x2 + x3 + g", "family": family, "open_factors": ["g"]}
    frame = simulate(family, 60_002)
    pipeline.configure(model | {"method": method}, {"format": "json", "partitions": 2})
    for stage, environment in ((frame[:24_000], release), (frame[24_000:], {})):
        for partition in range(2):
            pipeline.produce([*stage[partition::2].to_dict("records"), b"bad"], partition)
        worker = pipeline.start_worker(env=os.environ | environment)
        update = pipeline.wait_for_rows(20_000 if environment else len(frame) + 4)
        worker.kill()
    assert (update["n"], update["rejected"]) == (len(frame), 4)
    pip, slope = errors(update, OnlineBMA(**model, method="offline").update(frame).posterior())
    kinds = [caveat["kind"] for caveat in update["caveats"]]
    print(f"{family}, {method}: exact counts; errors {pip:.3f} and {slope:.3f} sd; caveats {kinds}", flush=True)


if __name__ == "__main__":
    with LocalKafka() as kafka, tempfile.TemporaryDirectory() as folder:
        commit = sys.argv[1] if sys.argv[1:] else "0a30fec"
        for case in CASES:
            with closing(Pipeline(kafka.address, Path(folder))) as pipeline:
                upgrade(pipeline, environment_of(commit), *case)
