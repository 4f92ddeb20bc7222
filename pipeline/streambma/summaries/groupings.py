"""Carry a summary's moments and state over a change in how its random terms' groups are stored."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from streambma.design.layout import DesignLayout
from streambma.inference.method import GroupedMethod, Method, StoredColumns
from streambma.numerics.moments import Moments


def stored_layout(layout: DesignLayout, moments: Moments) -> DesignLayout:
    """The layout of a summary with these levels. Format version 1 had a column for every group, however many."""
    fits = not layout.numbered or len(moments.mean) == len(layout.columns) + 1
    return layout if fits else DesignLayout(layout.coding, layout.levels, numbered=())


def regrouped(
    method: Method[Any], state: Any, moments: Moments, old: DesignLayout, new: DesignLayout
) -> tuple[Any, Moments, DesignLayout]:
    """Convert a method's state and its moments from the way `old` stores a grouping to the way `new` does.

    Also returns their layout, whose columns are among those of `new`. No method reads the moments of groups' columns,
    so those that change are left at zero.
    """
    if old.numbered == new.numbered and new.groups[: len(old.groups)] == old.groups:
        return state, moments, old
    assert isinstance(method, GroupedMethod)
    path = list(_path(old, new))
    for before, after in pairwise(StoredColumns(layout.cells, layout.groups) for layout in path):
        state = method.regrouped(state, before, after) if before.groups or after.groups else state
    last, known = path[-1], set(old.columns)
    shared, width = [column for column in last.columns if column in known], len(last.columns)
    moments = moments.select(np.append(old.positions(shared), len(old.columns)))
    return state, moments.widen(np.append(last.positions(shared), width), width + 1), last


def _path(old: DesignLayout, new: DesignLayout) -> Iterator[DesignLayout]:
    """Each step makes one change: a grouping gets its columns back, is numbered, or is numbered anew."""
    yield old
    coding, last = old.coding, old
    if old.numbered != new.numbered:
        yield DesignLayout(coding, old.levels, numbered=())
        yield (last := DesignLayout(coding, old.levels, numbered=new.numbered))
    if new.groups[: len(last.groups)] != last.groups:
        pairs = zip(coding.factors, old.levels, strict=True)
        levels = tuple(new.groups if factor in new.numbered else names for factor, names in pairs)
        yield DesignLayout(coding, levels, numbered=new.numbered)
