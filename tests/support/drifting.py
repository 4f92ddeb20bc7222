"""Streams for the drift alert: stationary ones that might fool it, and one that shifts."""

import numpy as np
from scipy.special import expit

from streambma.analysis.analysis import Analysis
from streambma.config.alerts import AlertSpec
from streambma.config.model import ModelSpec
from streambma.monitor.alerts.drift import DriftWatch, watch_drift
from streambma.state import format as state_format
from streambma.summaries.engine import Engine
from support.stages import closed_windows

ROWS = 500
SLOPES = np.array([0.8, -0.6, 0.4, -0.2, 0, 0, 0, 0, 0, 0])
FORMULA = "y ~ " + " + ".join(f"x{index}" for index in range(10))


def predictors(random, rows=ROWS):
    """Ten standardised columns, with correlation 0.3."""
    design = np.sqrt(0.7) * random.normal(size=(rows, 10)) + np.sqrt(0.3) * random.normal(size=(rows, 1))
    return design, {f"x{index}": column for index, column in enumerate(design.T)}


def logistic(random, window, slopes=SLOPES, intercept=-0.5, rows=ROWS):
    design, columns = predictors(random, rows)
    return columns | {"y": random.binomial(1, expit(intercept + design @ slopes))}


def rare_events(random, window):
    return logistic(random, window, intercept=-5.5)


def curved(random, window):
    design, columns = predictors(random)
    return columns | {"y": random.binomial(1, expit(design[:, 0] ** 2 - 2 + 2 * design[:, 1] * design[:, 2]))}


def overdispersed(random, window):
    design, columns = predictors(random)
    exposure = random.lognormal(0, 1, ROWS)
    mean = exposure * np.exp(design @ SLOPES) * random.gamma(0.5, 2, ROWS)
    return columns | {"y": random.poisson(mean), "t": exposure}


def heavy_tails(random, window):
    design, columns = predictors(random)
    skewed = np.exp(1.5 * design[:, 0])
    noise = random.standard_t(3, ROWS) * (1 + np.abs(design[:, 1]))
    return columns | {"x0": skewed, "y": 1e6 + 3 * np.sqrt(skewed) + noise}


def amounts(random, window):
    design, columns = predictors(random)
    return columns | {"y": np.exp(design @ SLOPES + 1.5 * random.normal(size=ROWS))}


def weighted(random, window):
    return logistic(random, window) | {"w": random.lognormal(4, 1.5, ROWS)}


def late_levels(random, window):
    """Levels keep appearing, one of them rare and one the new baseline; `year` is constant within a window."""
    design, columns = predictors(random)
    effects = dict(list({"m": 0, "rare": -2, "p": 1, "a": -1.5, "z": 3}.items())[: 2 + window // 7])
    share = np.array([0.004 if level == "rare" else 1 for level in effects])
    group = random.choice(list(effects), ROWS, p=share / share.sum())
    year = np.full(ROWS, 1997 + window // 10)
    predictor = design @ SLOPES + [effects[level] for level in group] + 0.05 * (year - 1997) - 2
    return columns | {"y": random.binomial(1, expit(predictor)), "g": group, "year": year, "one": np.ones(ROWS)}


STATIONARY = {
    "logistic": (logistic, {"family": "binomial"}),
    "rare events": (rare_events, {"family": "binomial"}),
    "wrong link and missing curves": (curved, {"family": "binomial", "link": "probit"}),
    "overdispersed counts, offset": (overdispersed, {"family": "poisson", "formula": FORMULA + " + offset(log(t))"}),
    "Gaussian, heavy tails and leverage": (heavy_tails, {}),
    "gamma on lognormal amounts": (amounts, {"family": "gamma"}),
    "survey weights": (weighted, {"family": "binomial", "weights": "w"}),
    "late levels, constant columns": (
        late_levels,
        {"family": "binomial", "formula": FORMULA + " + g + year + one", "open_factors": ["g"]},
    ),
}


def summaries(engine, batches):
    """The summary after each batch. The method learns nothing, since the timeline needs no posterior."""
    engine.method = _Idle(engine.method)
    columns = ({name: cells.tolist() for name, cells in own.items()} for own in batches)
    return (window.summary for window in closed_windows(engine, columns))


def drift_alerts(batches, *, alerts=AlertSpec(), stored=False, **settings):  # noqa: B008
    """Each drift alert with its window's number, from 0."""
    engine, watch, raised = Engine(ModelSpec(**{"formula": FORMULA} | settings)), DriftWatch(), []
    for summary in summaries(engine, batches):
        watch, new = watch_drift(watch, Analysis(engine, summary), alerts)
        watch = state_format.load(state_format.dump(watch), DriftWatch, "the watch") if stored else watch
        raised.extend((summary.windows - 1, alert) for alert in new)
    return raised


class _Idle:
    def __init__(self, method):
        self.start, self.widen = method.start, method.widen

    def update(self, state, window, context):
        return state


def shifted(random, term, size, before, after):
    slopes = SLOPES + size * (np.arange(10) == term)
    return (logistic(random, window, SLOPES if window < before else slopes) for window in range(before + after))


def caught(seed, size=0.5):
    """Whether a shift in a random coefficient, at a random window, is named within three windows; and alone."""
    random = np.random.default_rng(seed)
    term, before = int(random.integers(10)), int(random.integers(5, 30))
    raised = drift_alerts(shifted(random, term, size * random.choice([-1, 1]), before, 3), family="binomial")
    named = next((alert.terms for window, alert in raised if alert.kind == "drift" and window >= before), [])
    return f"x{term}" in named, named == [f"x{term}"]
