"""The residuals by bins of the prediction and of each number: the data of calibration and CURE plots."""

import numpy as np

from streambma.arrays import Floats
from streambma.checks import bins
from streambma.checks.expansion import ExpandedRows
from streambma.checks.fitting import CheckedFit
from streambma.checks.sums import BIN_TOTALS, Sum
from streambma.checks.variables import Variable
from streambma.results import Residuals

BIN_WORKING, BIN_SQUARES = "bin scores", "bin squares"
_MOST_PUBLISHED, _FEWEST_BINS, _DIGITS = 6, 3, 5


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
    stray, counts = np.abs((totals[..., bins.OBSERVED] - expected).cumsum(axis=1)).max(axis=1), filled.sum(axis=1)
    order = [at for at in (1 + (-stray[1:]).argsort(kind="stable")).tolist() if counts[at] >= _FEWEST_BINS]
    if not fit.family.free_dispersion:
        # A bin with no events has tiny residuals, and yet its total is as uncertain as the model says.
        squares = np.maximum(squares, unit**2 * fit.weighting * sums[BIN_WORKING][:, :, 0, 0])
    value, sd = middles(totals), np.sqrt(squares) / weight
    figures = np.array([value, weight * fit.context.scale, totals[..., bins.OBSERVED] / weight, expected / weight, sd])
    # Each figure is rounded to a few digits of its spread, which keeps the messages short.
    spread = np.where(filled, np.abs(value - value[np.arange(len(value)), filled.argmax(axis=1), None]), 0.0)
    sizes = np.array([spread, figures[1], sd, sd, sd]).max(axis=2, keepdims=True)
    power = 10.0 ** (_DIGITS - np.ceil(np.log10(np.maximum(sizes, 1e-100))))
    figures, names = (figures * power).round() / power, [None, *(variable.term for variable in fit.variables.binned)]
    return [
        Residuals(term=names[at], value=own[0], rows=own[1], observed=own[2], expected=own[3], sd=own[4])
        for at in ([0] if counts[0] > 1 else []) + sorted(order[:_MOST_PUBLISHED])
        for own in [figures[:, at, filled[at]].tolist()]
    ]
