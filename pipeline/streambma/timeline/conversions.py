"""Between spans and the other summaries of rows."""

from dataclasses import replace

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.inference.glm.folded import CORRECTION, LIKELIHOOD, Folded
from streambma.inference.method import Context
from streambma.numerics.moments import Moments
from streambma.numerics.quadratic import Quadratic
from streambma.timeline.expansion import prior_precision
from streambma.timeline.kernels import penalised_solve
from streambma.timeline.spans import Sums, Timeline

# Of a column's sum of squares about the timeline's centre: what rounding may leave of a constant.
_ROUNDING = 1e-11


def of_moments(moments: Moments, rows: int) -> Timeline:
    """One span without a time, for a Gaussian response whose moments these are."""
    products, total = np.pad(moments.scatter, (1, 0)), moments.scatter[-1, -1]
    products[0, 0] = moments.weight
    likelihood = Quadratic(products[:-1, :-1], products[-1, :-1], -total / 2)
    return _one_span(moments.mean[:-1], float(moments.mean[-1]), likelihood, rows, moments.weight, total)


def of_folded(folded: Folded | None, context: Context, rows: int) -> Timeline:
    """One span without a time. If the method has no quadratic to give, the span only counts the rows."""
    size = len(context.wiring.feeds)
    if folded is None:
        level = context.moments.mean[-1] * context.wiring.family.least_squares
        return _one_span(context.wiring.centre(context.moments.mean[:-1]), level, Quadratic.empty(size), rows, 0.0, 0.0)
    whole = sum(
        (folded.parts[name] for name in (LIKELIHOOD, CORRECTION) if name in folded.parts), Quadratic.empty(size)
    )
    weight, mode = (
        context.size / context.scale,
        penalised_solve(whole.precision, prior_precision(context), whole.linear),
    )
    mode[1 : 1 + len(context.wiring.family.parameters)] = 0.0
    pearson = folded.totals.pearson if folded.totals.pearson > 0 else weight
    likelihood = replace(whole, constant=whole.constant - float(whole.at(mode)) - pearson / 2)
    return _one_span(folded.centre, 0.0, likelihood, rows, weight, pearson)


def _one_span(centre: Floats, level: float, own: Quadratic, rows: int, weight: float, pearson: float) -> Timeline:
    squares = own.precision.diagonal()[None] * (pearson / weight if weight else 0.0)
    count, total, pairs, residual, constant = np.array([rows, weight, 0.0, pearson, own.constant])[:, None]
    likelihood = Quadratic(own.precision[None], own.linear[None])
    sums = Sums(count, total, pairs, residual, constant, squares, 0 * squares, likelihood)
    return Timeline(centre, float(level), np.full((1, 2), -np.inf), sums.packed())


def to_moments(timeline: Timeline) -> Moments:
    """Of the stored columns and a Gaussian response, over all the spans."""
    sums = timeline.joined(np.zeros(1, dtype=np.int64)).sums
    products = np.pad(sums.likelihood.precision[0], (0, 1))
    products[-1, :-1] = products[:-1, -1] = sums.likelihood.linear[0]
    products[-1, -1], weight = -2 * sums.constant[0], products[0, 0]
    shift = products[0, 1:] / weight
    scatter = products[1:, 1:] - weight * np.outer(shift, shift)
    whole = Moments(weight, np.append(timeline.centre, timeline.level) + shift, 0 * shift, scatter)
    return _with_constants(whole, scatter.diagonal() > _ROUNDING * products.diagonal()[1:], whole.mean)


def restricted(moments: Moments, timeline: Timeline, context: Context) -> Moments:
    """A longer stream's moments, made to stand for the rows of this timeline, in which some columns may be constant."""
    wiring, sums = context.wiring, timeline.joined(np.zeros(1, dtype=np.int64)).sums
    information, varies, means = (
        sums.likelihood.precision[0],
        np.zeros(len(moments.mean), np.bool_),
        moments.mean.copy(),
    )
    varies[: wiring.count - 1] = varies[-1] = True
    for coefficient in range(wiring.count, timeline.size):
        intercept, column = wiring.feeds[coefficient], wiring.sources[coefficient - 1]
        if information[intercept, intercept] > 0:
            shift, own = (
                information[intercept, coefficient] / information[intercept, intercept],
                information[coefficient],
            )
            varies[column] |= own[coefficient] - shift * own[intercept] > _ROUNDING * own[coefficient]
            means[column] = timeline.centre[coefficient - 1] + shift
    return _with_constants(moments.scaled(sums.weight[0] / moments.weight), varies, means)


def _with_constants(moments: Moments, varies: Flags, values: Floats) -> Moments:
    values = np.where(np.abs(values - values.round()) < 1e-9, values.round() + 0.0, values)
    mean, scatter = np.where(varies, moments.mean, values), moments.scatter * np.outer(varies, varies)
    return Moments(moments.weight, mean, moments.remainder * varies, scatter)
