"""Settle the levels of a response from its first values, or refuse one whose meaning cannot be known."""

from collections.abc import Iterator, Sequence

from streambma.config.model import ModelSpec
from streambma.data.advice import event_choices, order_request
from streambma.data.coding import MAX_OUTCOMES
from streambma.data.detect import Profile
from streambma.errors import InputError
from streambma.formula.calls import bare, name_of, quoted
from streambma.formula.labelling import gives_labels
from streambma.formula.syntax import Name, written
from streambma.results import Caveat
from streambma.settings import assignment
from streambma.values.levels import AlphabeticalLevels, likeness, sort_levels
from streambma.values.scalars import show, to_number

# A spelling this rare beside the second commonest outcome is a bad cell, not a third outcome.
_TYPO_SHARE = 0.05
_CENSORED_AND_EVENT = ("1", "2")


def labelled_response(spec: ModelSpec) -> str | None:
    """The response's column, if its values are labels even when they are numbers: `factor(y)`, or a survival status."""
    coding = spec.coding()
    plain = isinstance(coding.formula.response, Name) and not coding.family.categorical
    return None if plain else coding.response_column


def outcomes_seen(profile: Profile) -> list[str]:
    """The distinct outcomes of a text response, commonest first, whatever their letter case."""
    spellings: dict[str, str] = {}
    counts: dict[str, int] = {}
    for label, count in profile.levels.most_common():
        outcome = spellings.setdefault(likeness(label), label)
        counts[outcome] = counts.get(outcome, 0) + count
    ranked = sorted(counts, key=lambda outcome: -counts[outcome])
    return ranked[:2] + [rare for rare in ranked[2:] if counts[rare] > _TYPO_SHARE * counts[ranked[1]]]


def response_levels(spec: ModelSpec, column: str, profile: Profile) -> Sequence[str]:
    """The levels to declare for a response that has none yet. There are none if it can be read as it is."""
    family = spec.distribution
    if family.timed:
        return _status_levels(spec, column, profile)
    return (_category_levels if family.categorical else _binary_levels)(spec, column, profile)


def _status_levels(spec: ModelSpec, column: str, profile: Profile) -> Sequence[str]:
    """As in R, a status of 1 and 2 means censored and event. Words other than yes and no could mean either."""
    if profile.is_text and not profile.is_yes_no:
        seen = sort_levels(outcomes_seen(profile))
        raise InputError(f"{column} holds {', '.join(seen[:8])}; {event_choices(spec.coding(), column, seen)}")
    numbers = {level for level in profile.levels if 0 <= to_number(level) <= 3}
    return _CENSORED_AND_EVENT if numbers == set(_CENSORED_AND_EVENT) else ()


def status_hints(given: ModelSpec, settled: ModelSpec) -> Iterator[Caveat]:
    """Say so if the data, and not the user, chose 2 as a survival model's event."""
    column = settled.coding().response_column
    if settled.distribution.timed and column and settled.outcomes and column not in given.levels:
        message = (
            f"{column} is coded 1 and 2. As in R, 1 is taken as censored and 2 as the event. "
            f"If it is the other way round, set {assignment('levels', column, [2, 1])}."
        )
        yield Caveat(kind="status_coding", terms=[column], message=message)


def _binary_levels(spec: ModelSpec, column: str, profile: Profile) -> Sequence[str]:
    binary, categories = spec.distribution.binary, profile.categories or ()
    if len(categories) == 2:
        return categories
    if not (profile.is_text or labelled_response(spec) or (binary and categories)):
        return ()
    if example := profile.duration_example:
        raise InputError(
            f"the response {column} holds durations, such as {show(example)}; write days({written(column)})"
        )
    if example := profile.formatted_number_example:
        raise InputError(f"the response {column} has cells such as {show(example)}; write plain numbers, as -1234.5")
    if not binary:
        raise InputError(
            f"the response {column} is text; use family binomial for two outcomes, and ordinal or multinomial for more"
        )
    if profile.is_yes_no and not categories and not spec.outcomes:
        return ()
    outcomes = _in_order(outcomes_seen(profile), categories)
    if len(outcomes) > 2:
        raise InputError(
            f"the response {column} has more than two outcomes, {outcomes[:5]}; "
            f"use family ordinal or multinomial, or {event_choices(spec.coding(), column, outcomes)}"
        )
    return () if len(outcomes) == 1 and profile.is_yes_no and not spec.outcomes else outcomes


def _category_levels(spec: ModelSpec, column: str, profile: Profile) -> Sequence[str]:
    """Only an order needs declaring: numbers have their own, and unordered outcomes may come at any time."""
    if len(profile.levels) > MAX_OUTCOMES:
        raise InputError(f"the response {column} has more than {MAX_OUTCOMES} outcomes; group them, as cut() does")
    ordered, coding = spec.distribution.ordered, spec.coding()
    if coding.factors[coding.response].declared and ordered:
        return ()
    if profile.categories and not (ordered and isinstance(profile.categories, AlphabeticalLevels)):
        return profile.categories
    if ordered and profile.is_text:
        raise InputError(order_request(column, sort_levels(list(profile.levels))))
    return ()


def require_order(spec: ModelSpec) -> None:
    """Refuse an ordinal response such as `ifelse(x > 9, "high", "low")`, whose labels would go alphabetically."""
    coding = spec.coding()
    response = bare(coding.formula.response)
    if coding.family.ordered and name_of(response) == "ifelse" and gives_labels(response):
        levels = coding.factors[coding.response].declared
        if any(to_number(level) != to_number(level) for level in levels):
            raise InputError(
                f"the outcomes {', '.join(levels)} are text, with no order; list them from the lowest up, "
                f'as in factor({quoted(response)}, levels=c("lowest", ..., "highest"))'
            )


def _in_order(outcomes: Sequence[str], categories: Sequence[str]) -> list[str]:
    return sorted(sort_levels(outcomes), key=lambda name: [*categories, name].index(name) if categories else 0)


def add_second_outcome(spec: ModelSpec, profile: Profile) -> ModelSpec:
    """A text response that had shown only its baseline learns its event from new rows."""
    (baseline,) = spec.outcomes
    new = [name for name in outcomes_seen(profile) if likeness(name) != likeness(baseline)]
    if not new:
        return spec
    column, outcomes = str(spec.coding().response_column), _in_order([baseline, new[0]], profile.categories or ())
    if outcomes[0] != baseline:
        choices = " or ".join(assignment("levels", column, order) for order in (outcomes, outcomes[::-1]))
        raise InputError(
            f"{column} held only {baseline!r} at first, which was taken as the baseline, and now holds {new[0]!r}; "
            f"start again with its levels declared, the baseline first and then the event: {choices}"
        )
    return spec.changed(levels=spec.levels | {column: outcomes})
