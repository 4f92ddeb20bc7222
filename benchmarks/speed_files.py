"""`fit` on a 1 GB CSV beside pyarrow only reading it, each as a new process on one thread, start-up included."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import pyarrow.csv
from numpy.testing import assert_allclose
from studies import as_table

from support.commands import COMMAND

SLOPES = np.r_[[0.1] * 10, [0.0] * 10]
READ = "import sys, pyarrow.csv as csv; print(sum(len(batch) for batch in csv.open_csv(sys.argv[1])))"


def write(path):
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        while file.tell() < 1e9:
            design = random.normal(size=(100_000, 20))
            options = pyarrow.csv.WriteOptions(include_header=file.tell() == 0)
            pyarrow.csv.write_csv(as_table(design, random.normal(design @ SLOPES)), file, options)


def run(*command):
    """On one core, where the system allows a choice."""
    pin = (
        (lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])) if hasattr(os, "sched_setaffinity") else None
    )
    return subprocess.run(command, capture_output=True, text=True, check=True, preexec_fn=pin).stdout


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "large.csv"))
        (peer, rows), (seconds, printed) = common.medians(
            lambda: run(sys.executable, "-c", READ, path),
            lambda: run(*COMMAND, "fit", path, "--formula", "y ~ .", "--json"),
        )
    update = json.loads(printed)
    assert update["n"] == int(rows)
    assert_allclose([row["mean"] for row in update["coefficients"][1:]], SLOPES, atol=0.004)
    common.verdict("fit on 1 GB", f"{seconds:.1f} s, pyarrow {peer:.1f} s", seconds / peer, 2, 1.2, at_most=True)
