"""Screen a network: each site's empirical Bayes expected count, and its excess over sites like it (Hauer et al. 2002).

A site's mean is its predicted count μ times a gamma factor with mean 1 and shape θ. Given a count y, that factor is
gamma with shape θ + y and rate θ + μ.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from streambma.analysis.analysis import Analysis
from streambma.arrays import Floats
from streambma.data.response import read_response
from streambma.errors import InputError
from streambma.families.base import COUNTS
from streambma.numerics.quantiles import tails
from streambma.values.cells import Columns
from streambma.values.levels import level_of
from streambma.values.reader import ColumnReader

_LOG_THETAS = (-10.0, 15.0)


class Site(NamedTuple):
    """`weight` is the prediction's share in `expected`. The bounds are the excess's."""

    site: str
    rows: int
    observed: float
    predicted: float
    weight: float
    expected: float
    excess: float
    lower: float
    upper: float


class Ranking:
    def __init__(self, analysis: Analysis, column: str) -> None:
        if analysis.engine.coding.family.support is not COUNTS:
            raise InputError(f"rank needs a model of counts, and this one has family {analysis.engine.spec.family}")
        self._analysis, self._column = analysis, column
        self._totals: dict[str, Floats] = {}

    def add(self, columns: Columns) -> dict[int, str]:
        """Returns the reason for each row that cannot be used."""
        coding = self._analysis.engine.coding
        figures, faults = self._analysis.predict(columns, "average", None)
        reader = ColumnReader(coding.known_values(columns), faults, coding.date_format)
        predicted = np.zeros(reader.count)
        predicted[reader.usable] = figures["mean"]
        response, sites = read_response(reader, coding), reader.labels(self._column).renamed(level_of)
        reader.require(sites.codes < 0, [self._column])
        # A sampling weight says how many sites a row stands for, not what happened at its own.
        cases, used = (
            np.ones(reader.count) if self._analysis.engine.spec.sampling_weights else response.cases,
            reader.usable,
        )
        parts = np.ones(reader.count), cases * response.values, cases * predicted
        sums = np.array([np.bincount(sites.codes[used], part[used], len(sites.names)) for part in parts])
        for name, own in zip(sites.names, sums.T, strict=True):
            if own[0]:
                self._totals[name] = self._totals.get(name, 0.0) + own
        return reader.faults()

    def sites(self, level: float) -> tuple[list[Site], float]:
        """The largest excess first; and θ, which is the model's own or else the likeliest for these sites."""
        if not self._totals:
            raise InputError("no row could be used")
        rows, observed, predicted = np.array(list(self._totals.values())).T
        own = self._analysis.family.own
        theta = math.exp(own[0]) if own else _likeliest_theta(observed, predicted)
        shape, scale = theta + observed, predicted / (theta + predicted)
        bounds = (special.gammaincinv(shape, share) * scale - predicted for share in tails(level))
        figures = np.array(
            [observed, predicted, theta / (theta + predicted), shape * scale, shape * scale - predicted, *bounds]
        )
        sites = [
            Site(name, int(count), *own)
            for name, count, own in zip(self._totals, rows, figures.T.tolist(), strict=True)
        ]
        return sorted(sites, key=lambda site: (-site.excess, site.site)), theta


def _likeliest_theta(observed: Floats, predicted: Floats) -> float:
    def cost(log_theta: float) -> float:
        theta = math.exp(log_theta)
        return -float(
            stats.nbinom.logpmf(np.rint(observed), theta, theta / (theta + np.maximum(predicted, 1e-8))).sum()
        )

    return math.exp(optimize.minimize_scalar(cost, bounds=_LOG_THETAS, method="bounded").x)
