"""What the rejected rows mean for the figures, and what to write to keep them."""

from collections.abc import Iterator

from streambma.data.coding import MAX_OUTCOMES, Coding
from streambma.families.base import COUNTS
from streambma.formula.calls import quoted
from streambma.formula.syntax import Constant, Name, column_names, render, written
from streambma.results import Caveat
from streambma.settings import assignment
from streambma.summaries.core import Summary
from streambma.values.faults import MOST_EXAMPLES, Tally, cause_text
from streambma.values.scalars import to_number

_LARGE_SHARE = 0.05
# Below this share, impossible responses are taken for slips of typing.
_STRAY_SHARE = 0.01
_LISTED = 5
_ADVICE = {
    "invalid": "Mend the cells of {}, or write factor() if they are labels.",
    "out_of_range": "Mend the values of {}.",
    "undefined": "Rewrite {} so that every row has a value.",
    "unknown_level": "List the other levels of {}, or add it to open_factors.",
    "too_many_levels": "Group the levels of {}.",
    "late": "Raise window.allowed_lateness.",
    "unreadable": "Mend the records that cannot be read.",
}


def picked_by_response(coding: Coding, used: int, rejected: int, tally: Tally) -> str | None:
    """Why the used rows cannot stand for all, if too many others were rejected for their response's value."""
    rows = max(tally.counts.get("response", {}).values(), default=0)
    if rows <= _STRAY_SHARE * (used + rows):
        return None
    return (
        f"{rows:,} of {used + rejected:,} rows have a response that this model cannot take, and a fit to those that "
        f"could be used would be biased. {_response_advice(coding, tally)}"
    )


def rejection_caveats(coding: Coding, summary: Summary) -> Iterator[Caveat]:
    used, rejected, tally = summary.count, summary.rejected, summary.tally
    if problem := picked_by_response(coding, used, rejected, tally):
        yield Caveat(kind="response_rejected", terms=[], message=problem)
    strays = "response" in tally.counts and not problem
    if rejected and (strays or rejected >= _LARGE_SHARE * (used + rejected)):
        parts = [
            f"{rejected:,} of {used + rejected:,} rows ({_percent(rejected / (used + rejected))}) were rejected, "
            f"so the figures describe only the other {used:,}.",
            _comparison(coding, summary),
            f"Causes: {causes_text(tally, _LISTED)}." if tally.counts else "",
            *_advice(coding, tally, used + rejected),
            _response_advice(coding, tally) if strays else "",
        ]
        yield Caveat(kind="rejected_rows", terms=[], message=" ".join(filter(None, parts)))


def causes_text(tally: Tally, most: int) -> str:
    ranked = tally.ranked()
    more = [f"and {len(ranked) - most} more"] * (len(ranked) > most)
    return "; ".join([*(f"{cause_text(*cause)} ({rows:,})" for cause, rows in ranked[:most]), *more])


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.02 <= share <= 0.98 or share in (0, 1) else f"{share:.1%}"


def _comparison(coding: Coding, summary: Summary) -> str:
    lost, kept, name = summary.tally.outcomes, summary.outcomes, render(coding.formula.response)
    if not (lost.weight and kept.weight) or coding.family.slopes_by_outcome:
        return ""
    if coding.family.binary or coding.family.timed:
        rates = _percent(lost.mean), _percent(kept.mean)
        return f"The event rate of {name} is {rates[0]} in the rejected rows, and {rates[1]} in those used."
    return f"The mean of {name} is {lost.mean:.4g} in the rejected rows, and {kept.mean:.4g} in those used."


def _advice(coding: Coding, tally: Tally, read: int) -> Iterator[str]:
    """For the commonest cause, and any other that takes a large share by itself."""
    ranked, columns = tally.ranked(), dict[str, list[str]]()
    for (column, kind), _ in ranked[:1] + [pair for pair in ranked[1:] if pair[1] >= _LARGE_SHARE * read]:
        columns.setdefault(kind, []).append(column)
    terms = column_names(coding.formula.variables)
    if gaps := [written(column) for column in columns.get("missing", ()) if column in terms]:
        removal = " - ".join(gaps)
        yield (
            'To keep those rows, set missing = "indicator"; '
            f"or fill the gaps, or leave out the columns with most (after '.', write - {removal})."
        )
    yield from (advice.format(", ".join(columns[kind])) for kind, advice in _ADVICE.items() if kind in columns)


def _response_advice(coding: Coding, tally: Tally) -> str:
    column = next(name for name in (*tally.counts["response"], *coding.columns) if name in coding.columns)
    name, labels = written(column), tally.examples
    values = [label if to_number(label) != to_number(label) else to_number(label) for label in labels]
    numbers = [value for value in values if isinstance(value, float)]
    if coding.counts:
        fix = "Successes and failures must both be counts: write cbind(successes, trials - successes)."
    elif coding.family.timed and column in column_names([coding.response]):
        fix = f"Name the event, as in Surv(time, {name} == {quoted(Constant(values[-1] if values else 1.0))})."
    elif coding.family.timed:
        fix = "A time cannot be negative, and must end later than it starts."
    elif coding.family.categorical:
        fix = f"List all its levels, in their order and at most {MAX_OUTCOMES} of them."
    elif coding.family.binary and any(0 < value < 1 for value in numbers):
        fix = 'For a proportion, name the column of trials, as in weights = "n", or write cbind(successes, failures).'
    elif coding.family.binary:
        event = quoted(Constant(values[-1] if values else 1.0))
        fix = f"Name the event, as in I({name} == {event}) ~ ..., or list its two levels."
    elif len(numbers) < len(values):
        fix = "Write each as a plain number, such as -1234.5."
    elif coding.family.support is COUNTS:
        fix = 'For a rate, model the count and add offset(log(exposure)); for an amount, set family = "gaussian".'
    elif isinstance(coding.response, Name):
        fix = f'Set family = "gaussian", or model I({name} > 0) and ifelse({name} > 0, {name}, NA) apart.'
    else:
        fix = f"Write a response that every row has, such as {name} or log1p({name})."
    if not 0 < len(labels) < MOST_EXAMPLES:
        return f"{column} holds values such as {', '.join(labels[:3])}. {fix}" if labels else fix
    purpose = assignment("missing_codes", column, values)
    return f"{column} holds {', '.join(labels)}. {fix} To leave those rows out on purpose, set {purpose}."
