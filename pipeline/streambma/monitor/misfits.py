"""Caveats for a model whose own terms or settings do not suit the rows."""

from collections.abc import Iterator

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.curves import bends
from streambma.design.layout import Column
from streambma.formula.calls import quoted
from streambma.formula.syntax import render
from streambma.results import Caveat

_MANY_EVENTS, _LARGE_SHARE = 100, 0.5
# A table of counts seldom has so many rows that each stand for so many cases.
_SURVEY_ROWS, _SURVEY_WEIGHT = 1000, 100


def of_model(analysis: Analysis) -> Iterator[Caveat]:
    yield from _standouts(analysis)
    yield from _knots(analysis)
    yield from _baseline(analysis)
    yield from _weights(analysis)


def _standouts(analysis: Analysis) -> Iterator[Caveat]:
    layout, coding = analysis.layout, analysis.engine.coding
    for number, column in analysis.fit.details.standouts:
        variable, *others = coding.formula.terms[layout.parents[number]].variables
        if not others and variable in layout.ordered and not coding.factors[variable].split:
            name = layout.name(column) if column >= 0 else f"{render(variable)}[{layout.ordered[variable][0]}]"
            message = (
                f"{render(variable)} is left out as a whole, but {name} stands out from its other levels. "
                f"To select each level on its own, write each({quoted(variable)})."
            )
            yield Caveat(kind="level_stands_out", terms=[layout.term_names[number]], message=message)


def _knots(analysis: Analysis) -> Iterator[Caveat]:
    moments = analysis.context.moments
    for term, line, _ in bends(analysis):
        (column,), knots = analysis.layout.positions([Column(line, ())]), term.expander.knots
        mean, sd = moments.mean[column], np.sqrt(moments.scatter[column, column] / moments.weight)
        if moments.varies[column] and (not knots[0] <= mean <= knots[-1] or sd > knots[-1] - knots[0]):
            message = (
                f"{term.text()} can bend only from {knots[0]:g} to {knots[-1]:g}, and its rows now have mean "
                f"{mean:.4g} and sd {sd:.3g}. Start again with knots that span them, as in knots=c(0, 10, 20, 30)."
            )
            yield Caveat(kind="narrow_knots", terms=[term.text()], message=message)


def _baseline(analysis: Analysis) -> Iterator[Caveat]:
    context = analysis.context
    if not context.wiring.family.timed or context.observations < _MANY_EVENTS:
        return
    hazards = np.array(analysis.family.own)
    expected = np.exp(hazards - hazards.max()) * context.moments.mean[: len(hazards)]
    if expected.max() > _LARGE_SHARE * expected.sum():
        message = (
            f"Most events fall in {analysis.layout.own_labels[int(expected.argmax())]}, where the baseline hazard is "
            "taken as constant. If it is not, the slopes are biased: start again with more cut_points there."
        )
        yield Caveat(kind="coarse_baseline", terms=[], message=message)


def _weights(analysis: Analysis) -> Iterator[Caveat]:
    spec, summary = analysis.engine.spec, analysis.summary
    if not spec.weights or spec.proportions or spec.cluster or analysis.engine.coding.counts:
        return
    total = summary.outcomes.weight
    fractional = abs(total - round(total)) > 1e-12 * total + 1e-6
    if fractional or (summary.count >= _SURVEY_ROWS and total >= _SURVEY_WEIGHT * summary.count):
        message = (
            f"The weights in {spec.weights} look like a survey's, and make {summary.count:,} rows count as "
            f"{total:,.0f} cases. If they are not counts of identical rows, the evidence is wrong: name the column "
            "as sampling_weights instead."
        )
        yield Caveat(kind="survey_weights", terms=[], message=message)
