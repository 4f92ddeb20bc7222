"""`fit` on four CSV files, as one stream and in two processes: the time, and the peak memory at two sizes."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

BLOCK = 50_000


def write(path, blocks, random):
    design = random.normal(size=(10, BLOCK)).round(5)
    table = pa.table([*design, (design[0] + random.normal(size=BLOCK)).round(5)], [*"abcdefghij", "y"])
    with csv.CSVWriter(path, table.schema) as writer:
        for _ in range(blocks):
            writer.write(table)


def fit(files, jobs):
    """Seconds on the clock and of CPU, and the largest process's memory in MB."""
    command = [sys.executable, "-m", "streambma", "fit", *files, "--formula", "y ~ .", "--jobs", str(jobs)]
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime, megabytes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{number}.csv") for number in range(4)]
        for blocks in (4, 16):
            for seed, file in enumerate(files):
                write(file, blocks, np.random.default_rng(seed))
            one, two = fit(files, 1), fit(files, 2)
            print(
                f"4 files of {files[0].stat().st_size / 1e6:.0f} MB: two processes take {two[0] / one[0]:.2f} times "
                f"the time and {two[1] / one[1]:.2f} times the CPU ({one[1]:.1f} s); "
                f"largest process {one[2]:.0f} MB alone, {two[2]:.0f} MB in parallel"
            )
