"""Caveats for a model whose own terms or settings do not suit the rows."""

import math
from collections.abc import Iterator

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.curves import bends
from streambma.arrays import Floats
from streambma.data.coding import MAX_CUT_POINTS
from streambma.design.layout import Column
from streambma.formula.calls import quoted
from streambma.formula.syntax import render
from streambma.results import Caveat

_MANY_EVENTS, _LARGE_SHARE = 100, 0.5
# In log hazard, from one interval to the next.
_STEEP_STEP = 0.15
_EVENTS_PER_STRATUM = 5
# A table of counts seldom has so many rows that each stand for so many cases.
_SURVEY_ROWS, _SURVEY_WEIGHT = 1000, 100


def of_model(analysis: Analysis) -> Iterator[Caveat]:
    yield from _outstanding_levels(analysis)
    yield from _narrow_knots(analysis)
    yield from _coarse_baseline(analysis)
    yield from _small_strata(analysis)
    yield from _survey_weights(analysis)


def _outstanding_levels(analysis: Analysis) -> Iterator[Caveat]:
    layout, coding = analysis.layout, analysis.engine.coding
    for number, column in analysis.fit.details.standouts:
        variable, *others = coding.formula.terms[layout.parents[number]].variables
        if not others and variable in layout.ordered and not coding.factors[variable].split:
            name = layout.name(column) if column >= 0 else f"{render(variable)}[{layout.ordered[variable][0]}]"
            message = (
                f"{render(variable)} is left out as a whole, but {name} stands out from its other levels. "
                f"To select each level on its own, write each({quoted(variable)}) in its place."
            )
            if not analysis.engine.spec.entry.splits:
                message += ' That needs method = "auto".'
            yield Caveat(kind="level_stands_out", terms=[layout.term_names[number]], message=message)


def _narrow_knots(analysis: Analysis) -> Iterator[Caveat]:
    moments = analysis.context.moments
    for term, line, _ in bends(analysis):
        (column,), knots = analysis.layout.positions([Column(line, ())]), term.expander.knots
        mean, sd = moments.mean[column], np.sqrt(moments.scatter[column, column] / moments.weight)
        if moments.varies[column] and (not knots[0] <= mean <= knots[-1] or sd > knots[-1] - knots[0]):
            digits = 1 - math.floor(math.log10(sd))
            wider = ", ".join(f"{round(mean + step * sd, digits):.12g}" for step in (-1.5, -0.75, 0, 0.75, 1.5))
            message = (
                f"{term.text()} can bend only from {knots[0]:g} to {knots[-1]:g}, and its rows now have mean "
                f"{mean:.4g} and sd {sd:.3g}. Start again from data that span them, or give such knots, as in "
                f"curve({quoted(term.expander.base)}, knots=c({wider}))."
            )
            yield Caveat(kind="narrow_knots", terms=[term.text()], message=message)


def _coarse_baseline(analysis: Analysis) -> Iterator[Caveat]:
    context, labels = analysis.context, analysis.layout.own_labels
    if not context.wiring.family.timed or context.observations < _MANY_EVENTS:
        return
    coding, events = analysis.engine.coding, _event_shares(analysis)
    fullest, lengths = int(events.argmax()), np.diff([0.0, *coding.cut_points, np.inf])
    # Rounded times say nothing about the hazard within one unit, so such an interval cannot be cut further.
    if events[fullest] > _LARGE_SHARE and lengths[fullest] > 1.5 * coding.family.time_resolution:
        message = (
            f"Most events fall in {labels[fullest]}, where the baseline hazard is taken as constant. "
            "If it is not, the slopes are biased: start again with more cut_points there."
        )
        yield Caveat(kind="coarse_baseline", terms=[], message=message)
    elif len(coding.times) == 2 and 1 < len(labels) < MAX_CUT_POINTS - 5 and events[fullest] < 0.99:
        # The trend of the log hazard from one interval to the next, weighted by the intervals' events.
        place = np.arange(len(labels)) - events @ np.arange(len(labels))
        step = abs(float((events * place) @ np.array(analysis.family.own) / (events @ place**2)))
        if step - 2 / math.sqrt(context.observations * (events @ place**2)) > _STEEP_STEP:
            message = (
                f"The baseline hazard changes by a factor of about {math.exp(step):.2f} from one interval to the next, "
                "and is taken as constant within each. Where rows enter late, as when age is the time, that biases the "
                f"slopes: start again with more cut_points, up to {MAX_CUT_POINTS}."
            )
            yield Caveat(kind="coarse_baseline", terms=[], message=message)


def _event_shares(analysis: Analysis) -> Floats:
    """About what share of the events falls in each interval: its hazard times its time at risk, over all strata."""
    moments, wiring, stored = analysis.context.moments, analysis.context.wiring, analysis.estimate.coefficients
    intervals, flags = np.arange(wiring.count - 1), np.unique(wiring.sources[wiring.strata])
    log_hazard, at_risk = stored[None, 1 : wiring.count], moments.mean[None, intervals]
    if len(flags):
        shifts = np.zeros((len(flags), wiring.count))
        shifts[flags.searchsorted(wiring.sources[wiring.strata]), wiring.feeds[wiring.strata + 1]] = stored[
            wiring.strata + 1
        ]
        log_hazard = log_hazard + shifts[:, :1] + shifts[:, 1:]
        at_risk = moments.scatter[np.ix_(flags, intervals)] / moments.weight + moments.mean[flags, None] * at_risk
    expected = (np.exp(log_hazard - log_hazard.max()) * np.maximum(at_risk, 0.0)).sum(axis=0)
    return np.asarray(expected / (expected.sum() or 1.0))


def _small_strata(analysis: Analysis) -> Iterator[Caveat]:
    for term in (term for term in analysis.engine.coding.formula.terms if term.stratifies):
        strata, events = len(analysis.layout.ordered[term.variables[0]]), analysis.context.observations
        if strata > 2 and events < _EVENTS_PER_STRATUM * strata:
            message = (
                f"{term.text()} has {strata} strata for about {events:.0f} events. Each stratum's hazard is estimated, "
                "so with so few events the intervals are too narrow, and the slopes may be too large. Use fewer strata."
            )
            yield Caveat(kind="small_strata", terms=[term.text()], message=message)


def _survey_weights(analysis: Analysis) -> Iterator[Caveat]:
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
        if spec.prior not in ("bic", "flat") or spec.quasi or not spec.entry.clusters:
            message += " That needs the default method and prior, no quasi, and no s() or random term."
        yield Caveat(kind="survey_weights", terms=[], message=message)
