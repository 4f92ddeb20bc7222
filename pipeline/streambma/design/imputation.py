"""`missing = "impute"`: fill a gap with the regression of its variable on the row's other predictors.

The filled value m·(a + bᵀz) is linear in the stored columns m and m·z, where m flags the gap. So, like a mean, it is
put in when fitting, with the a and b of all rows so far. The order of the rows, merges and withdrawals then change
nothing. The products m·z are stored from the variable's first gap on.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.design.layout import DesignLayout
from streambma.formula.gaps import GapTerm
from streambma.numerics.moments import Moments

# Two variables go missing together if a gap in one changes the chance of a gap in the other by this much.
_TOGETHER = 0.1
# A ridge worth so many rows steadies the regression on the known rows, and its correction in the rows with gaps.
_RIDGE_ROWS, _CORRECTION_RIDGE_ROWS = 1.0, 5.0
# The filled values' slope is flatter by about this multiple of the share of the response that their errors explain.
_FLATTENING = 0.7
# What rounding may leave of a sum of squares.
_ROUNDING = 1e-13


class Share(NamedTuple):
    """Stored column `target` gets the stored `columns`, times these `weights`."""

    target: int
    columns: Ints
    weights: Floats


class _Target(NamedTuple):
    """A stored column that holds the variable's column number `value`, times some `others` among the features.

    `shift` leads from a column to its copy for this one's outcome. The column of the filled values' `own` slope holds
    nothing else.
    """

    column: int
    value: int
    others: list[int]
    shift: int
    own: bool


class _Source(NamedTuple):
    """A variable with gaps. Its `values` are features, and `crossed` has its flag's product with 1 and each feature."""

    values: Ints
    flag: int
    crossed: Ints
    is_factor: bool
    targets: list[_Target]


class _Plan(NamedTuple):
    """Features are numbered from 1, after a constant. `flags` has the feature that marks each one's gaps, or 0."""

    columns: Ints
    flags: Ints
    sources: list[_Source]
    # The response's place among the moments, or each outcome's. Under least squares no slope is flattened.
    responses: Ints


class _Sums(NamedTuple):
    """The centred features' products where a variable is `present` and `absent`, and with the responses if present."""

    present: Floats
    absent: Floats
    responses: Floats


def shares(layout: DesignLayout, moments: Moments) -> Iterator[Share]:
    """What the regressions add to a design whose missing numbers have been filled with their means.

    In an interaction, the predicted departure from the mean is multiplied by the means of the other variables.
    """
    plan = _plan(layout)
    if not plan.sources or not moments.weight:
        return
    raw_mean = np.append(1.0, moments.mean[plan.columns])
    known = np.where(plan.flags > 0, 1 - raw_mean[plan.flags], 1.0)
    mean = np.where(known > 1e-12, raw_mean / np.maximum(known, 1e-12), 0.0)
    # The features, less their means, and 0 in their gaps.
    centring = np.eye(len(mean))
    centring[1:, 0] = -mean[1:]
    centring[np.arange(len(mean)), plan.flags] += mean * (plan.flags > 0)
    raw, with_responses = _products(moments, np.append(-1, plan.columns), plan.responses)
    whole = centring @ raw @ centring.T
    varies = whole.diagonal() > _ROUNDING * raw.diagonal()
    for source in plan.sources:
        raw, in_gaps = _products(moments, source.crossed, plan.responses)
        absent = centring @ raw @ centring.T
        if min(absent[0, 0], whole[0, 0] - absent[0, 0]) <= 1e-9 * whole[0, 0]:
            continue
        sums = _Sums(whole - absent, absent, centring @ (with_responses - in_gaps))
        slopes = _regression(plan, source, sums, varies, 1 - raw_mean) * varies[source.values]
        centred = slopes.copy()
        centred[0] -= absent[0] @ slopes / absent[0, 0]
        flatter, stored = _visibly_flatter(source, sums, slopes, centred), source.crossed >= 0
        for column, value, others, shift, own in source.targets:
            # A factor's level for gaps has a coefficient, which keeps its meaning if the filled values average 0.
            weights = (centred if own or source.is_factor else slopes)[:, value] @ centring
            weights *= flatter[value] if own else math.prod(mean[others])
            yield Share(column, source.crossed[stored] + shift, weights[stored])


def _regression(plan: _Plan, source: _Source, sums: _Sums, varies: Flags, unflagged: Floats) -> Floats:
    """The features' coefficients for each of a variable's columns. `unflagged` is 1 less each feature's mean.

    A feature that goes missing together with the variable is mostly known where the regression is fitted, and unknown
    where it is used. So it is left out at first, and what it says of the residual is then added where it is known.
    """
    (present, absent, _), values, features = sums, source.values, np.arange(len(varies))
    usable = varies & (plan.flags != source.flag) & (features != source.flag)
    flags = np.where(np.isin(features, plan.flags), features, plan.flags)
    # The share of rows in which each feature is known: in the variable's gaps, and outside them.
    inside, outside = (unflagged[flags] - part[0, flags] / part[0, 0] for part in (absent, present))
    together = usable & (flags > 0) & (np.abs(inside - outside) > _TOGETHER)
    squares = (present + absent).diagonal()
    # However many rows there are, the ridge must outweigh rounding, since a factor's columns add up to 1.
    ridge = np.append(0.0, squares[1:]) * max(1 / squares[0], 1e-8)
    slopes = _solved(present, _RIDGE_ROWS * ridge, present[:, values], usable & ~together)
    if (extra := together & (plan.flags > 0)).any():
        rows = extra * inside.clip(0) * absent[0, 0] / np.maximum(outside * present[0, 0], 1.0)
        left = (present[:, values] - present @ slopes) * rows[:, None]
        slopes += _solved(absent, _CORRECTION_RIDGE_ROWS * ridge, left, usable)
    return slopes


def _visibly_flatter(source: _Source, sums: _Sums, slopes: Floats, centred: Floats) -> Flags:
    """For each of a variable's columns, whether its filled values' slope should be a standard error flatter.

    Only then do they get a slope of their own, since that also costs most of what their rows say of other terms.
    """
    errors = np.eye(len(slopes))[:, source.values] - slopes
    unexplained = np.maximum(np.vecdot(errors.T @ sums.present, errors.T), 1e-300)
    share = np.square(errors.T @ sums.responses).max(axis=1, initial=0.0) / unexplained / sums.present[0, 0]
    evidence = share * sums.present[0, 0] * np.vecdot(centred.T @ sums.absent, centred.T)
    return np.asarray((_FLATTENING * share.clip(0, 1)) ** 2 * evidence > unexplained)


def _solved(products: Floats, ridge: Floats, right: Floats, used: Flags) -> Floats:
    solution, matrix = np.zeros(right.shape), products[np.ix_(used, used)] + np.diag(ridge[used])
    scale = np.sqrt(np.abs(matrix.diagonal()))[:, None]
    solution[used] = np.linalg.solve(matrix / scale / scale.T, right[used] / scale) / scale
    return solution


def _products(moments: Moments, columns: Ints, responses: Ints) -> tuple[Floats, Floats]:
    """The sums of products of these stored columns with one another, and with the standardised responses.

    A column of −1 stands for ones if it comes first, and else for zeros.
    """
    stored, responses = columns >= 0, responses[moments.varies[responses]]
    mean = np.where(stored, moments.mean[columns] + moments.remainder[columns], np.arange(len(columns)) == 0)
    scatter = moments.scatter.take(columns, 0) * stored[:, None]
    spread = np.sqrt(moments.scatter[responses, responses] / moments.weight)
    return scatter.take(columns, 1) * stored + moments.weight * np.outer(mean, mean), scatter[:, responses] / spread


@lru_cache(maxsize=32)
def _plan(layout: DesignLayout) -> _Plan:
    features, terms = layout.features, layout.coding.formula.terms
    number = {layout.parts[feature.column][0]: at for at, feature in enumerate(features, 1)}
    flag_of = {feature.variable: at for at, feature in enumerate(features, 1) if feature.is_flag}
    flags = [0, *(0 if feature.is_flag else flag_of.get(feature.variable, 0) for feature in features)]
    sources = []
    for variable, crossed in layout.crossed.items():
        values = [at for at, flag in enumerate(flags) if flag == flag_of[variable]]
        targets = []
        for column, ((term, _, _), parts) in enumerate(zip(layout.columns, layout.parts, strict=True)):
            held = [number.get(part, 0) for part in parts] if term >= 0 and not terms[term].stratifies else []
            for feature in set(held).intersection(values):
                others, shift = [other for other in held if other != feature], column - int(layout.feeds[1][column])
                targets.append(_Target(column, values.index(feature), others, shift, isinstance(terms[term], GapTerm)))
        columns = np.array([features[flag_of[variable] - 1].column, *crossed])
        sources.append(_Source(np.array(values, int), flag_of[variable], columns, variable in layout.ordered, targets))
    family, columns = layout.coding.family, np.array([feature.column for feature in features], dtype=np.int64)
    responses = layout.in_use if family.categorical else [] if family.least_squares else [len(layout.columns)]
    return _Plan(columns, np.array(flags), sources, np.array(responses, dtype=np.int64))
