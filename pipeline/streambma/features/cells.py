"""Read raw cells, whatever their source, as numbers or as labels."""

import re
import unicodedata
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streambma.arrays import Floats, Ints
from streambma.features.dates import read_moment

# A plain list holds values of any types, as decoded messages have them.
Cells: TypeAlias = "pa.Array | list[Any]"
Columns: TypeAlias = Mapping[str, Cells]

# "none" is not among these: it is a common level.
_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "-", "--", "?", "."})
TRUTH = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
_FLOAT = pa.float64()
_PLAIN = (_FLOAT, pa.int64())
_NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_PLAIN_DIGITS = str.maketrans("−－０１２３４５６７８９．", "--0123456789.")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Labels:
    """Row i holds `names[codes[i]]`. A code of −1 is an absent value, or one that is not a scalar."""

    codes: Ints
    names: list[str]


class Bulk(Mapping[str, Cells]):
    """Columns that can be read together. Taking one out alone costs as much as reading hundreds of its cells."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    @abstractmethod
    def number_rows(self, names: Sequence[str]) -> Floats | None:
        """As `to_number_rows`, or None if these columns are better read one by one."""


class Batch(Bulk):
    """Named columns of an Arrow record batch."""

    def __init__(self, batch: pa.RecordBatch, places: Mapping[str, int]) -> None:
        super().__init__(places)
        self.batch, self.places = batch, places

    def __getitem__(self, name: str) -> Cells:
        return self.batch.column(self.places[name])

    def number_rows(self, names: Sequence[str]) -> Floats | None:
        places = list(map(self.places.__getitem__, names))
        return _as_rows(self.batch.select(places)) if len(places) > 1 else None


def _as_rows(batch: pa.RecordBatch) -> Floats | None:
    try:
        tensor = batch.to_tensor(null_to_nan=True, row_major=False)
    except (pa.ArrowTypeError, pa.ArrowNotImplementedError):
        # Arrow makes no tensor of text or booleans, or of half floats among other types.
        return None
    if tensor.type != _FLOAT:
        return None
    rows: Floats = tensor.to_numpy().T
    return rows if rows.flags.carray else rows.copy()


def is_missing(value: object) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in _MISSING
    return value is None or (isinstance(value, float) and value != value)


def cell(cells: Cells, row: int) -> object:
    return cells[row] if isinstance(cells, list) else cells[row].as_py()


def show(value: object) -> str:
    """A value as a message quotes it: short, and with control characters escaped."""
    if isinstance(value, list | dict | bytes):
        return f"a value of type {type(value).__name__}"
    text = repr(value[:100] if isinstance(value, str) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def to_numbers(cells: Cells) -> Floats:
    """NaN where a cell is not a number. Words and dates are not: in a number column they are strays."""
    if isinstance(cells, list):
        if set(map(type, cells)) <= {float, int, bool}:
            with suppress(OverflowError):
                return np.array(cells, dtype=np.float64)
        return np.array([to_number(value) for value in cells], dtype=np.float64)
    if cells.type == _FLOAT:
        return _floats(cells)
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if is_text(cells.type):
        return _text_to_numbers(cells)
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_boolean(cells.type):
        return _floats(cells)
    return to_numbers(cells.to_pylist())


def to_number_rows(columns: Columns, names: Sequence[str], count: int) -> Floats:
    """`to_numbers` of each of these columns, a row each, in a new array."""
    if isinstance(columns, Bulk) and names and count and (numbers := columns.number_rows(names)) is not None:
        return numbers
    numbers = np.empty((len(names), count))
    for row, name in enumerate(names):
        numbers[row] = to_numbers(columns[name])
    return numbers


def to_number(value: object) -> float:
    if isinstance(value, str):
        text = value.strip().translate(_PLAIN_DIGITS)
        return float(text) if re.fullmatch(_NUMBER, text) else np.nan
    if isinstance(value, int | float | Decimal | np.number | np.bool_):
        try:
            return float(value)
        except OverflowError:
            return np.inf
    return np.nan


def to_outcomes(columns: Columns, name: str, count: int) -> Floats:
    """As numbers in a new array, with yes and true as 1, and no and false as 0."""
    numbers: Floats = to_number_rows(columns, [name], count)[0]
    if not np.isnan(numbers).any():
        return numbers
    spelled = _by_label(columns[name], lambda label: TRUTH.get(loosely(label), np.nan))
    return np.where(np.isnan(numbers), spelled, numbers)


def to_days(cells: Cells) -> Floats:
    """Dates, or text that spells them, as days since 1970; a time without a zone is taken as UTC."""
    return _by_label(cells, _days)


def _days(text: str) -> float:
    if (moment := read_moment(text)) is None:
        return np.nan
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds() / 86400


def _by_label(cells: Cells, convert: Callable[[str], float]) -> Floats:
    labels = to_labels(cells)
    return np.array([*map(convert, labels.names), np.nan])[labels.codes]


def to_labels(cells: Cells) -> Labels:
    """Labels are trimmed text. The number 1.0 is "1", and a boolean is "true" or "false"."""
    if not isinstance(cells, list):
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if is_text(cells.type):
            encoded = cells.dictionary_encode()
            distinct = to_labels(encoded.dictionary.to_pylist())
            return Labels(np.append(distinct.codes, -1)[encoded.indices.fill_null(-1).to_numpy()], distinct.names)
        cells = cells.to_pylist()
    index: dict[str, int] = {}
    codes = [-1 if (label := to_label(value)) is None else index.setdefault(label, len(index)) for value in cells]
    return Labels(np.array(codes, dtype=np.int64), list(index))


def to_label(value: object) -> str | None:
    if isinstance(value, str):
        # An accent may be stored with its letter or after it; both are the same label.
        return unicodedata.normalize("NFC", value.strip())
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0") if np.isfinite(value) else None
    return str(value) if isinstance(value, int | Decimal | date | np.integer) else None


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def _floats(cells: pa.Array) -> Floats:
    if cells.type not in _PLAIN:
        cells = cells.cast(_FLOAT, safe=False)
    if cells.null_count or not len(cells):
        return np.asarray(cells.cast(_FLOAT, safe=False).to_numpy(zero_copy_only=False))
    # Several times quicker than to_numpy, which also imports pandas.
    plain = np.frombuffer(
        cells.buffers()[1], np.float64 if cells.type == _FLOAT else np.int64, len(cells), 8 * cells.offset
    )
    return plain.astype(np.float64, copy=False)


def _text_to_numbers(cells: pa.Array) -> Floats:
    try:
        return _floats(cells)
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(cells.cast(pa.large_string()))
    plain = pc.match_substring_regex(cells, f"^{_NUMBER}$").fill_null(False)
    numbers = np.full(len(cells), np.nan)
    mask = plain.to_numpy(zero_copy_only=False)
    numbers[mask] = _floats(cells.filter(plain))
    numbers[~mask] = _by_label(cells.filter(pc.invert(plain)), to_number)
    return numbers


def truth(label: str) -> float | None:
    """1 for any spelling of yes, and 0 for any of no."""
    return {"1": 1.0, "0": 0.0}.get(label, TRUTH.get(loosely(label)))


def folding(levels: Sequence[str]) -> Callable[[str], str]:
    """What makes two spellings one level of a closed factor. If its levels are a yes and a no, any such will do."""
    if len(levels) == 2 and set(map(truth, levels)) == {0, 1}:
        return lambda label: str(truth(label))
    return loosely


def loosely(text: str) -> str:
    """The text without what people vary in typing it: letter case, character forms, spaces and full stops."""
    return re.sub(r"[\s_]+|\.$", "", unicodedata.normalize("NFKC", text).casefold())
