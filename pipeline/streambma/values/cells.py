"""Read columns of raw cells, whatever their source, as numbers or as labels. `scalars` does so for one value."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import NoneType
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streambma.arrays import Flags, Floats, Ints
from streambma.values.dates import read_days
from streambma.values.levels import level_of
from streambma.values.scalars import BOOLEANS, NUMBER, SAS_ZERO, TRUTH, loosely, plain
from streambma.values.scalars import is_missing as is_missing
from streambma.values.scalars import show as show
from streambma.values.scalars import to_label as to_label
from streambma.values.scalars import to_number as to_number

# A plain list holds values of any types, as decoded messages have them.
Cells: TypeAlias = "pa.Array | list[Any]"
Columns: TypeAlias = Mapping[str, Cells]

_FEW_CELLS = 20
_FLOAT = pa.float64()
_PLAIN = (_FLOAT, pa.int64())


@dataclass(frozen=True)
class Labels:
    """A column of text, stored as codes: row i holds `names[codes[i]]`.

    A code of −1 marks a value that is absent, or that is not a scalar.
    """

    codes: Ints
    names: list[str]

    def numbers(self, convert: Callable[[str], float]) -> Floats:
        """Apply `convert` once to each distinct label, and return each row's result. A row with no label gets NaN."""
        return np.array([*map(convert, self.names), np.nan], dtype=np.float64)[self.codes]

    def renamed(self, rename: Callable[[str], str | None]) -> "Labels":
        """Apply `rename` to each distinct label. Those that get one name are merged, and None makes one absent."""
        new = _encoded(list(map(rename, self.names)))
        return Labels(np.append(new.codes, -1)[self.codes], new.names)


class Bulk(Mapping[str, Cells]):
    """Columns whose numbers can be copied out all at once, which is much faster for a wide table with few rows."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    @abstractmethod
    def number_rows(self, names: Sequence[str]) -> Floats | None:
        """These columns as an array with a row for each, or None if they must be converted one at a time."""


class ArrowColumns(Bulk):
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
    """A batch of numeric columns as an array with a row for each column, or None if Arrow cannot convert it."""
    try:
        tensor = batch.to_tensor(null_to_nan=True, row_major=False)
    except (pa.ArrowTypeError, pa.ArrowNotImplementedError):
        # Arrow makes no tensor of text or booleans, or of half floats among other types.
        return None
    if tensor.type != _FLOAT:
        return None
    rows: Floats = tensor.to_numpy().T
    return rows if rows.flags.carray else rows.copy()


def cell(cells: Cells, row: int) -> object:
    """One cell of a column, as a Python value."""
    return cells[row] if isinstance(cells, list) else to_values(cells[row : row + 1])[0]


def to_values(cells: Cells) -> list[Any]:
    """The cells as a list of ordinary Python values; see `scalars.plain`."""
    if isinstance(cells, list):
        return list(map(plain, cells))
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if getattr(kind, "unit", None) == "ns":
        # Python's own types stop at microseconds.
        coarser = pa.duration("us") if pa.types.is_duration(kind) else pa.time64("us")
        cells = cells.cast(pa.timestamp("us", kind.tz) if pa.types.is_timestamp(kind) else coarser, safe=False)
    elif getattr(kind, "extension_name", None) == "pandas.interval":
        ends = "(["[kind.closed in ("left", "both")], ")]"[kind.closed in ("right", "both")]
        return [part and f"{ends[0]}{part['left']}, {part['right']}{ends[1]}" for part in cells.storage.to_pylist()]
    values: list[Any] = _widened(cells).to_pylist()
    return values if is_text(kind) or pa.types.is_primitive(kind) else list(map(plain, values))


def absent(cells: Cells) -> Flags:
    """Which cells are missing."""
    if isinstance(cells, list) and set(map(type, cells)) <= {float, NoneType}:
        return np.isnan(to_numbers(cells))
    if isinstance(cells, list) or not (is_text(cells.type) or is_numeric(cells.type)):
        return np.array(list(map(is_missing, to_values(cells))), dtype=np.bool_)
    return np.isnan(_floats(cells)) if is_numeric(cells.type) else to_labels(cells).numbers(is_missing) != 0


def without(cells: Cells, codes: Sequence[float | str]) -> Cells:
    """The cells, with any that holds one of these missing-value codes made missing. Text matches in any case."""
    coded = np.isin(to_numbers(_widened(cells)), list(map(to_number, codes)))
    if words := {loosely(level_of(code)) for code in codes if isinstance(code, str) and np.isnan(to_number(code))}:
        coded |= to_labels(cells).numbers(lambda label: loosely(level_of(label)) in words) == 1
    if not coded.any():
        return cells
    if isinstance(cells, list) or not (is_numeric(cells.type) or cells.type == pa.string()):
        return [None if gap else value for gap, value in zip(coded.tolist(), to_values(cells), strict=True)]
    return cells.take(pa.array(np.arange(len(cells)), mask=coded))


def to_numbers(cells: Cells) -> Floats:
    """The cells as numbers, with NaN for any that is missing, a word or a date."""
    return _with_true_zeros(_as_numbers(cells))


def _with_true_zeros(numbers: Floats) -> Floats:
    """Replace the tiny number that `pandas.read_sas` gives for 0."""
    return np.where(zeros, 0.0, numbers) if (zeros := _sas_zeros(numbers)).any() else numbers


def _sas_zeros(numbers: Floats) -> Flags:
    return (numbers > SAS_ZERO[0]) & (numbers < SAS_ZERO[1])


def _as_numbers(cells: Cells) -> Floats:
    if isinstance(cells, list):
        if set(map(type, cells)) <= {float, int, bool, NoneType}:
            with suppress(OverflowError):
                return np.array(cells, dtype=np.float64)
        return np.array([to_number(value) for value in cells], dtype=np.float64)
    if cells.type == _FLOAT:
        return _floats(cells)
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if is_text(cells.type):
        return _text_to_numbers(cells)
    if is_numeric(cells.type) or pa.types.is_boolean(cells.type):
        return _floats(cells)
    return _as_numbers(to_values(cells))


def to_operands(cells: Cells) -> Floats:
    """The cells as numbers for a formula to compute with.

    Unlike `to_numbers`, this reads the words true and false as 1 and 0, and a 32-bit 0.1 as exactly 0.1, so that `x ==
    0.1` holds.
    """
    numbers = to_numbers(_widened(cells))
    if not np.isnan(numbers).any() or (not isinstance(cells, list) and is_numeric(cells.type)):
        return numbers
    spelled = to_labels(cells).numbers(lambda label: BOOLEANS.get(level_of(label), np.nan))
    return np.where(np.isnan(numbers), spelled, numbers)


def to_number_rows(columns: Columns, names: Sequence[str], count: int) -> Floats:
    """A new array with one row for each named column, holding its `to_numbers`. `count` is the columns' length."""
    if isinstance(columns, Bulk) and names and count and (numbers := columns.number_rows(names)) is not None:
        # Only predictors are read in bulk. A SAS zero matters only in a 0/1 one, whose first rows will show it.
        return _with_true_zeros(numbers) if _sas_zeros(numbers[:, :_FEW_CELLS]).any() else numbers
    numbers = np.empty((len(names), count))
    for row, name in enumerate(names):
        numbers[row] = to_numbers(columns[name])
    return numbers


def to_outcomes(columns: Columns, name: str, count: int) -> Floats:
    """A binary response as a new array of numbers, in which yes and true are 1, and no and false are 0."""
    numbers: Floats = to_number_rows(columns, [name], count)[0]
    if not np.isnan(numbers).any():
        return numbers
    spelled = to_labels(columns[name]).numbers(lambda label: TRUTH.get(loosely(label), np.nan))
    return np.where(np.isnan(numbers), spelled, numbers)


def to_days(cells: Cells, date_format: str | None = None) -> Floats:
    """Dates as days since 1970, and durations as days. Text that spells either is read too; anything else is NaN."""
    return to_labels(cells).numbers(lambda label: read_days(label, date_format))


def to_labels(cells: Cells) -> Labels:
    """The cells as text, with each distinct value converted once; see `scalars.to_label`."""
    if not isinstance(cells, list):
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if is_text(cells.type) or pa.types.is_integer(cells.type):
            encoded = cells.dictionary_encode()
            distinct = to_labels(encoded.dictionary.to_pylist())
            return Labels(np.append(distinct.codes, -1)[encoded.indices.fill_null(-1).to_numpy()], distinct.names)
        cells = to_values(cells)
    # Among these types equal values have equal labels, which is not so of 1 and true.
    if len(cells) > _FEW_CELLS and set(map(type, cells)) <= {str, int, NoneType}:
        place = {value: at for at, value in enumerate(dict.fromkeys(cells))}
        distinct = _encoded(list(map(to_label, place)))
        return Labels(distinct.codes[np.fromiter(map(place.__getitem__, cells), np.int64, len(cells))], distinct.names)
    return _encoded(list(map(to_label, cells)))


def _encoded(labels: list[str | None]) -> Labels:
    index: dict[str, int] = {}
    codes = [-1 if label is None else index.setdefault(label, len(index)) for label in labels]
    return Labels(np.array(codes, dtype=np.int64), list(index))


def is_numeric(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def _widened(cells: Cells) -> Any:
    """Convert 32-bit floats to the 64-bit floats that print the same. Other cells are returned as they are."""
    narrow = not isinstance(cells, list) and cells.type == pa.float32()
    return pc.cast(pc.cast(cells, pa.string()), _FLOAT) if narrow else cells


def _floats(cells: pa.Array) -> Floats:
    if cells.type not in _PLAIN:
        cells = cells.cast(_FLOAT, safe=False)
    if cells.null_count or not len(cells):
        return np.asarray(cells.cast(_FLOAT, safe=False).to_numpy(zero_copy_only=False))
    # Several times quicker than to_numpy, which also imports pandas.
    stored = np.frombuffer(
        cells.buffers()[1], np.float64 if cells.type == _FLOAT else np.int64, len(cells), 8 * cells.offset
    )
    return stored.astype(np.float64, copy=False)


def _text_to_numbers(cells: pa.Array) -> Floats:
    with suppress(pa.ArrowInvalid):
        # Arrow also reads words such as inf.
        if not np.isinf(numbers := _floats(cells)).any():
            return numbers
    cells = pc.utf8_trim_whitespace(cells.cast(pa.large_string()))
    spelled = pc.match_substring_regex(cells, f"^{NUMBER}$").fill_null(False)
    numbers = np.full(len(cells), np.nan)
    mask = spelled.to_numpy(zero_copy_only=False)
    numbers[mask] = _floats(cells.filter(spelled))
    numbers[~mask] = to_labels(cells.filter(pc.invert(spelled))).numbers(to_number)
    return numbers
