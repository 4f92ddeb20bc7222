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
    """The one spelling of what programs write in several ways: 1 and 1.0, true and TRUE, a date and its midnight."""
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
    """A categorical column's categories as levels. Any that differ only in spelling were meant to differ."""
    labels = list(dict.fromkeys(filter(None, map(to_label, values))))
    levels = tuple(map(level_of, labels))
    return levels if len(set(levels)) == len(levels) else tuple(labels)


def likeness(label: str) -> str:
    """The same for labels that differ only as people vary in typing them."""
    return loosely(level_of(label))


def folding(levels: Sequence[str], *, closed: bool) -> Callable[[str], str]:
    """What makes two spellings one level. A closed factor forgives typing, and takes any yes or no for its own."""
    if closed and len(levels) == 2 and set(map(truth, levels)) == {0, 1}:
        return lambda label: str(truth(label))
    return likeness if closed and len(set(map(likeness, levels))) == len(levels) else level_of


def sort_levels(levels: Sequence[str]) -> list[str]:
    """Numbers by size, bins by their bounds, and else alphabetically, as R orders a factor."""
    if not any(np.isnan(to_number(level)) for level in levels):
        return sorted(levels, key=lambda level: (to_number(level), level))
    bins = {level: (float(found[1]), float(found[2])) for level in levels if (found := _BIN.fullmatch(level))}
    if len(bins) == len(levels):
        return sorted(levels, key=lambda level: (bins[level], level))
    return sorted(levels, key=lambda level: (level.casefold(), level))


def is_boolean(label: str) -> bool:
    return level_of(label) in BOOLEANS
