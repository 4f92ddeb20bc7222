"""Whether another site's summary can be merged, and its conversion to this site's order of terms."""

from dataclasses import replace

import numpy as np

from streambma.data.coding import Levels
from streambma.errors import InputError
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary


def mergeable(engine: Engine, levels: Levels, source: Engine, summary: Summary) -> Summary:
    """`source`'s summary, ready to merge with one of `engine`'s that has these levels; or an error with the reason."""
    spec, theirs = engine.spec, source.spec
    # `y ~ .` spells out the columns in each file's own order.
    reordered = spec.formula != theirs.formula and engine.entry.partitioned and _terms(engine) == _terms(source)
    if reordered:
        theirs = theirs.changed(formula=spec.formula)
    problem = spec.conflict(theirs)
    if not problem and spec.decay != theirs.decay:
        problem = f"its forgetting is {theirs.decay:g}, not {spec.decay:g}"
    if not problem:
        summary = _in_order(engine, source, summary) if reordered else summary
        problem = engine.coding.over_limit([len({*a, *b}) for a, b in zip(levels, summary.levels, strict=True)])
    if problem:
        raise InputError(f"cannot merge the other model: {problem}")
    return summary


def _terms(engine: Engine) -> object:
    formula = engine.coding.formula
    return formula.response, set(formula.offsets), {frozenset(term.variables) for term in formula.terms}


def _in_order(engine: Engine, source: Engine, summary: Summary) -> Summary:
    by_factor = dict(zip(source.coding.factors, summary.levels, strict=True))
    levels = tuple(by_factor[factor] for factor in engine.coding.factors)
    place = {column: position for position, column in enumerate(_columns(engine, levels))}
    positions = np.array([place[column] for column in _columns(source, summary.levels)], dtype=np.int64)
    return engine.with_columns_at(replace(summary, levels=levels, streaks=None), positions, len(positions))


def _columns(engine: Engine, levels: Levels) -> list[frozenset[object]]:
    """Each stored column as the set of its variables and levels, which is the same for `a:b` and `b:a`."""
    layout = engine.layout(levels)
    return [
        frozenset([column.outcome, *(parts or [column.cell])])
        for column, parts in zip(layout.columns, layout.parts, strict=True)
    ]
