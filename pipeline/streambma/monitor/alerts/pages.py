"""Decide which findings about the model are worth waking a person for. The others are `info`, or are left out.

A warning must be about something that a person can check or change, and must say what.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.formula.syntax import column_names
from streambma.formula.terms.expanded import ExpandedTerm
from streambma.monitor.over_time import change_text, place_text
from streambma.results import Alert, Caveat, Change, Update

# A feed is young while it has fewer rows than this for each coefficient.
_YOUNG_ROWS = 15
# After a warning about a term, others of that kind about it are only `info` for so many windows.
_QUIET_WINDOWS = 50
# What is seen in a level that should have had fewer of the rarer outcome than this may well be chance.
_LEAST_EXPECTED = 10
_ADVICE = {
    "separated": "Check that the term does not record the outcome itself; if it does not, join such levels to others.",
    "drift": "Check what changed at the source.",
    "sign_flipped": "Check whether its column's meaning or coding has changed, and review what rested on the old sign.",
}


def worth_an_alert(posterior: Update, analysis: Analysis) -> Update:
    """The update without the `separated` terms that may be so only because they have few rows yet."""

    def narrowed(caveat: Caveat) -> list[Caveat]:
        if caveat.kind != "separated":
            return [caveat]
        terms = [term for term in caveat.terms if _is_clearly_separated(analysis, term)]
        return [replace(caveat, terms=terms, message=f"{caveat.message} {_ADVICE[caveat.kind]}")] if terms else []

    if all(caveat.kind != "separated" for caveat in posterior.caveats):
        return posterior
    return replace(posterior, caveats=[own for caveat in posterior.caveats for own in narrowed(caveat)])


def triaged(
    paged: Mapping[str, int], alerts: Sequence[Alert], posterior: Update, analysis: Analysis, *, events_unusual: bool
) -> tuple[dict[str, int], list[Alert]]:
    """Set the severity of `drift` and `sign_flipped` alerts, and add their advice.

    `paged` has, by kind and term, the number of the window of the last warning, and is returned up to date.
    `events_unusual` says whether an excess or a deficit is open, which a change in the level would only repeat.
    """
    paged, result = dict(paged), []
    for alert in alerts:
        curved, young = _curved_terms(analysis), posterior.n < _YOUNG_ROWS * len(analysis.context.basis.places)
        terms = alert.terms
        if alert.kind == "sign_flipped":
            if terms[0] in curved:
                continue
            terms = [term for term in terms if not _depends_on_other_terms(analysis, term)]
        elif alert.kind == "drift":
            changes = [change for change in posterior.changes if change_text(change) in alert.message]
            alert = replace(alert, message=_by_term(alert.message, [own for own in changes if own.term in curved]))
            terms = [term for term in terms if not (events_unusual and (term == "Intercept" or term in curved))]
            terms = [term for term in terms if not _rests_on_few_rows(analysis, term, changes)]
        else:
            result.append(alert)
            continue
        names = [f"{alert.kind} {term}" for term in terms]
        if young or all(name in paged and posterior.windows - paged[name] < _QUIET_WINDOWS for name in names):
            result.append(replace(alert, severity="info"))
        else:
            paged |= dict.fromkeys(names, posterior.windows)
            advice = _ADVICE[alert.kind]
            if alert.kind == "drift" and analysis.engine.spec.forgetting != "auto":
                advice += ' To follow such changes, see forgetting = "auto".'
            result.append(replace(alert, message=f"{alert.message} {advice}"))
    return paged, result


def _by_term(message: str, changes: Sequence[Change]) -> str:
    """One column of a spline or a season means nothing by itself, so its change is told as the whole term's."""
    for change in changes:
        message = message.replace(change_text(change), f"the shape of {change.term} changed {place_text(change)}")
    return message


def _curved_terms(analysis: Analysis) -> set[str]:
    return {term.text() for term in analysis.engine.coding.formula.terms if isinstance(term, ExpandedTerm)}


def _depends_on_other_terms(analysis: Analysis, name: str) -> bool:
    """Beside x:z, I(x^2) or a curve in x, the sign of x is only that of its slope at one arbitrary point."""
    coding = analysis.engine.coding
    columns = {term.text(): (set(column_names(term.variables)), len(term.variables)) for term in coding.written.terms}
    if name not in columns:
        return False
    own, order = columns.pop(name)
    return any(own <= other and order <= other_order for other, other_order in columns.values())


def _rarer_outcomes(analysis: Analysis) -> float:
    """How many rows have the rarer outcome or, for counts, how many events there are. For other responses, the rows."""
    family, moments = analysis.engine.coding.family, analysis.context.moments
    rate = moments.mean[analysis.layout.in_use].max() if family.categorical else moments.mean[-1]
    if family.binary or family.categorical:
        return float(moments.weight * min(rate, 1 - rate))
    return float(moments.weight * (1.0 if family.free_dispersion else rate))


def _rests_on_few_rows(analysis: Analysis, term: str, changes: Sequence[Change]) -> bool:
    """Whether each of the term's changes is in a level that has had few rows on one side of it."""
    moments, count = analysis.context.moments, analysis.summary.count
    columns = {name: place - 1 for name, _, place in analysis.layout.listing if place > 0}
    own = [(columns.get(change.name), change.rows / count) for change in changes if change.term == term]
    return bool(own) and all(
        column is not None
        and moments.indicators[column]
        and moments.mean[column] * min(share, 1 - share) * _rarer_outcomes(analysis) < _LEAST_EXPECTED
        for column, share in own
    )


def _is_clearly_separated(analysis: Analysis, term: str) -> bool:
    """Whether the term has a level with one outcome only in so many rows that more rows will not cure it."""
    layout, moments, rarer = analysis.layout, analysis.context.moments, _rarer_outcomes(analysis)
    columns = [
        at for at, column in enumerate(layout.columns) if column.term >= 0 and layout.term_names[column.term] == term
    ]
    if not columns or analysis.engine.coding.family.joint:
        return rarer >= _LEAST_EXPECTED * len(analysis.context.basis.places)
    if not moments.indicators[columns].any():
        # A number may have only just begun to vary, as a year does. For a flag, n r² is about the expected count.
        variances = np.maximum(moments.scatter.diagonal()[columns] * moments.scatter[-1, -1], 1e-300)
        return bool(moments.weight * (moments.scatter[columns, -1] ** 2 / variances).max() >= _LEAST_EXPECTED)
    share, rate = moments.mean[columns], moments.mean[-1]
    events = moments.scatter[columns, -1] / moments.weight + share * rate
    # The rows outside a level may be the pure ones, as when a flag is one column.
    share, events = np.append(share, 1 - share), np.append(events, rate - events)
    pure = (events <= 1e-9 * rate) | ((share - events <= 1e-9 * rate) & analysis.engine.coding.family.binary)
    return bool(rarer * share[pure].max(initial=0.0) >= _LEAST_EXPECTED)
