"""Complete a model's settings from data: expand `.`, find the factors, and check each column's type."""

from collections.abc import Mapping, Sequence
from math import isnan

from streambma.config.from_data.knots import with_knots_of
from streambma.config.from_data.outcomes import require_order, response_levels
from streambma.config.model import ModelSpec
from streambma.data.advice import removal
from streambma.data.coding import MAX_LEVELS
from streambma.data.detect import Profile, match_columns
from streambma.errors import InputError
from streambma.formula.calls import quoted
from streambma.formula.expression import Use
from streambma.formula.parsing import parse_formula
from streambma.formula.syntax import CONSTANTS, INITIALS, Constant, Name, written
from streambma.settings import key_columns
from streambma.values.dates import plausible_readings, read_moment
from streambma.values.levels import is_boolean, likeness, sort_levels
from streambma.values.scalars import is_missing, show, to_label, to_number

_NAMED = (*CONSTANTS, *INITIALS)


def expand_dot(spec: ModelSpec, names: Sequence[str], place: str) -> ModelSpec:
    """Spell out the formula's terms for data with these columns."""
    named = match_columns(
        parse_formula(spec.formula, [name for name in names if name in _NAMED], dot=False).columns, names, place
    )
    own = {theirs: ours for ours, theirs in named.items()}
    match_columns([*spec.levels, *spec.open_factors], [own.get(name, name) for name in names], place)
    apart = spec.weights, spec.sampling_weights, *key_columns(spec.cluster)
    match_columns(
        list(spec.missing) if isinstance(spec.missing, dict) else [], [own.get(name, name) for name in names], place
    )
    coded = match_columns(list(spec.missing_codes), [own.get(name, name) for name in names], place)
    return spec.changed(
        missing_codes={coded[name]: codes for name, codes in spec.missing_codes.items()},
        formula=str(parse_formula(spec.formula, [own.get(name, name) for name in names if name not in apart])),
    )


def inherit(spec: ModelSpec, stored: ModelSpec) -> ModelSpec:
    """Fill in `spec` with what was learned from data when the stored model began: knots, cut points and factors."""
    formula = parse_formula(with_knots_of(spec.formula, stored.formula), parse_formula(stored.formula).columns)
    learned = [column for column in stored.open_factors if column not in spec.levels]
    return spec.changed(
        formula=str(formula),
        cut_points=stored.cut_points if spec.cut_points is None else spec.cut_points,
        time_resolution=stored.time_resolution if spec.time_resolution is None else spec.time_resolution,
        proportions=spec.proportions or stored.proportions,
        levels=stored.levels | spec.levels,
        open_factors=list(dict.fromkeys([*spec.open_factors, *learned])),
    )


def undecided_columns(spec: ModelSpec) -> list[str]:
    """The response's column and the plain predictors that have no declared type. The data will show if each is a
    factor.
    """
    formula = parse_formula(spec.formula)
    alone = (variable for term in formula.terms for variable in term.variables)
    columns = list(dict.fromkeys(variable.text for variable in alone if isinstance(variable, Name)))
    return [
        name
        for name in [*filter(None, [spec.coding().response_column]), *columns]
        if name not in (*spec.levels, *spec.open_factors)
    ]


def declare(spec: ModelSpec, profiles: Mapping[str, Profile], place: str, *, dot: bool = False) -> ModelSpec:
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
            outcomes = response_levels(spec, column, profile)
            levels |= {column: tuple(outcomes)} if outcomes else {}
        elif column in undecided and profile.categories is None and profile.is_text:
            _require_factor(column, profile, removal(coding, [column], dot=dot))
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
            # A column of numbers that is also compared with a label, such as "> 89", may hold that label later.
            may_be_text = use.column in (*spec.levels, *spec.open_factors, *computed)
            _require_type(use, profiles[use.column], may_be_text=may_be_text)
            if use.kind == "date":
                _require_dates(use.column, profiles[use.column], use.date_format or spec.date_format)
    require_order(spec)
    return spec


def _require_type(use: Use, profile: Profile, *, may_be_text: bool) -> None:
    """Refuse a computation or comparison that no value of the column could satisfy."""
    column, name, example = use.column, written(use.column), next(iter(profile.levels), "")
    if use.kind == "number" and not profile.numbers and not profile.is_boolean:
        fix = f"days({name})" if profile.holds_times else f"{name} == {quoted(Constant(example))}"
        if profile.time_of_day_example:
            fix = f"hour({name}) for a time of day" + (
                f", or {fix} for a length of time" if profile.holds_times else ""
            )
        raise InputError(f"{column} holds values such as {show(example)}, but the formula needs a number; write {fix}")
    for label in (label for label in use.listed if not is_missing(label)):
        if not profile.words and not may_be_text and isnan(to_number(label)):
            raise InputError(f"{column} holds numbers, which can never equal {show(label)}; compare it with a number")
        if profile.words and all(map(is_boolean, profile.labels)) and not is_boolean(label):
            raise InputError(f"{column} is true or false, and can never equal {show(label)}; write {name} == TRUE")


def _require_dates(column: str, profile: Profile, date_format: str | None) -> None:
    """Refuse numbers where the formula needs dates, since their origin and unit cannot be known."""
    number = None if profile.is_text else to_label(profile.example)
    if number is None or read_moment(number, date_format):
        return
    choices = [
        f'date_format = "{name}" if it is {moment:{"%H:%M" if moment.year < 1900 else "%Y-%m-%d %H:%M"}}'
        for name, moment in plausible_readings(number).items()
    ]
    fixes = [f"set {', or '.join(choices)}"] if choices else []
    if number.isdigit() and int(number) <= 2400:
        fixes.append(f"for the hour of a time such as 1758 write I({written(column)} %/% 100)")
    fixes.append(f"if it counts days already, write {written(column)} alone")
    raise InputError(f"{column} holds numbers, such as {number}, where the formula needs a date; {'; '.join(fixes)}")


def _require_factor(column: str, profile: Profile, leave_out: str) -> None:
    """Refuse a text predictor that looks like dates or formatted numbers, or that has too many levels."""
    name = written(column)
    for kind, example in ("dates", profile.date_example), ("durations", profile.duration_example):
        if example:
            ambiguous = " and set date_format" if kind == "dates" and not read_moment(example) else ""
            raise InputError(
                f"{column} holds {kind}, such as {show(example)}; write days({name}) in its place{ambiguous}, "
                f"or {leave_out}"
            )
    if example := profile.formatted_number_example:
        raise InputError(
            f"{column} looks like numbers, but most cells, such as {show(example)}, are not plain ones; "
            f"write them as -1234.5 is, with missing ones empty, or write factor({name}) if they are labels"
        )
    if profile.too_many_levels and (example := profile.time_of_day_example):
        raise InputError(
            f"{column} holds times of day, such as {show(example)}; write factor(hour({name})) in its place, "
            f"or {leave_out}"
        )
    if profile.too_many_levels:
        raise InputError(
            f"{column} is text with more than {MAX_LEVELS} distinct values, too many for a factor; "
            f"group them, or {leave_out}"
        )


def list_levels(spec: ModelSpec, profiles: Mapping[str, Profile]) -> tuple[ModelSpec, list[str]]:
    """For `init`: write the levels that were seen into the settings. Returns those, and notes for the user.

    A factor whose levels differ only in case or spacing is made closed, since a closed factor joins such spellings.
    """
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
