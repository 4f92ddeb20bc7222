"""How state and time grow at ten times the rows, columns, partitions and keys; and memory over 10 million rows.

The first five run the worker's two stages without a broker, on JSON messages in windows of 500. The two
sizes are timed in turns, so that the machine's drift cancels. The last runs a real worker, and needs Linux.
"""

import re
import tempfile
import time
from itertools import count, cycle, product
from pathlib import Path
from types import SimpleNamespace

import common  # noqa: F401
import feeds
import numpy as np
import orjson
from scipy.special import expit

from streambma import OnlineBMA
from streambma.config.pipeline import Config
from streambma.kafka.stages.topology import topology
from streambma.stream.stages.base import Source
from streambma.stream.stages.state import dump_section
from streambma.stream.steps import run
from support.broker import LocalKafka
from support.oracle import simulate

WINDOW, TIMED_WINDOWS = 500, 44
OWNER = Source("growth.summaries", 0)
# Each stream gets enough rows to fill the rows that `adaptive` keeps.
BASE = {"family": "binomial", "columns": 20, "partitions": 1, "keys": 1, "rows_each": 12_000}
PAIRS = {
    "rows, Gaussian": [{"family": "gaussian", "rows_each": rows} for rows in (100_000, 1_000_000)],
    "rows, binomial": [{"rows_each": rows} for rows in (100_000, 1_000_000)],
    "columns": [{"columns": columns} for columns in (20, 200)],
    "partitions": [{"partitions": partitions} for partitions in (2, 20)],
    "keys": [{"keys": keys} for keys in (2, 20)],
}


class Worker:
    """Both stages, joined by a list in place of the summaries topic."""

    def __init__(self, family, columns, partitions, keys, rows_each):
        self.family, self.names = family, [f"x{index}" for index in range(columns)]
        model = {"formula": "y ~ " + " + ".join(self.names), "family": family}
        window = {"group_by": "key"} if keys > 1 else {}
        kafka = {"topics": ["t"], "format": "json"}
        config = Config.checked({"name": "growth", "kafka": kafka, "model": model, "window": window})
        self.windows, self.posteriors = topology(config)
        self.lanes = [self.windows.stage.start(Source("t", at), partitions) for at in range(partitions)]
        self.merged = self.posteriors.stage.start(OWNER, 1)
        self.turns, self.random = cycle(product(range(partitions), range(keys))), np.random.default_rng(0)
        for _ in range(partitions * keys * rows_each // WINDOW):
            self.advance()

    def advance(self):
        """One more window; returns its CPU seconds."""
        (partition, key), design = next(self.turns), self.random.normal(size=(WINDOW, len(self.names)))
        predictor = 0.3 * design[:, :5].sum(axis=1)
        response = (
            self.random.normal(predictor) if self.family == "gaussian" else self.random.binomial(1, expit(predictor))
        )
        rows = (dict(zip([*self.names, "y"], row, strict=True)) for row in np.column_stack([design, response]).tolist())
        records = [
            SimpleNamespace(offset=0, timestamp=None, key=None, value=orjson.dumps(row | {"key": key})) for row in rows
        ]
        started, sent = time.process_time(), []
        step = self.windows.advance(self.lanes[partition], Source("t", partition), records)
        self.lanes[partition] = run(step, sent.append)
        summaries = [SimpleNamespace(offset=0, key=own.key, value=own.value) for own in sent]
        self.merged = run(self.posteriors.advance(self.merged, OWNER, summaries), id)
        return time.process_time() - started

    def state_bytes(self):
        sections = [item for state in (*self.lanes, self.merged) for item in state.sections().items()]
        return sum(len(part) for item in sections for part in dump_section(self.windows.setup, *item))


class Model:
    """The Python API, which can be taken through 10 million rows without a posterior for each window."""

    def __init__(self, rows):
        self.model, self.seeds = OnlineBMA("y ~ .", "binomial"), count()
        for _ in range(rows // 100_000):
            self.model.update(simulate("binomial", 100_000, next(self.seeds)), batch_size=WINDOW)

    def advance(self):
        frame, started = simulate("binomial", WINDOW, next(self.seeds)), time.process_time()
        self.model.update(frame).posterior()
        return time.process_time() - started

    def state_bytes(self):
        with tempfile.TemporaryDirectory() as folder:
            self.model.save(path := Path(folder, "state"))
            return path.stat().st_size


def compare(name, workers):
    # The kept rows rise and fall in a cycle, so both figures are means over several.
    turns = [[(worker.advance(), worker.state_bytes()) for worker in workers] for _ in range(TIMED_WINDOWS)]
    (quick, small), (slow, large) = np.mean(turns, axis=0) * [1000, 1e-6]
    print(f"{name}: state {small:.3f} -> {large:.3f} MB (x{large / small:.3f}); ", end="")
    print(f"a window {quick:.1f} -> {slow:.1f} ms (x{slow / quick:.2f})", flush=True)


def long_run():
    with (
        LocalKafka() as kafka,
        tempfile.TemporaryDirectory() as folder,
        feeds.pipeline(kafka.address, Path(folder), "arrow") as running,
    ):
        for seed in range(10):
            running.produce(feeds.encode("arrow", *feeds.draw(1_000_000, seed)))
        status = Path(f"/proc/{running.start_worker().pid}/status")
        for _, update in feeds.arrivals(running, 10_000_000):
            if update["n"] in (1_000_000, 2_000_000, 5_000_000, 10_000_000):
                now, peak = (
                    int(re.search(rf"{key}:\s+(\d+)", status.read_text())[1]) >> 10 for key in ("VmRSS", "VmHWM")
                )
                print(f"{update['n']:,} rows: {now} MB resident, {peak} MB at most", flush=True)
    np.testing.assert_allclose([row["mean"] for row in update["coefficients"]], feeds.TRUTH, atol=0.004)


if __name__ == "__main__":
    for name, sizes in PAIRS.items():
        compare(name, [Worker(**BASE | size) for size in sizes])
    compare("rows, 100,000 to 10 million", [Model(100_000), Model(10_000_000)])
    long_run()
