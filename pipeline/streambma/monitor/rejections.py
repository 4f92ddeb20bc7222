"""What the rejected rows mean for the figures, and what to change in order to keep them."""

from collections.abc import Iterator

from streambma.config.model import ModelSpec
from streambma.data.advice import event_choices, literal, missing_codes_setting, removal
from streambma.data.coding import MAX_OUTCOMES, Coding
from streambma.data.response import time_at_risk
from streambma.families.base import COUNTS
from streambma.formula.calls import quoted
from streambma.formula.syntax import Constant, Name, column_names, render, written
from streambma.results import Caveat
from streambma.summaries.summary import Summary
from streambma.values.faults import MOST_EXAMPLES, Tally, Total, cause_text

_LARGE_SHARE = 0.05
# Impossible responses are taken for typing errors if they are below this share of the rows.
_TYPO_SHARE = 0.01
# They are never taken so if there are this many, and more than there are rows of a binary response's rarer outcome.
_SEVERAL = 5
_LISTED = 5
_ADVICE = {
    "out_of_range": "Correct the values of {}.",
    "outlier": 'If the extreme values of {} are real, set outliers = "warn".',
    "undefined": "Rewrite {} so that every row has a value.",
    "unknown_level": "List the other levels of {}, or add it to open_factors.",
    "too_many_levels": "Group the levels of {}.",
    "late": "Raise window.allowed_lateness.",
    "unreadable": "Correct the records that cannot be read.",
}


def picked_by_response(
    coding: Coding, used: int, rejected: int, tally: Tally, outcomes: Total | None = None
) -> str | None:
    """Why a fit to the used rows would be biased, if too many others were rejected for their response's value.

    `outcomes` are the used rows' responses. With rare events, a small share of all rows may be most of the events.
    """
    rows = max(tally.counts.get("response", {}).values(), default=0)
    if rows <= _TYPO_SHARE * (used + rows) and not (outcomes and _may_be_the_events(coding, used, tally, outcomes)):
        return None
    return (
        f"{rows:,} of {used + rejected:,} rows have a response that this model cannot take, and a fit to those that "
        f"could be used would be biased. {_response_advice(coding, tally, used, outcomes)}"
    )


def _may_be_the_events(coding: Coding, used: int, tally: Tally, outcomes: Total) -> bool:
    if not (coding.family.binary or coding.family.timed) or not outcomes.weight:
        return False
    rows = tally.counts.get("response", {}).get(coding.response_column or render(coding.response), 0)
    if rows and outcomes.mean == 1 and tally.examples == ("2",):
        # The response is coded 1 and 2.
        return True
    return rows >= _SEVERAL and rows > used * min(outcomes.mean, 1 - outcomes.mean)


def rejection_caveats(spec: ModelSpec, summary: Summary) -> Iterator[Caveat]:
    coding, used, rejected, tally = spec.coding(), summary.count, summary.rejected, summary.tally
    if problem := picked_by_response(coding, used, rejected, tally, summary.outcomes):
        yield Caveat(kind="response_rejected", terms=[], message=problem)
    few_responses = "response" in tally.counts and not problem
    if rejected and (few_responses or rejected >= _LARGE_SHARE * (used + rejected)):
        parts = [
            f"{rejected:,} of {used + rejected:,} rows ({_percent(rejected / (used + rejected))}) were rejected, "
            f"so the figures describe only the other {used:,}.",
            _comparison(coding, summary),
            f"Causes: {causes_text(tally, _LISTED)}." if tally.counts else "",
            *_advice(spec, tally, used + rejected),
            _response_advice(coding, tally, used, summary.outcomes) if few_responses else "",
        ]
        yield Caveat(kind="rejected_rows", terms=[], message=" ".join(filter(None, parts)))


def causes_text(tally: Tally, most: int) -> str:
    """The `most` commonest causes of rejection, each with its number of rows."""
    ranked = tally.ranked()
    more = [f"and {len(ranked) - most} more"] if len(ranked) > most else []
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


def _advice(spec: ModelSpec, tally: Tally, read: int) -> Iterator[str]:
    """Remedies for the commonest cause, and for any other that takes a large share of the rows by itself."""
    coding, ranked, columns = spec.coding(), tally.ranked(), dict[str, list[str]]()
    for (column, kind), _ in ranked[:1] + [pair for pair in ranked[1:] if pair[1] >= _LARGE_SHARE * read]:
        columns.setdefault(kind, []).append(column)
    if gaps := [column for column in columns.get("missing", ()) if column in column_names(coding.formula.variables)]:
        yield _gap_advice(spec, gaps)
    yield from (_invalid_advice(coding, column) for column in columns.get("invalid", ()))
    yield from (advice.format(", ".join(columns[kind])) for kind, advice in _ADVICE.items() if kind in columns)


def _gap_advice(spec: ModelSpec, columns: list[str]) -> str:
    coding = spec.coding()
    # A row cannot do without its offset or its group, and not every method can fit a number with gaps.
    groups = [column for factor in coding.factors.values() for column in factor.grouping]
    needed = {*groups, *column_names([*coding.formula.offsets, *([] if spec.entry.fills else coding.numeric)])}
    leaving = f"{removal(coding, columns)}, which biases the effect of anything that it confounds"
    if needed & set(columns):
        return f"To keep those rows, supply the missing values, or {leaving}."
    if spec.entry.fills:
        return f'To keep those rows, set missing = "impute". Or {leaving}.'
    return f'To keep those rows, {leaving}; or set missing = "indicator", which leaves part of that bias.'


def _invalid_advice(coding: Coding, column: str) -> str:
    name = written(column)
    if any(use.column == column and use.kind == "date" for use in coding.uses):
        return f"Say how the dates in {column} are written, by setting date_format, such as dmy or mdy."
    if column in coding.plain_columns:
        return (
            f"Correct the cells of {column}. If they are labels, write factor({name}); if some text stands for a "
            f'number, write such as ifelse({name} == "> 89", 90, {name}).'
        )
    return f"Correct the cells of {column}."


def _response_advice(coding: Coding, tally: Tally, used: int, outcomes: Total | None) -> str:
    """The remedy for the commonest kind of impossible response."""
    blamed = tally.counts["response"]
    part = max(blamed, key=lambda name: blamed[name])
    if coding.family.timed and part not in (render(coding.response), *column_names([coding.response])):
        return _time_advice(coding, part)
    nodes = [node for node in (*coding.counts, coding.response) if render(node) == part]
    columns = [part] if part in coding.columns else column_names(nodes or [coding.response])
    # The examples cannot be told apart if they come from several columns.
    column, labels = columns[0], tally.examples if len(blamed) == len(columns) == 1 else ()
    fix = _fix(coding, column, labels, used)
    if not 0 < len(labels) < MOST_EXAMPLES:
        return f"{column} holds values such as {', '.join(labels[:3])}. {fix}" if labels else fix
    # If the other rows all have one outcome, these rows hold the second, and must not be left out.
    two_outcomes = coding.family.binary or coding.family.timed
    if not used or (two_outcomes and outcomes and outcomes.weight and outcomes.mean in (0, 1)):
        return f"{column} holds {', '.join(labels)}. {fix}"
    setting = missing_codes_setting(coding, column, list(map(literal, labels)))
    return f"{column} holds {', '.join(labels)}. {fix} If such a value stands for unknown, set {setting}."


def _time_advice(coding: Coding, part: str) -> str:
    times, event = list(map(quoted, coding.times)), quoted(coding.response)
    if len(times) == 2 and part == time_at_risk(coding):
        start, stop = times
        return (
            "A row's time at risk must end later than it starts. To leave the others out, as R does, write "
            f"Surv({start}, ifelse({stop} > {start}, {stop}, NA), {event})."
        )
    guarded = [
        f"ifelse({time} >= 0, {time}, NA)" if part in (render(node), *column_names([node])) else time
        for time, node in zip(times, coding.times, strict=True)
    ]
    return (
        "A time cannot be negative, and must be a plain number. Correct those cells, or to leave out negative times "
        f"write Surv({', '.join(guarded)}, {event})."
    )


def _fix(coding: Coding, column: str, labels: tuple[str, ...], used: int) -> str:
    """What to write or set so that the model takes the responses of which `labels` are examples."""
    name, family = written(column), coding.family
    numbers = [value for value in map(literal, labels) if isinstance(value, float)]
    if coding.counts:
        return (
            "Successes and failures must both be counts: write cbind(successes, trials - successes). "
            "For a proportion p of n trials, write cbind(round(p * n), n - round(p * n))."
        )
    if family.categorical:
        return f"List all its levels, in their order and at most {MAX_OUTCOMES} of them."
    if family.binary and any(0 < value < 1 for value in numbers):
        return 'For a proportion, name the column of trials, as in weights = "n", or write cbind(successes, failures).'
    if (family.binary or family.timed) and not coding.response_column:
        return f"{render(coding.response)} must be 0 or 1: write a condition in its place, with == or >."
    if family.binary or family.timed:
        accepted = coding.outcomes.declared if coding.outcomes else ("1",) if used else ()
        choices = event_choices(coding, column, [*accepted, *labels])
        counted = family.binary and len(numbers) > 1 and min(numbers) > 1
        successes = f" If it counts successes, write cbind({name}, trials - {name})." if counted else ""
        return f"{choices[0].upper()}{choices[1:]}; every other value then counts as no event.{successes}"
    if words := [label for label in labels if isinstance(literal(label), str)]:
        example = f"ifelse({name} == {quoted(Constant(words[0]))}, NUMBER, {name})"
        return f"Write each as a plain number, such as -1234.5, or say in the formula what it stands for: {example}."
    if family.support is COUNTS:
        return 'For a rate, model the count and add offset(log(exposure)); for an amount, set family = "gaussian".'
    if isinstance(coding.response, Name):
        return f'Set family = "gaussian", or model I({name} > 0) and ifelse({name} > 0, {name}, NA) apart.'
    # With a zero the only trouble, the logarithm of one more is defined, and suits a Gaussian response.
    shifted = f", such as {name} or log1p({name})" if labels == ("0",) and family.least_squares else ""
    return f"Write a response that every row has{shifted}."
