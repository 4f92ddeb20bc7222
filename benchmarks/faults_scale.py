"""What one update costs the posterior agent, and what its checkpoint writes, as partitions and keys grow."""

import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import asyncio
import time
from functools import partial

from streambma.kafka.checkpoints import Writer
from streambma.stream.stages.state import dump_section
from support.oracle import simulate
from support.stages import Stages

SLOPES, WINDOW, TIMED = [0.3] * 3 + [0.0] * 7, 500, 10
FORMULA = "y ~ " + " + ".join(f"x{index}" for index in range(len(SLOPES)))


def measure(family, partitions, keys):
    """CPU seconds a window through both agents, bytes of state, and bytes that one window makes a checkpoint write."""
    stages = Stages({"formula": FORMULA, "family": family, "keep_rows": WINDOW}, window={"group_by": "k"})
    written = []

    async def write(records):
        written.append(sum(len(value or b"") for value in records.values()))

    def window(number):
        frame = simulate(family, WINDOW, number, SLOPES).assign(k=number % keys)
        rows, started = frame.to_dict("records"), time.process_time()
        stages.feed(rows, number % partitions)
        return time.process_time() - started

    def checkpoint(position):
        written.clear()
        asyncio.run(writer.save(position, stages.combined.sections(), confirmed=True))
        return sum(written)

    filled = max(partitions, keys, 3)
    for number in range(filled):
        window(number)
    seconds = sorted(window(filled + number) for number in range(TIMED))[TIMED // 2]
    writer = Writer({}, 0, write, partial(dump_section, stages.posteriors.setup))
    whole = checkpoint(1)
    window(filled + TIMED)
    return seconds, whole, checkpoint(2)


if __name__ == "__main__":
    for family in ("gaussian", "binomial"):
        base = None
        for partitions, keys in ((1, 1), (8, 1), (64, 1), (256, 1), (1, 100)):
            seconds, whole, change = measure(family, partitions, keys)
            base = base or seconds
            print(f"{family}, {partitions} partitions, {keys} keys: window {1000 * seconds:.0f} ms", end=" ")
            print(f"(x{seconds / base:.1f}); state {whole / 1000:,.0f} kB; checkpoint {change / 1000:,.0f} kB")
