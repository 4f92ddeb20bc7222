"""Which labels are one level of a factor, and in what order levels come."""

import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import lru_cache

import numpy as np

from streambma.values.scalars import BOOLEANS, loosely, to_label, to_number, truth

# A leading zero, or an exponent with no sign, marks a code: 007 and 1E5 are left as they are.
_DECIMAL = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+|(?:\.[0-9]+)?[eE][+-][0-9]{1,2})")
_TIMESTAMP = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d:\d\d)(?:\.0+)?")
_BOUND = r"\s*([-+]?(?:inf|[0-9]+(?:\.[0-9]*)?(?:e[-+]?[0-9]+)?))\s*"
_BIN = re.compile(rf"[(\[]{_BOUND},{_BOUND}[)\]]", re.IGNORECASE)


@lru_cache(maxsize=4096)
def level_of(label: str) -> str:
    """The canonical spelling of a label, so that 1 and 1.0, TRUE and true, or a date and its midnight are one level."""
    if label in ("True", "TRUE", "False", "FALSE"):
        return label.lower()
    if _DECIMAL.fullmatch(label):
        if to_number(label) == 0:
            return "0"
        exact = Decimal(label)
        if exact == (whole := int(exact)):
            return str(whole)
        # Digits beyond a float's would be lost.
        return repr(float(label)) if Decimal(repr(float(label))) == exact else label
    if found := _TIMESTAMP.fullmatch(label):
        return found[1] if found[2] == "00:00:00" else f"{found[1]} {found[2]}"
    # pandas writes a bin's bounds as floats whenever its column has a gap.
    return re.sub(r"\.0+(?=\s*[,)\]])", "", label) if _BIN.fullmatch(label) else label


class AlphabeticalLevels(tuple[str, ...]):
    """Categories that are in alphabetical order and not marked as ordered, as `.astype("category")` leaves them."""


def categories_of(values: Iterable[object], *, ordered: bool) -> tuple[str, ...]:
    """A categorical column's levels, marked if their order was probably nobody's choice."""
    values = list(values)
    texts = [value for value in values if isinstance(value, str)]
    alphabetical = not ordered and values in (sorted(texts), sorted(texts, key=str.casefold))
    return AlphabeticalLevels(levels_of(values)) if alphabetical else levels_of(values)


def levels_of(values: Iterable[object]) -> tuple[str, ...]:
    """Values as distinct levels. If two would become one level, as 1 and 1.0 would, all keep their own spellings."""
    labels = list(dict.fromkeys(filter(None, map(to_label, values))))
    levels = tuple(map(level_of, labels))
    return levels if len(set(levels)) == len(levels) else tuple(labels)


def likeness(label: str) -> str:
    """A key that is equal for labels that differ only in letter case, spacing or a final full stop."""
    return loosely(level_of(label))


def folding(levels: Sequence[str], *, closed: bool) -> Callable[[str], str]:
    """A function that gives two labels the same key if they count as the same one of these levels.

    An open factor only joins what `level_of` does. A closed factor also ignores case and spacing, and one whose two
    levels mean no and yes takes any spelling of those.
    """
    if closed and len(levels) == 2 and set(map(truth, levels)) == {0, 1}:
        return lambda label: str(truth(label))
    return likeness if closed and len(set(map(likeness, levels))) == len(levels) else level_of


def sort_levels(levels: Sequence[str]) -> list[str]:
    """Sort levels as R does: numbers by size, bins such as (0,10] by their bounds, and any others alphabetically."""
    if not any(np.isnan(to_number(level)) for level in levels):
        return sorted(levels, key=lambda level: (to_number(level), level))
    bins = {level: (float(found[1]), float(found[2])) for level in levels if (found := _BIN.fullmatch(level))}
    if len(bins) == len(levels):
        return sorted(levels, key=lambda level: (bins[level], level))
    return sorted(levels, key=lambda level: (level.casefold(), level))


def is_boolean(label: str) -> bool:
    return level_of(label) in BOOLEANS
