"""What ten rows, three seconds apart, make a worker write after a busy start: keys and values, before compression."""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import common  # noqa: F401

from support.broker import open_broker
from support.oracle import simulate
from support.pipeline import UNTRIMMED, Pipeline

SLOPES = [0.3] * 3 + [0.0] * 7
MODEL = {"formula": "y ~ " + " + ".join(f"x{index}" for index in range(len(SLOPES))), "family": "binomial"}
# Each case's rows at the start, and its further settings.
CASES = {
    "30,000 rows": (30_000, {}),
    "32,450 rows: a full sample, and 450 rows in the open window": (32_450, {}),
    "30,000 rows, records.id": (30_000, {"records": {"id": "id"}}),
    "30,000 rows, close_after = 1": (30_000, {"window": {"close_after": 1}}),
}

if __name__ == "__main__":
    with ExitStack() as stack:
        address, folder = stack.enter_context(open_broker()), Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for label, (count, tables) in CASES.items():
            with closing(Pipeline(address, folder)) as pipeline:
                rows = simulate("binomial", count + 10, 0, SLOPES).assign(id=range(count + 10)).to_dict("records")
                pipeline.configure(MODEL, {"format": "json"}, **tables)
                pipeline.produce(rows[:count])
                pipeline.start_worker(command=UNTRIMMED)
                pipeline.wait_for_rows(count)
                pipeline.wait_until_stored()
                since = pipeline.offsets()
                for row in rows[count:]:
                    pipeline.produce([row])
                    time.sleep(3)
                pipeline.wait_for_rows(count + 10)
                pipeline.wait_until_stored()
                sizes = pipeline.bytes_written(since)
                parts = ", ".join(f"{topic} {size / 1000:,.0f}" for topic, size in sorted(sizes.items()) if size)
                print(f"{label}: {sizes.total() / 1000:,.0f} kB ({parts})", flush=True)
