"""What the checks say of an analysis: its caveats, and its residuals by bins."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.arrays import Ints
from streambma.checks import residuals
from streambma.checks.fitting import CheckedFit, is_sorted_by_outcome
from streambma.checks.leak import leaks
from streambma.checks.registry import caveats_of
from streambma.checks.variables import Variables, variables
from streambma.results import Caveat, Residuals
from streambma.summaries.checking import of_kept_rows

# Score tests are too rough with fewer rows than this, in all and for each coefficient.
_FEWEST_ROWS, _ROWS_A_COEFFICIENT = 50, 5


class Checked(NamedTuple):
    caveats: list[Caveat]
    residuals: list[Residuals]


def checked(analysis: Analysis) -> Checked:
    """A leak distorts every other check, and so is told alone. Values that overflow must not stop a worker."""
    engine, context, sums = analysis.engine, analysis.context, analysis.summary.checks
    chosen, caveats, binned = variables(engine.layout(analysis.summary.levels)), list[Caveat](), list[Residuals]()
    with (
        np.errstate(over="raise", invalid="raise", divide="raise"),
        suppress(FloatingPointError, np.linalg.LinAlgError),
    ):
        caveats += leaks(context, chosen, sums)
        if fit := _fit(analysis, chosen):
            binned = residuals.published(fit)
            caveats = caveats or list(caveats_of(fit, engine.checks, engine.spec))
    return Checked(caveats, binned)


def _fit(analysis: Analysis, chosen: Variables) -> CheckedFit | None:
    """Rows that came sorted by outcome were expanded at estimates that followed it. Only a Gaussian fit to all the rows
    is exact anywhere, so any other is checked on the method's own sample.
    """
    engine, summary, context = analysis.engine, analysis.summary, analysis.context
    sums, dependence = summary.checks, _dependence
    if sums and is_sorted_by_outcome(sums):
        # In that order, neighbouring residuals are alike under any model.
        dependence = _of_clusters
        if not (context.wiring.family.least_squares and sums.rows >= sums.count - 0.5):
            sums = of_kept_rows(engine, engine.method, summary, analysis.estimate.coefficients)
    fewest = max(_FEWEST_ROWS, _ROWS_A_COEFFICIENT * len(context.basis.places))
    if not sums or min(sums.rows, sums.count) < fewest or not context.response_varies:
        return None
    return CheckedFit(sums, context, chosen, partial(dependence, analysis))


def _dependence(analysis: Analysis, columns: Ints) -> float:
    """How many times larger a score's variance is than for independent rows, as these stored columns' own are."""
    over_time = analysis.over_time
    if not over_time.search:
        return 1.0
    own = np.isin(analysis.context.basis.places, columns + 1)
    serial = over_time.usual_widening**2 if analysis.engine.spec.dependence == "serial" else 1.0
    lagged = float(over_time.search.model.noise.lag_factor[own].max(initial=1.0))
    return max(lagged, serial, _of_clusters(analysis, columns))


def _of_clusters(analysis: Analysis, columns: Ints) -> float:
    if not analysis.engine.spec.cluster:
        return 1.0
    return float(analysis.over_time.allowance[np.isin(analysis.context.basis.places, columns + 1)].max(initial=1.0))
