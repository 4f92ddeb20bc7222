"""The drift alert's false alarms, power and cost.

python benchmarks/drift.py [STREAMS]    STREAMS of 100 windows for each stationary case (default 50)
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from streambma.analysis.combiner import Combiner, Parts
from streambma.config.alerts import AlertSpec
from streambma.config.model import ModelSpec
from streambma.monitor.alerts.monitor import Monitor, observe
from streambma.summaries.engine import Engine
from support.drifting import FORMULA, STATIONARY, caught, drift_alerts, logistic
from support.stages import closed_windows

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


def cost() -> None:
    """The posterior agent's CPU time with the test, over its time without."""
    engine, windows = Engine(ModelSpec(formula=FORMULA, family="binomial")), []
    rows = logistic(np.random.default_rng(0), 0, rows=50_000)
    columns = {name: cells.tolist() for name, cells in rows.items()}
    windows += [(own.summary, own.rows, own.closed_by) for own in closed_windows(engine, [columns], 500)]
    seconds = []
    for spec in (AlertSpec(), AlertSpec(), AlertSpec(drift_p_value=0)):
        combiner, parts, monitor, started = Combiner(engine), Parts(), Monitor(), time.process_time()
        for summary, window, _ in windows:
            parts, arrival = combiner.receive(parts, "feed", summary, window, provisional=False)
            monitor, _, _ = observe(monitor, arrival, spec)
        seconds.append(time.process_time() - started)
    print(f"time for an update: ×{seconds[1] / seconds[2]:.2f} ({1000 * (seconds[1] - seconds[2]) / 100:.1f} ms more)")


if __name__ == "__main__":
    streams = int(sys.argv[1]) if sys.argv[1:] else 50
    false_alarms(streams)
    power(6 * streams)
    cost()
