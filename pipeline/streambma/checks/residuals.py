"""The residuals by bins of the prediction and of each number: the data of calibration and CURE plots."""

import math

import numpy as np

from streambma.arrays import Floats
from streambma.checks import bins
from streambma.checks.expansion import ExpandedRows
from streambma.checks.fitting import CheckedFit
from streambma.checks.sums import BIN_TOTALS, Sum
from streambma.checks.variables import Variable
from streambma.results import Residuals

BIN_WORKING, BIN_SQUARES = "bin scores", "bin squares"
_MOST_PUBLISHED, _FEWEST_BINS, _DIGITS = 6, 3, 4


def record(rows: ExpandedRows) -> dict[str, Sum]:
    (observed, expected), weight, axis = rows.observed_and_expected, rows.window.weight, rows.sloped_axis
    totals = np.empty((len(rows.binned), bins.SCORE + 1, len(weight)))
    totals[:] = weight, weight, weight * observed, weight * observed**2, weight * expected, rows.score[0]
    totals[:, bins.VALUE] *= rows.binned
    return {
        BIN_TOTALS: Sum("vb.", rows.by_bin(totals, for_each_variable=True)),
        BIN_WORKING: Sum(f"vb{axis}c", rows.by_bin(rows.by_predictor[rows.sloped])),
        BIN_SQUARES: Sum(f"vb{axis}", rows.by_bin(rows.squares[rows.sloped]), 2),
        "bin residual squares": Sum("vb", rows.by_bin((weight * (observed - expected)) ** 2 / rows.repeats), 2),
    }


def middles(totals: Floats) -> Floats:
    """The variable's mean in each bin, and 0 in one that is empty."""
    return totals[..., bins.VALUE] / np.maximum(totals[..., bins.WEIGHT], 1e-300)


def bins_of(fit: CheckedFit, variable: Variable) -> Floats:
    """The totals of a number's bins that have rows. It has none if it is not binned."""
    totals = fit.sums[BIN_TOTALS][1:][fit.sums.binned == variable.columns[0]]
    return np.asarray(totals[totals[..., bins.WEIGHT] > 0])


def published(fit: CheckedFit) -> list[Residuals]:
    """By the prediction, and by the few numbers whose cumulative residuals stray furthest. A multinomial has none."""
    if fit.family.slopes_by_outcome:
        return []
    sums = fit.sums
    totals, squares = sums[BIN_TOTALS], sums["bin residual squares"]
    filled, weight = totals[..., bins.WEIGHT] > 0, np.maximum(totals[..., bins.WEIGHT], 1e-300)
    # The rows were predicted by earlier estimates. Their scores say how the residuals have changed since.
    unit = np.sqrt(squares / np.maximum(sums[BIN_SQUARES][..., 0], 1e-300))
    expected = totals[..., bins.EXPECTED] - unit * (fit.score(sums[BIN_WORKING][:, :, 0]) - totals[..., bins.SCORE])
    stray = np.abs((totals[..., bins.OBSERVED] - expected).cumsum(axis=1)).max(axis=1)
    order = [at for at in (1 + (-stray[1:]).argsort(kind="stable")).tolist() if filled[at].sum() >= _FEWEST_BINS]
    figures = np.array([totals[..., bins.VALUE], totals[..., bins.OBSERVED], expected, np.sqrt(squares)]) / weight
    names, found = [None, *(variable.term for variable in fit.variables.binned)], []
    for at in [0, *sorted(order[:_MOST_PUBLISHED])] if filled[0].sum() > 1 else []:
        own = figures[:, at, filled[at]]
        own = own[:, own[0].argsort()]
        (value,), (observed, fitted, sd) = _rounded(own[:1], np.ptp(own[0])), _rounded(own[1:], own[3].mean())
        rows = weight[at, filled[at]][figures[0, at, filled[at]].argsort()] * fit.context.scale
        (counts,) = _rounded(rows[None], rows.mean())
        found.append(Residuals(term=names[at], value=value, rows=counts, observed=observed, expected=fitted, sd=sd))
    return found


def _rounded(figures: Floats, size: float) -> list[list[float]]:
    """To a few digits of `size`, which keeps the messages short."""
    rounded: list[list[float]] = figures.round(_DIGITS - math.ceil(math.log10(max(size, 1e-100)))).tolist()
    return rounded
