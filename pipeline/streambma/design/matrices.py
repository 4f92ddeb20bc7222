"""From validated rows to what a method is given."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from streambma.arrays import Floats
from streambma.data.coding import Coding
from streambma.data.rows import Rows
from streambma.design.layout import DesignLayout
from streambma.inference.basis import Candidates
from streambma.inference.method import Context
from streambma.inference.window import Window
from streambma.inference.wiring import Fill, Wiring
from streambma.numerics.moments import Moments


def window(layout: DesignLayout, rows: Rows) -> Window:
    """The layout must hold every level that occurs in the rows."""
    design, cluster = layout.design(rows.recoded(layout.levels)), np.zeros(0) if rows.cluster is None else rows.cluster
    return Window(design, rows.response, rows.offset, rows.cases, rows.trials, cluster)


def moments(coding: Coding, rows: Window) -> Moments:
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
    """`overlapping` are the split terms whose levels are all to be kept, though together they fix the intercept."""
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
    coding, fixed = layout.coding, np.append(0.0, layout.fixed)
    in_use = np.array(layout.in_use, np.int64)
    return Wiring(coding.family, *layout.feeds, fixed, in_use, layout.first, layout.strata_columns)


@lru_cache(maxsize=32)
def _candidates(layout: DesignLayout, overlapping: frozenset[int]) -> Candidates:
    terms = [layout.columns[column].term for column in layout.candidates.tolist()] if overlapping else []
    firsts = layout.candidates[[terms.index(term) for term in overlapping if term in terms]]
    return Candidates(layout.candidates, layout.term_of, np.array(layout.parents, np.int64), layout.feeds[1][firsts])


def _fill(layout: DesignLayout, moments: Moments) -> Fill | None:
    if not layout.fillers:
        return None
    flags, mean = np.unique([filler.flags for filler in layout.fillers]), moments.mean.tolist()
    shares = np.zeros((len(flags), len(layout.columns)))
    for target, own, means in layout.fillers:
        known = (mean[value] / (1 - mean[gap]) if mean[gap] < 1 - 1e-12 else 0.0 for value, gap in means)
        shares[flags.searchsorted(own), target] += math.prod(known)
    return Fill(flags, shares)
