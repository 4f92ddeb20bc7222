"""The drift alert's false alarms and power.

python benchmarks/drift.py [STREAMS]    STREAMS of 100 windows for each stationary case (default 50)
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.drifting import STATIONARY, caught, drift_alerts

WINDOWS = 100


def false_alarms(streams: int) -> None:
    for name, (draw, settings) in STATIONARY.items():
        alarms = 0
        for seed in range(streams):
            random = np.random.default_rng(seed)
            raised = drift_alerts((draw(random, window) for window in range(WINDOWS)), **settings)
            alarms += sum(alert.kind == "drift" for _, alert in raised)
        print(f"{name:<40}{alarms} alerts in {streams * WINDOWS:,} windows", flush=True)


def power(runs: int) -> None:
    for size in (0.5, 0.3):
        named, alone = np.mean([caught(seed, size) for seed in range(runs)], axis=0)
        print(f"shift of {size}: named within 3 windows in {named:.1%} of {runs} runs, and alone in {alone:.1%}")


if __name__ == "__main__":
    streams = int(sys.argv[1]) if sys.argv[1:] else 50
    false_alarms(streams)
    power(6 * streams)
