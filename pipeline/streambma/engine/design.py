"""From validated rows to what a method is given."""

from dataclasses import replace

from streambma.arrays import Floats
from streambma.features.coding import Coding
from streambma.features.layout import DesignLayout
from streambma.features.rows import Rows
from streambma.inference.method import Context
from streambma.inference.window import Window
from streambma.numerics.moments import Moments


def window(layout: DesignLayout, rows: Rows) -> Window:
    """The layout must hold every level that occurs in the rows."""
    return Window(layout.design(rows.recoded(layout.levels)), rows.response, rows.offset, rows.cases, rows.trials)


def moments(coding: Coding, rows: Window) -> Moments:
    less_offset = coding.family.least_squares and coding.formula.offsets
    return (replace(rows, response=rows.response - rows.offset) if less_offset else rows).moments


def context(layout: DesignLayout, moments: Moments, count: int, seed: int, guide: Floats | None = None) -> Context:
    return Context(moments, count, layout.candidates, layout.term_of, layout.columns, seed, guide)
