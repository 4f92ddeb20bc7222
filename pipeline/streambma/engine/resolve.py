"""Complete a model's settings from data: expand `.`, find the factors, and name the outcomes."""

from collections.abc import Mapping, Sequence

from streambma.engine.spec import ModelSpec
from streambma.errors import InputError
from streambma.features.cells import loosely, show
from streambma.features.coding import MAX_LEVELS, factor_column
from streambma.features.detect import Profile, match_columns
from streambma.features.formula import parse_formula
from streambma.features.layout import sort_levels
from streambma.features.syntax import Name, render

# A spelling this rare beside the second commonest outcome is a bad cell, not a third outcome.
_STRAY_SHARE = 0.05


def expand_dot(spec: ModelSpec, names: Sequence[str], place: str) -> ModelSpec:
    """Spell out the formula's terms for data with these columns."""
    named = match_columns(parse_formula(spec.formula, ()).columns, names, place)
    own = {theirs: ours for ours, theirs in named.items()}
    match_columns([*spec.levels, *spec.open_factors], [own.get(name, name) for name in names], place)
    return spec.changed(
        formula=str(parse_formula(spec.formula, [own.get(name, name) for name in names if name != spec.weights]))
    )


def inherit(spec: ModelSpec, stored: ModelSpec) -> ModelSpec:
    """Take over what data settled when a stored state was begun, unless `spec` says otherwise."""
    formula = parse_formula(spec.formula, parse_formula(stored.formula).columns)
    learned = [column for column in stored.open_factors if column not in spec.levels]
    return spec.changed(
        formula=str(formula),
        levels=stored.levels | spec.levels,
        open_factors=list(dict.fromkeys([*spec.open_factors, *learned])),
    )


def undecided_columns(spec: ModelSpec) -> list[str]:
    """The columns that stand alone in the formula and are not declared: each may be a factor."""
    formula = parse_formula(spec.formula)
    columns = [variable.text for variable in formula.variables if isinstance(variable, Name)]
    return [
        name
        for name in [*filter(None, [response_column(spec)]), *columns]
        if name not in (*spec.levels, *spec.open_factors)
    ]


def response_column(spec: ModelSpec) -> str | None:
    response = parse_formula(spec.formula).response
    return response.text if isinstance(response, Name) else factor_column(response)


def outcomes_seen(profile: Profile) -> list[str]:
    """The distinct outcomes of a text response, commonest first, whatever their letter case."""
    spellings: dict[str, str] = {}
    counts: dict[str, int] = {}
    for label, count in profile.labels.most_common():
        outcome = spellings.setdefault(loosely(label), label)
        counts[outcome] = counts.get(outcome, 0) + count
    ranked = sorted(counts, key=lambda outcome: -counts[outcome])
    return ranked[:2] + [rare for rare in ranked[2:] if counts[rare] > _STRAY_SHARE * counts[ranked[1]]]


def declare(spec: ModelSpec, profiles: Mapping[str, Profile]) -> ModelSpec:
    """Make each text predictor an open factor. A text response, or a yes and no spelled many ways, gets levels."""
    levels, factors, response = dict(spec.levels), list(spec.open_factors), response_column(spec)
    for column, profile in profiles.items():
        if not profile.is_text:
            continue
        if column != response:
            _require_factor(column, profile)
            if joined := profile.yes_no_levels:
                levels[column] = joined
            else:
                factors.append(column)
        elif example := profile.stray_number:
            raise InputError(
                f"the response {column} has cells such as {show(example)}; write plain numbers, as -1234.5"
            )
        elif not spec.distribution.binary:
            raise InputError(f"the response {column} is text; for an outcome with two levels use family binomial")
        elif not profile.is_yes_no:
            outcomes = sort_levels(outcomes_seen(profile))
            if len(outcomes) > 2:
                raise InputError(
                    f"the response {column} has more than two outcomes, {outcomes[:5]}; "
                    f'name the event, as in I({column} == "{outcomes[-1]}") ~ ...'
                )
            levels[column] = tuple(outcomes)
    return spec.changed(levels=levels, open_factors=factors)


def _require_factor(column: str, profile: Profile) -> None:
    name = render(Name(column))
    if example := profile.stray_date:
        raise InputError(
            f"{column} holds dates, such as {show(example)}; write days({name}) for a trend in time, "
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


def add_second_outcome(spec: ModelSpec, profile: Profile) -> ModelSpec:
    """A text response that had shown only its baseline learns its event from new rows."""
    (baseline,) = spec.outcomes
    new = [name for name in outcomes_seen(profile) if loosely(name) != loosely(baseline)]
    if not new:
        return spec
    column, outcomes = response_column(spec), sort_levels([baseline, new[0]])
    if outcomes[0] != baseline:
        raise InputError(
            f"{column} held only {baseline!r} at first, which was taken as the baseline, "
            f"and now holds {new[0]!r}; "
            f"start again with its levels declared, the baseline first, such as {column} = {outcomes}"
        )
    return spec.changed(levels=spec.levels | {column: outcomes})
