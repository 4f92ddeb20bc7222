"""What the posterior says of each `curve(x)`: its shape, and the curve averaged over the models."""

from collections.abc import Iterator

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.arrays import Floats
from streambma.formula.terms import BendTerm
from streambma.inference.ensemble import Ensemble
from streambma.numerics.quantiles import point_interval
from streambma.results import CurveShape, Smooth

_POINTS, _COMPONENTS = 41, 16


def bends(analysis: Analysis) -> Iterator[tuple[BendTerm, int, int]]:
    """The nonlinear part of each `curve(x)`, with the positions in the formula of its linear term and of itself."""
    terms = analysis.engine.coding.formula.terms
    return ((term, terms.index(term.line), at) for at, term in enumerate(terms) if isinstance(term, BendTerm))


def curves(analysis: Analysis, pips: Floats) -> tuple[list[CurveShape], list[Smooth]]:
    shapes, drawn = [], list[Smooth]()
    for term, line, bend in bends(analysis):
        by_term = dict(zip(analysis.fit.basis.terms.tolist(), pips.tolist(), strict=True))
        any_effect, bent = by_term.get(line, 0.0), by_term.get(bend, 0.0)
        straight = max(any_effect - bent, 0.0)
        shapes.append(CurveShape(term=term.text(), no_effect=max(1 - straight - bent, 0.0), line=straight, curve=bent))
        drawn += _drawn(analysis, term)
    return shapes, drawn


def _drawn(analysis: Analysis, term: BendTerm) -> Iterator[Smooth]:
    """The curve between its outer knots, relative to its mean over the rows; one for each outcome if multinomial."""
    fit, layout, expander, level = analysis.fit, analysis.layout, term.expander, analysis.engine.spec.credible_level
    basis, grid = fit.basis, np.linspace(expander.knots[0], expander.knots[-1], _POINTS)
    values = dict(zip(term.derived()[0].variables, expander.columns(grid), strict=True)) | {
        term.line.variables[0]: grid
    }
    rows: dict[str | None, Floats] = {}
    for place, column in enumerate(basis.columns.tolist()):
        if len(parts := layout.parts[column]) == 1 and parts[0][0] in values:
            working = rows.setdefault(layout.columns[column].outcome, np.zeros((len(basis.places), _POINTS)))
            working[place + 1] = (values[parts[0][0]] - basis.centre[place]) / basis.unit[place]
    for outcome, working in rows.items():
        raw = working * basis.scale[:, None]
        if isinstance(fit, Ensemble):
            lower, upper = fit.contrasts(working, _COMPONENTS).interval(level)
        elif (draws := fit.details.coefficient_draws) is not None:
            points = draws.reshape(-1, len(raw)) @ raw
            lower, upper = point_interval(np.ones(len(points)), points, level)
        else:
            return
        name, mean = term.text() + ("" if outcome is None else f" ({outcome})"), fit.average()[0] @ raw
        yield Smooth(term=name, grid=grid.tolist(), mean=mean.tolist(), lower=lower.tolist(), upper=upper.tolist())
