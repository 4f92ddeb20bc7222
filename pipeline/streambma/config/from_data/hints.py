"""Columns that are read as the formula says, but perhaps not as was meant: ids, codes, and stand-ins for unknown."""

import re
from collections.abc import Iterator
from difflib import get_close_matches

import numpy as np

from streambma.arrays import Floats
from streambma.data.coding import MAX_LEVELS, Coding
from streambma.formula.syntax import written
from streambma.results import Caveat
from streambma.settings import assignment
from streambma.values import cells
from streambma.values.levels import level_of

_NINES = [10.0**digits - less for digits in range(2, 10) for less in (1, 2, 3, 0.1, 0.01)]
_HIGH = frozenset([9.0, *_NINES, *(digit * (10.0**digits - 1) / 9 for digit in (7, 8) for digits in range(2, 7))])
_LOW = frozenset([-1.0, -7.0, -8.0, *(-value for value in _HIGH)])
_ID_WORDS = frozenset({"id", "index", "row", "rownames", "key", "unnamed", "caseid", "nbr", "mrn"})
_CODE_WORDS = frozenset({"code", "zip", "zipcode", "postcode", "fips", "icd", "diag", "type", "category"})
_TIME_WORDS = frozenset({"t", "time", "year", "month", "week", "day", "age"})
_CODE = re.compile(r"[A-Za-z]{1,2}[0-9][0-9.]*|0[0-9]+")
_FEW_ROWS = 20


def hints(coding: Coding, columns: cells.Columns, rows: int, *, unnamed: bool) -> Iterator[Caveat]:
    """From the first `rows` of these columns. `unnamed` says that the formula took its terms from `.`."""
    for column, kind, listed in coding.uses:
        if kind != "number" and not listed:
            continue
        own = columns[column][:rows]
        own = cells.without(own, coding.missing_codes[column]) if column in coding.missing_codes else own
        if kind != "number":
            yield from _never_seen(column, own, listed)
            continue
        numbers = cells.to_numbers(own)
        values = numbers[np.isfinite(numbers)]
        found = len(values) and column in coding.plain_columns and _not_a_quantity(column, own, numbers, unnamed)
        if found:
            yield found
        elif len(values) and (codes := _stand_ins(values)):
            share, spelled = np.isin(values, codes).mean(), " or ".join(f"{code:.12g}" for code in codes)
            message = (
                f"{column} is {spelled} in {share:.1%} of {len(values):,} rows looked at, apart from its other values. "
                f"If that stands for unknown, set {assignment('missing_codes', column, codes)}."
            )
            yield Caveat(kind="likely_missing_code", terms=[column], message=message)


def _never_seen(column: str, own: cells.Cells, listed: tuple[str, ...]) -> Iterator[Caveat]:
    """Only a near miss is pointed out, since a rare level may simply come later."""
    seen = {level_of(label).casefold(): level_of(label) for label in cells.to_labels(own).names}
    for label in (level_of(label) for label in listed if level_of(label) not in seen.values()):
        for close in get_close_matches(label.casefold(), seen, 1, 0.85):
            if not any(map(str.isdigit, label)) and seen[close] not in listed:
                message = f"The formula looks for {label!r} in {column}, whose first rows have only {seen[close]!r}."
                yield Caveat(kind="likely_misspelt", terms=[column], message=message)


def _not_a_quantity(column: str, own: cells.Cells, numbers: Floats, unnamed: bool) -> Caveat | None:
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
    if whole and distinct > 2 and (words & _ID_WORDS or (unnamed and counts_rows and not words & _TIME_WORDS)):
        labels = (
            f", or write factor({name}) if it labels groups" if distinct <= min(MAX_LEVELS, len(values) / 2) else ""
        )
        message = (
            f"{column} looks like an id, and is fitted as a number. Leave it out (after '.', write - {name}){labels}."
        )
        return Caveat(kind="likely_id", terms=[column], message=message)
    if spelled or (words & _CODE_WORDS and distinct > 2):
        factor = f"factor({name})" if distinct + len(spelled) <= MAX_LEVELS else f"substr({name}, 1, 1)"
        message = (
            f"{column} looks like codes, such as {spelled[0] if spelled else format(values[0], '.12g')}, and is "
            f"fitted as a number. Write {factor} in its place (after '.', write - {name} + {factor})."
        )
        return Caveat(kind="likely_codes", terms=[column], message=message)
    return None


def _stand_ins(values: Floats) -> list[float]:
    """The usual codes for unknown, where they lie beyond a gap at either end of the other values."""
    if values.max() not in _HIGH and values.min() not in _LOW:
        return []
    distinct, counts = np.unique(values, return_counts=True)
    inner = [place for place, value in enumerate(distinct.tolist()) if value not in _HIGH and value not in _LOW]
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
