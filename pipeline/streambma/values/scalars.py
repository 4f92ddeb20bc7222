"""What one value means, whichever library, file or message it comes from."""

import re
import unicodedata
from contextlib import suppress
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID

import numpy as np

MAX_LABEL_LENGTH = 200
NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
TRUTH = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
BOOLEANS = {"false": 0.0, "true": 1.0}
# "none" is not among these: it is a common level.
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "-", "--", "?", "."})
_PLAIN_DIGITS = str.maketrans("−－０１２３４５６７８９．", "--0123456789.")
# pandas.read_sas reads a zero in a SAS transport file as 5.4e-79. A number between these bounds is taken for 0.
SAS_ZERO = (5.39e-79, 5.41e-79)
# Soft hyphens, and spaces and marks of no width.
INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")
_BUILT_IN = frozenset({str, float, int, bool, type(None)})
# By name, so that pandas need not be imported.
_ABSENT_TYPES = frozenset({"NAType", "NaTType", "MaskedConstant"})
_LABELLED_TYPES = frozenset({"Interval", "Period"})


def plain(value: Any) -> Any:
    """Convert a NumPy, pandas or other library's scalar to a built-in value. Bytes become text, and NA or NaT None."""
    if type(value) in _BUILT_IN:
        return value
    if isinstance(value, bytes | bytearray):
        with suppress(UnicodeDecodeError):
            return value.decode()
        return bytes(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.kind}8[us]").item()
    if isinstance(value, np.floating):
        # By way of its shortest spelling, so that a 32-bit 0.1 is 0.1.
        return float(str(value))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, Decimal) and value.is_nan():
        return None
    kind = type(value).__name__
    return None if kind in _ABSENT_TYPES else str(value) if kind in _LABELLED_TYPES else value


def is_missing(value: object) -> bool:
    value = plain(value)
    if isinstance(value, str):
        return value.strip().lower() in MISSING
    return value is None or (isinstance(value, float) and value != value)


def to_number(value: object) -> float:
    """The value as a float, or NaN if it is missing, a word or a date."""
    value = value if isinstance(value, np.floating) else plain(value)
    if isinstance(value, str):
        text = value.strip().translate(_PLAIN_DIGITS)
        return _unless_sas_zero(float(text)) if re.fullmatch(NUMBER, text) else np.nan
    if isinstance(value, int | float | Decimal | np.floating):
        try:
            return _unless_sas_zero(float(value))
        except OverflowError:
            return np.inf
    return np.nan


def _unless_sas_zero(number: float) -> float:
    return 0.0 if SAS_ZERO[0] < number < SAS_ZERO[1] else number


def to_label(value: object) -> str | None:
    """The value as a factor's label, or None if it is not a scalar.

    Text is trimmed, the number 1.0 is "1", and a boolean is "true" or "false".
    """
    value = plain(value)
    if isinstance(value, str):
        # An accent may be stored with its letter or after it; both are the same label.
        return unicodedata.normalize("NFC", value.rstrip("\0").strip())  # Fixed-width exports pad with NULs.
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(_unless_sas_zero(value) + 0.0).removesuffix(".0") if np.isfinite(value) else None
    if isinstance(value, timedelta):
        return f"{value.days} days {timedelta(0, value.seconds, value.microseconds)}"
    return str(value) if isinstance(value, int | Decimal | date | time | UUID) else None


def truth(label: str) -> float | None:
    """1 for any spelling of yes, 0 for any spelling of no, and None for another label."""
    return TRUTH.get(loosely(label)) if np.isnan(number := to_number(label)) else {1.0: 1.0, 0.0: 0.0}.get(number)


def loosely(text: str) -> str:
    """The text in lower case, without spaces, underscores, invisible characters or a final full stop."""
    return re.sub(r"[\s_]+|\.$", "", unicodedata.normalize("NFKC", INVISIBLE.sub("", text)).casefold())


def show(value: object) -> str:
    """A value as a message quotes it: short, and with control characters escaped."""
    value = plain(value)
    if isinstance(value, list | dict | bytes):
        return f"a value of type {type(value).__name__}"
    if isinstance(value, date | time | timedelta | Decimal):
        value = to_label(value)
    text = repr(value[:100] if isinstance(value, str) else value)
    return text if len(text) <= 60 else text[:57] + "..."
