"""`fit` averaging the logistic models of 20 terms over 5 million Parquet rows, beside glum fitting the full model once.

Each is a new process on one thread, and its start-up and reading count. Argument: the number of turns, 3 by default.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import pyarrow.parquet
from studies import as_table, logistic_rows

from support.commands import COMMAND

ROWS, GROUP_ROWS = 5_000_000, 250_000
TRUTH = np.r_[-1.0, [0.2] * 10, [0.0] * 10]
GLUM = """
import sys, glum, pandas
rows = pandas.read_parquet(sys.argv[1])
response = rows.pop("y")
print(glum.GeneralizedLinearRegressor(family="binomial", alpha=0).fit(rows, response).coef_.tolist())
"""


def write(path):
    random = np.random.default_rng(0)
    tables = (as_table(*logistic_rows(TRUTH, GROUP_ROWS, 1, random)) for _ in range(ROWS // GROUP_ROWS))
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def run(*command):
    """Its CPU seconds and its peak memory in MB, and the JSON that it prints."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment) as process:
        printed, (_, _, used) = process.stdout.read(), os.wait4(process.pid, 0)
    return (used.ru_utime + used.ru_stime, used.ru_maxrss / 1000), json.loads(printed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "large.parquet"))
        runs = []
        for _ in range(int(sys.argv[1]) if sys.argv[1:] else 3):
            ours, update = run(*COMMAND, "fit", path, "--formula", "y ~ .", "--family", "binomial", "--json")
            theirs, slopes = run(sys.executable, "-c", GLUM, path)
            runs.append([ours, theirs])
    assert update["n"] == ROWS
    for row, slope in zip(update["coefficients"][1:11], slopes, strict=False):
        assert abs(row["mean"] - slope) < 0.1 * row["sd"]
    for unit, ours, theirs, target in zip(("CPU s", "MB"), *np.median(runs, axis=0), (1, 0.25), strict=True):
        detail = f"{ours:,.1f} and {theirs:,.1f} {unit}"
        common.verdict("fit beside glum", detail, ours / theirs, target, target / 2, at_most=True)
