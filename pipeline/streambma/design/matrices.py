"""Build what an inference method works on: a window's design matrix, its moments, and the context of a fit."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from streambma.arrays import Floats
from streambma.data.coding import Coding
from streambma.data.rows import Rows
from streambma.design import imputation
from streambma.design.layout import DesignLayout
from streambma.inference.basis import Candidates
from streambma.inference.method import Context
from streambma.inference.window import Window
from streambma.inference.wiring import Fill, Wiring
from streambma.numerics.moments import Moments


def window(layout: DesignLayout, rows: Rows) -> Window:
    """The rows as a design matrix with their responses and weights. The layout must have every level that they have."""
    design, cluster = layout.design(rows.recoded(layout.levels)), np.zeros(0) if rows.cluster is None else rows.cluster
    return Window(design, rows.response, rows.offset, rows.cases, rows.trials, cluster)


def moments(coding: Coding, rows: Window) -> Moments:
    """The means and cross-products of the design and the response, which for least squares is less its offset."""
    less_offset = coding.family.least_squares and coding.formula.offsets
    return (replace(rows, response=rows.response - rows.offset) if less_offset else rows).moments


def context(
    layout: DesignLayout,
    moments: Moments,
    count: int,
    seed: int,
    expansion_point: Floats | None = None,
    scale: float = 1.0,
    overlapping: frozenset[int] = frozenset(),
) -> Context:
    """Everything that a method needs to know besides its own state.

    `overlapping` are the `each()` terms that keep a coefficient for every level, with no baseline. Those columns add up
    to the intercept's, which does no harm since no likely model includes them all.
    """
    candidates, fill = _candidates(layout, overlapping), _fill(layout, moments)
    return Context(
        fill.moments(moments) if fill else moments,
        count,
        candidates,
        layout.cells,
        wiring(layout),
        fill,
        seed,
        expansion_point,
        scale,
        layout.groups,
    )


@lru_cache(maxsize=32)
def wiring(layout: DesignLayout) -> Wiring:
    """How this layout's coefficients combine into the family's linear predictors."""
    coding, fixed = layout.coding, np.append(0.0, layout.fixed)
    in_use = np.array(layout.in_use, np.int64)
    return Wiring(coding.family, *layout.feeds, fixed, in_use, layout.first, layout.strata_columns)


@lru_cache(maxsize=32)
def _candidates(layout: DesignLayout, overlapping: frozenset[int]) -> Candidates:
    terms = [layout.columns[column].term for column in layout.candidates.tolist()] if overlapping else []
    firsts = layout.candidates[[terms.index(term) for term in overlapping if term in terms]]
    return Candidates(layout.candidates, layout.term_of, np.array(layout.parents, np.int64), layout.feeds[1][firsts])


def _fill(layout: DesignLayout, moments: Moments) -> Fill | None:
    """What to add to the design so that each missing number takes the mean so far, or its regression if imputed."""
    imputed = list(imputation.shares(layout, moments)) if layout.crossed else []
    if not layout.fillers and not imputed:
        return None
    sources = [np.array([filler.flags for filler in layout.fillers], np.int64), *(share.columns for share in imputed)]
    flags, mean = np.unique(np.concatenate(sources)), moments.mean.tolist()
    shares = np.zeros((len(flags), len(layout.columns)))
    for target, own, means in layout.fillers:
        known = (mean[value] / (1 - mean[gap]) if mean[gap] < 1 - 1e-12 else 0.0 for value, gap in means)
        shares[flags.searchsorted(own), target] += math.prod(known)
    for target, columns, weights in imputed:
        np.add.at(shares[:, target], flags.searchsorted(columns), weights)
    return Fill(flags, shares)
