"""Complete a model's settings from data: expand `.`, find the factors, and name the outcomes."""

from collections.abc import Mapping, Sequence
from math import isnan

from streambma.config.from_data.knots import with_knots_of
from streambma.config.model import ModelSpec
from streambma.data.coding import MAX_LEVELS, MAX_OUTCOMES
from streambma.data.detect import Profile, match_columns
from streambma.errors import InputError
from streambma.formula.calls import quoted
from streambma.formula.expression import Use
from streambma.formula.parsing import parse_formula
from streambma.formula.syntax import CONSTANTS, INITIALS, Constant, Name, written
from streambma.settings import assignment
from streambma.values.levels import is_boolean, likeness, sort_levels
from streambma.values.scalars import is_missing, show, to_number

# A spelling this rare beside the second commonest outcome is a bad cell, not a third outcome.
_STRAY_SHARE = 0.05
_NAMED = (*CONSTANTS, *INITIALS)


def expand_dot(spec: ModelSpec, names: Sequence[str], place: str) -> ModelSpec:
    """Spell out the formula's terms for data with these columns."""
    named = match_columns(
        parse_formula(spec.formula, [name for name in names if name in _NAMED], dot=False).columns, names, place
    )
    own = {theirs: ours for ours, theirs in named.items()}
    match_columns([*spec.levels, *spec.open_factors], [own.get(name, name) for name in names], place)
    apart = spec.weights, spec.sampling_weights, spec.cluster
    match_columns(
        list(spec.missing) if isinstance(spec.missing, dict) else [], [own.get(name, name) for name in names], place
    )
    coded = match_columns(list(spec.missing_codes), [own.get(name, name) for name in names], place)
    return spec.changed(
        missing_codes={coded[name]: codes for name, codes in spec.missing_codes.items()},
        formula=str(parse_formula(spec.formula, [own.get(name, name) for name in names if name not in apart])),
    )


def inherit(spec: ModelSpec, stored: ModelSpec) -> ModelSpec:
    """Take over what data settled when a stored state was begun, unless `spec` says otherwise."""
    formula = parse_formula(with_knots_of(spec.formula, stored.formula), parse_formula(stored.formula).columns)
    learned = [column for column in stored.open_factors if column not in spec.levels]
    return spec.changed(
        formula=str(formula),
        cut_points=stored.cut_points if spec.cut_points is None else spec.cut_points,
        proportions=spec.proportions or stored.proportions,
        levels=stored.levels | spec.levels,
        open_factors=list(dict.fromkeys([*spec.open_factors, *learned])),
    )


def undecided_columns(spec: ModelSpec) -> list[str]:
    """The columns that stand alone in the formula and are not declared: each may be a factor."""
    formula = parse_formula(spec.formula)
    alone = (variable for term in formula.terms for variable in term.variables)
    columns = list(dict.fromkeys(variable.text for variable in alone if isinstance(variable, Name)))
    return [
        name
        for name in [*filter(None, [spec.coding().response_column]), *columns]
        if name not in (*spec.levels, *spec.open_factors)
    ]


def labelled_response(spec: ModelSpec) -> str | None:
    """The column of a response such as `factor(y)`, whose values are labels even if they are numbers."""
    coding = spec.coding()
    return (
        None if isinstance(coding.formula.response, Name) and not coding.family.categorical else coding.response_column
    )


def outcomes_seen(profile: Profile) -> list[str]:
    """The distinct outcomes of a text response, commonest first, whatever their letter case."""
    spellings: dict[str, str] = {}
    counts: dict[str, int] = {}
    for label, count in profile.levels.most_common():
        outcome = spellings.setdefault(likeness(label), label)
        counts[outcome] = counts.get(outcome, 0) + count
    ranked = sorted(counts, key=lambda outcome: -counts[outcome])
    return ranked[:2] + [rare for rare in ranked[2:] if counts[rare] > _STRAY_SHARE * counts[ranked[1]]]


def declare(spec: ModelSpec, profiles: Mapping[str, Profile], place: str) -> ModelSpec:
    """Make each text or categorical predictor an open factor, and give a text response its levels."""
    levels, factors, coding = dict(spec.levels), list(spec.open_factors), spec.coding()
    undecided, computed = undecided_columns(spec), {use.column for use in coding.uses if use.kind == "number"}
    wrapped = {factor.column for factor in coding.factors.values() if factor.open and not factor.grouping}
    wrapped -= {*computed, *levels}
    for column, profile in profiles.items():
        if column in undecided and profile.empty and profile.categories is None:
            raise InputError(
                f"{column} has no values in {place}, so its type is unknown; "
                "start with more rows, or declare its levels if it is a factor"
            )
        if column in undecided and column == coding.response_column:
            levels |= _outcomes(spec, column, profile)
        elif column in undecided and profile.categories is None and profile.is_text:
            _require_factor(column, profile)
            if joined := profile.yes_no_levels:
                levels[column] = joined
            else:
                factors.append(column)
        elif (listed := profile.categories) is not None and (column in undecided or column in wrapped):
            used = tuple(level for level in listed if len(listed) <= MAX_LEVELS or level in profile.levels)
            levels |= {column: used} if used else {}
            factors += [column] * (column not in factors)
    spec = spec.changed(levels=levels, open_factors=factors)
    for use in spec.coding().uses:
        if use.column in profiles and not profiles[use.column].empty and use.column != coding.response_column:
            _require_type(use, profiles[use.column], declared=use.column in (*spec.levels, *spec.open_factors))
    return spec


def _outcomes(spec: ModelSpec, column: str, profile: Profile) -> dict[str, tuple[str, ...]]:
    binary, categories = spec.distribution.binary, profile.categories or ()
    if spec.distribution.categorical:
        return _categories(spec, column, profile)
    if len(categories) == 2:
        return {column: categories}
    if not (profile.is_text or labelled_response(spec) or (binary and categories)):
        return {}
    if example := profile.stray_duration:
        raise InputError(
            f"the response {column} holds durations, such as {show(example)}; write days({written(column)})"
        )
    if example := profile.stray_number:
        raise InputError(f"the response {column} has cells such as {show(example)}; write plain numbers, as -1234.5")
    if not binary:
        raise InputError(
            f"the response {column} is text; use family binomial for two outcomes, and ordinal or multinomial for more"
        )
    if profile.is_yes_no and not categories and not spec.outcomes:
        return {}
    outcomes = _in_order(outcomes_seen(profile), categories)
    if len(outcomes) > 2:
        event = outcomes[-1] if isnan(to_number(outcomes[-1])) else to_number(outcomes[-1])
        raise InputError(
            f"the response {column} has more than two outcomes, {outcomes[:5]}; "
            f"name the event, as in I({written(column)} == {quoted(Constant(event))}) ~ ..., "
            "or use family ordinal or multinomial"
        )
    if len(outcomes) == 1 and profile.is_yes_no and not spec.outcomes:
        return {}
    return {column: tuple(outcomes)} if outcomes else {}


def _categories(spec: ModelSpec, column: str, profile: Profile) -> dict[str, tuple[str, ...]]:
    """Only an order needs declaring: numbers have their own, and unordered outcomes may come at any time."""
    if len(profile.levels) > MAX_OUTCOMES:
        raise InputError(f"the response {column} has more than {MAX_OUTCOMES} outcomes; group them, as cut() does")
    if profile.categories:
        return {column: profile.categories}
    if spec.distribution.ordered and profile.is_text and not spec.coding().factors[spec.coding().response].declared:
        listed = assignment("levels", column, sort_levels(list(profile.levels)))
        raise InputError(f"the outcomes of {column} are text, with no order; list them from the lowest up in {listed}")
    return {}


def _in_order(outcomes: Sequence[str], categories: Sequence[str]) -> list[str]:
    return sorted(sort_levels(outcomes), key=lambda name: [*categories, name].index(name) if categories else 0)


def _require_type(use: Use, profile: Profile, *, declared: bool) -> None:
    """Refuse a computation or comparison that no value of the column could satisfy."""
    column, name, example = use.column, written(use.column), next(iter(profile.levels), "")
    if use.kind == "number" and not profile.numbers and not profile.is_boolean:
        fix = f"days({name})" if profile.holds_times else f"{name} == {quoted(Constant(example))}"
        raise InputError(f"{column} holds values such as {show(example)}, but the formula needs a number; write {fix}")
    for label in (label for label in use.listed if not is_missing(label)):
        if not profile.words and not declared and isnan(to_number(label)):
            raise InputError(f"{column} holds numbers, which can never equal {show(label)}; compare it with a number")
        if profile.words and all(map(is_boolean, profile.labels)) and not is_boolean(label):
            raise InputError(f"{column} is true or false, and can never equal {show(label)}; write {name} == TRUE")


def _require_factor(column: str, profile: Profile) -> None:
    name = written(column)
    for kind, example in ("dates", profile.stray_date), ("durations", profile.stray_duration):
        if example:
            raise InputError(
                f"{column} holds {kind}, such as {show(example)}; write days({name}) in its place, "
                f"or leave it out (after '.', write - {name})"
            )
    if example := profile.stray_number:
        raise InputError(
            f"{column} looks like numbers, but most cells, such as {show(example)}, are not plain ones; "
            f"write them as -1234.5 is, with missing ones empty, or write factor({name}) if they are labels"
        )
    if profile.too_many_levels:
        raise InputError(
            f"{column} is text with more than {MAX_LEVELS} distinct values, too many for a factor; "
            f"group them, or leave it out (after '.', write - {name})"
        )


def list_levels(spec: ModelSpec, profiles: Mapping[str, Profile]) -> tuple[ModelSpec, list[str]]:
    """For a config: list the levels seen, and note each factor that is closed so that its spellings join."""
    levels, factors, notes = dict(spec.levels), list(spec.open_factors), []
    for column in dict.fromkeys(factor.column for factor in spec.coding().factors.values() if factor.open):
        if column in levels or column not in profiles or not profiles[column].is_text:
            continue
        spellings: dict[str, list[str]] = {}
        for level, _ in profiles[column].levels.most_common():
            spellings.setdefault(likeness(level), []).append(level)
        twins = [" = ".join(names) for names in spellings.values() if names[1:]]
        if (twins or column in factors) and not profiles[column].too_many_levels:
            levels[column] = tuple(sort_levels([names[0] for names in spellings.values()]))
            if twins:
                factors = [name for name in factors if name != column]
                notes.append(
                    f"levels of {column} differ only in case or spacing, and are declared as one: "
                    f"{', '.join(twins[:10])}. So it is not in open_factors, and a row with a new level is rejected."
                )
    return spec.changed(levels=levels, open_factors=factors), notes


def add_second_outcome(spec: ModelSpec, profile: Profile) -> ModelSpec:
    """A text response that had shown only its baseline learns its event from new rows."""
    (baseline,) = spec.outcomes
    new = [name for name in outcomes_seen(profile) if likeness(name) != likeness(baseline)]
    if not new:
        return spec
    column, outcomes = spec.coding().response_column, _in_order([baseline, new[0]], profile.categories or ())
    if outcomes[0] != baseline:
        raise InputError(
            f"{column} held only {baseline!r} at first, which was taken as the baseline, "
            f"and now holds {new[0]!r}; "
            f"start again with its levels declared, the baseline first, such as {column} = {outcomes}"
        )
    return spec.changed(levels=spec.levels | {column: outcomes})
