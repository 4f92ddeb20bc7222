"""Do state size and time per window stay flat from 100,000 to 1,000,000 rows?

Runs the worker's two stages, without a broker, on JSON messages with 20 predictors. The states
at both sizes are then timed in turns on the same further windows, so that the machine's own drift cancels.
"""

import time
from types import SimpleNamespace

import common  # noqa: F401
import numpy as np
import orjson
from scipy.special import expit

from streambma.engine import serial
from streambma.kafka.config import Config
from streambma.kafka.stages import PosteriorStage, WindowStage

WINDOW, TIMED_WINDOWS, SIZES = 500, 100, (100_000, 1_000_000)
NAMES = [f"x{index}" for index in range(20)]
SLOPES = np.array([0.3] * 5 + [0.0] * 15)


class Wire(list):
    """Stands in for the publisher, and keeps the summaries."""

    def publish(self, topic, value, *, key=None, partition=0):
        if topic.endswith(".summaries"):
            self.append(SimpleNamespace(offset=0, key=key, value=value))


def window(family, random):
    design = random.normal(size=(WINDOW, len(NAMES)))
    predictor = design @ SLOPES
    response = random.normal(predictor) if family == "gaussian" else random.binomial(1, expit(predictor))
    rows = (dict(zip([*NAMES, "y"], row, strict=True)) for row in np.column_stack([design, response]).tolist())
    return [SimpleNamespace(offset=0, key=None, value=orjson.dumps(row)) for row in rows]


def measure(family):
    model = {"formula": "y ~ " + " + ".join(NAMES), "family": family}
    config = Config.checked({"name": "flat", "kafka": {"topics": ["t"], "format": "json"}, "model": model})
    wire, random = Wire(), np.random.default_rng(0)
    windows, posteriors = WindowStage(config, wire), PosteriorStage(config, wire)

    def advance(states, records):
        wire.clear()
        return windows.advance(states[0], "t", 0, records), posteriors.advance(states[1], "s", 0, list(wire))

    states, reached = (windows.start(), posteriors.start()), {}
    for rows in range(WINDOW, SIZES[-1] + 1, WINDOW):
        states = advance(states, window(family, random))
        if rows in SIZES:
            reached[rows] = states
    size = [sum(len(serial.dump(state)) for state in reached[rows]) for rows in SIZES]
    seconds = {rows: [] for rows in SIZES}
    for _ in range(TIMED_WINDOWS):
        records = window(family, random)
        for rows in SIZES:
            started = time.process_time()
            reached[rows] = advance(reached[rows], records)
            seconds[rows].append(time.process_time() - started)
    taken = [1000 * np.median(seconds[rows]) for rows in SIZES]
    print(f"{family}: state {size[0]:,} -> {size[1]:,} bytes (x{size[1] / size[0]:.3f}); ", end="")
    print(f"window {taken[0]:.1f} -> {taken[1]:.1f} ms (x{taken[1] / taken[0]:.2f})")


if __name__ == "__main__":
    measure("gaussian")
    measure("binomial")
