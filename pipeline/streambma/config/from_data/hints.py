"""Point out columns that are read as the formula says, but perhaps not as was meant: ids, codes and missing codes."""

import re
from collections.abc import Iterator
from difflib import get_close_matches

import numpy as np

from streambma.arrays import Floats
from streambma.data.advice import missing_codes_setting, removal
from streambma.data.coding import MAX_LEVELS, Coding
from streambma.formula.calls import name_of
from streambma.formula.syntax import Call, Name, Node, written
from streambma.results import Caveat
from streambma.values import cells
from streambma.values.levels import level_of

_NINES = [10.0**digits - less for digits in range(2, 10) for less in (1, 2, 3, 0.1, 0.01)]
_HIGH_CODES = frozenset([9.0, *_NINES, *(digit * (10.0**digits - 1) / 9 for digit in (7, 8) for digits in range(2, 7))])
_LOW_CODES = frozenset([-1.0, -7.0, -8.0, *(-value for value in _HIGH_CODES)])
_ID_WORDS = frozenset({"id", "index", "row", "rownames", "key", "has_dot", "caseid", "nbr", "mrn"})
_CODE_WORDS = frozenset({"code", "zip", "zipcode", "postcode", "fips", "icd", "diag", "type", "category"})
_TIME_WORDS = frozenset({"t", "time", "year", "month", "week", "day", "age"})
_CODE = re.compile(r"[A-Za-z]{1,2}[0-9][0-9.]*|0[0-9]+")
_FEW_ROWS = 20
_MANY_VALUES, _MOST_CODES = 10, 4
_GUARDS = ("pmin", "pmax", "clip", "ifelse")


def hints(coding: Coding, columns: cells.Columns, rows: int, *, has_dot: bool) -> Iterator[Caveat]:
    """The hints for the first `rows` rows of these columns. `has_dot` says that the formula took its terms from `.`."""
    outcome = coding.response_column if coding.family.categorical else None
    for use in coding.uses:
        column, is_number = use.column, use.kind == "number" or use.column == outcome
        if not is_number and not use.listed:
            continue
        own = columns[column][:rows]
        own = cells.without(own, coding.missing_codes[column]) if column in coding.missing_codes else own
        yield from _misspelt_labels(column, own, use.listed) if use.listed else ()
        if not is_number or not (known := np.isfinite(numbers := cells.to_numbers(own))).any():
            continue
        if column in coding.plain_columns and (found := _id_or_codes(coding, column, own, numbers, has_dot)):
            yield found
        else:
            yield from _outlying_codes(coding, column, numbers[known])


def _used_unchanged(coding: Coding, column: str) -> bool:
    """Whether the formula reads the column anywhere without capping it or picking values out, as `pmin` does."""

    def reaches(node: Node) -> bool:
        if isinstance(node, Call):
            return name_of(node) not in _GUARDS and any(map(reaches, node.arguments))
        return node == Name(column)

    return any(map(reaches, coding.compiled))


def _outlying_codes(coding: Coding, column: str, values: Floats) -> Iterator[Caveat]:
    """Values far from the column's others: a code for unknown, or one for everything beyond some limit."""
    usual = _unknown_codes(values)
    codes = usual or _far_heap(values)
    if not codes or not (usual or _used_unchanged(coding, column)):
        return
    is_code = np.isin(values, codes)
    rest, name, many = values[~is_code], written(column), len(codes) > _MOST_CODES
    spelled = f"from {codes[0]:.12g} to {codes[-1]:.12g}" if many else " or ".join(f"{code:.12g}" for code in codes)
    side, limit = ("<=", rest.max()) if codes[0] > rest.max() else (">=", rest.min())
    unknown = f"set {missing_codes_setting(coding, column, codes)}"
    if many:
        unknown = f"write ifelse({name} {side} {limit:.12g}, {name}, NA) in its place"
    message = (
        f"{column} is {spelled} in {is_code.mean():.1%} of {len(values):,} rows looked at, apart from its other "
        f"values. If that stands for unknown, {unknown}."
    )
    if not usual and codes[0] > limit:
        message += (
            f" If it stands for anything above {limit:.12g}, write pmin({name}, {_next(limit):.12g}) in its place."
        )
    yield Caveat(kind="likely_missing_code", terms=[column], message=message)


def _next(limit: float) -> float:
    return float(np.floor(limit) + 1 if abs(limit) >= 10 else limit)


def _misspelt_labels(column: str, own: cells.Cells, listed: tuple[str, ...]) -> Iterator[Caveat]:
    """Point out a label in the formula that the column lacks, if the column has one that is spelt almost alike.

    Any other absent label may be a rare level that has not come yet.
    """
    seen = {level_of(label).casefold(): level_of(label) for label in cells.to_labels(own).names}
    for label in (level_of(label) for label in listed if level_of(label) not in seen.values()):
        for close in get_close_matches(label.casefold(), seen, 1, 0.85):
            if not any(map(str.isdigit, label)) and seen[close] not in listed:
                message = f"The formula looks for {label!r} in {column}, whose first rows have only {seen[close]!r}."
                yield Caveat(kind="likely_misspelt", terms=[column], message=message)


def _id_or_codes(coding: Coding, column: str, own: cells.Cells, numbers: Floats, has_dot: bool) -> Caveat | None:
    """Point out a numeric predictor whose name or values suggest an id, or codes for categories."""
    words, name = set(re.findall(r"[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", column).lower())), written(column)
    known = np.isfinite(numbers)
    values, spelled = numbers[known], []
    whole = bool((values == np.floor(values)).all())
    if (whole or not known.all()) and (isinstance(own, list) or not cells.is_numeric(own.type)):
        spelled = [label for label in cells.to_labels(own).names if _CODE.fullmatch(label)]
        spelled = [label for label in spelled if label[0] != "0" or len(label) > 2]
    if not (whole or spelled or words & _CODE_WORDS):
        return None
    distinct = len(np.unique(values))
    counts_rows = _FEW_ROWS <= distinct == len(values) and np.ptp(values) < 1.1 * distinct
    if whole and distinct > 2 and (words & _ID_WORDS or (has_dot and counts_rows and not words & _TIME_WORDS)):
        labels = (
            f"; if it labels groups, write factor({name}) in its place"
            if distinct <= min(MAX_LEVELS, len(values) / 2)
            else ""
        )
        fix = f"{removal(coding, [column], dot=has_dot)}{labels}"
        message = f"{column} looks like an id, and is fitted as a number. If it is one, {fix}."
        return Caveat(kind="likely_id", terms=[column], message=message)
    if spelled or (words & _CODE_WORDS and distinct > 2):
        factor = f"factor({name})" if distinct + len(spelled) <= MAX_LEVELS else f"substr({name}, 1, 1)"
        fix = f"Write {factor} in its place" + (f" (after '.', write - {name} + {factor})" if has_dot else "")
        message = (
            f"{column} looks like codes, such as {spelled[0] if spelled else format(values[0], '.12g')}, and is "
            f"fitted as a number. {fix}."
        )
        return Caveat(kind="likely_codes", terms=[column], message=message)
    return None


def _unknown_codes(values: Floats) -> list[float]:
    """The conventional codes for unknown, such as 99 or −1, that lie well beyond the column's other values."""
    if values.max() not in _HIGH_CODES and values.min() not in _LOW_CODES:
        return []
    distinct, counts = np.unique(values, return_counts=True)
    # Questionnaires put 7, 8 and 9, for "don't know" and "refused", after a scale that ends by 5.
    beyond = distinct > 5
    if (
        distinct[-1] == 9
        and set(distinct.tolist()) <= {*range(10)} - {6}
        and counts[beyond].min() >= 3 <= (~beyond).sum()
    ):
        return list(distinct[beyond].tolist())
    inner = [
        place for place, value in enumerate(distinct.tolist()) if value not in _HIGH_CODES and value not in _LOW_CODES
    ]
    if len(inner) < 2:
        return []
    low, high, codes = distinct[inner[0]], distinct[inner[-1]], []
    for place in [*range(inner[0]), *range(inner[-1] + 1, len(distinct))]:
        value, count = float(distinct[place]), counts[place]
        far = max(value - high, low - value) > (high - low) * (3 if count < 3 else 1 if value == 9 else 0.5)
        # A scale may run from −1, but then −1 is no rarity, and no gap follows it.
        only_negative = value < 0 <= low and (low > 0 or high > 1 or count < 0.15 * len(values))
        if only_negative or (far and value != -1):
            codes.append(value)
    return codes


def _far_heap(values: Floats) -> list[float]:
    """Values heaped together at one end, beyond a gap that is wider than the range of all the others.

    Hospital records, for example, give an age of 300 or a little more to everyone over 89.
    """
    # Such a gap leaves the second or the third quarter of the range empty. Most columns end here, without a sort.
    low, middle, high = values.min() + np.ptp(values) * np.array([0.25, 0.5, 0.75])
    if ((low < values) & (values < middle)).any() and ((middle < values) & (values < high)).any():
        return []
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _MANY_VALUES:
        return []
    after = int(np.diff(distinct).argmax()) + 1
    gap, upper = distinct[after] - distinct[after - 1], counts[after:].sum() < counts[:after].sum()
    heap, rest = (distinct[after:], distinct[:after]) if upper else (distinct[:after], distinct[after:])
    rows = int(np.isin(values, heap).sum())
    # A few scattered values in a long tail are no heap.
    heaped = rows >= (3 if len(heap) == 1 else 10) and np.ptp(heap) < 0.1 * gap and rows < 0.3 * len(values)
    return list(heap.tolist()) if heaped and len(rest) >= _MANY_VALUES and gap > np.ptp(rest) else []
