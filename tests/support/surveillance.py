"""Counts through the engine and its alerts, a window at a time."""

import numpy as np
import pandas as pd

from streambma.analysis.combiner import Combiner, Parts
from streambma.config.alerts import AlertSpec
from streambma.config.model import ModelSpec
from streambma.monitor.alerts.monitor import Monitor, observe
from streambma.summaries.engine import Engine
from support.stages import closed_windows

SEASONAL = {"formula": "cases ~ season(date)", "family": "negative-binomial"}


def seasonal(seed, steps=364, mean=20.0, theta=8.0, amplitude=0.8, days=7, sites=1):
    """Stationary negative binomial counts, from a random time of the year on: a row for each step and site."""
    random = np.random.default_rng(seed)
    day = np.repeat(random.integers(365) + days * np.arange(steps), sites)
    expected = mean * np.exp(amplitude * np.sin(2 * np.pi * day / 365.25))
    dates = (np.datetime64("2000-01-01") + day).astype(str)
    return pd.DataFrame({"date": dates, "cases": random.negative_binomial(theta, theta / (theta + expected))})


def watched(frame, model=SEASONAL, rows=1, **alerts):
    """A row for each window: its last row's columns, the update's figures, and the kinds of its excess alerts."""
    engine, spec = Engine(ModelSpec(**model)), AlertSpec(drift_p_value=0, **alerts)
    combiner, parts, monitor, found = Combiner(engine), Parts(), Monitor(), []

    for window in closed_windows(engine, [frame.to_dict("list")], rows):
        parts, arrival = combiner.receive(parts, "t/0", window.summary, window.rows, provisional=False)
        monitor, update, raised = observe(monitor, arrival, spec)
        figures = {"observed": update.observed, "expected": update.expected, "upper": update.expected_upper}
        kind = "".join(alert.kind for alert in raised if alert.kind.startswith("excess"))
        last_row = frame.iloc[window.closed_by]
        found.append({**last_row, **figures, "alert": kind, "forked": bool(monitor.excess.baseline)})
    return pd.DataFrame(found)
