"""Read columns of raw cells, whatever their source, as numbers or as labels. `values` says what each cell means."""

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
    """Row i holds `names[codes[i]]`. A code of −1 is an absent value, or one that is not a scalar."""

    codes: Ints
    names: list[str]

    def numbers(self, convert: Callable[[str], float]) -> Floats:
        """Each row's label as a number, and NaN where it has none."""
        return np.array([*map(convert, self.names), np.nan], dtype=np.float64)[self.codes]

    def renamed(self, rename: Callable[[str], str | None]) -> "Labels":
        """Labels that get one name become one, and those that get None become absent."""
        new = _encoded(list(map(rename, self.names)))
        return Labels(np.append(new.codes, -1)[self.codes], new.names)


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
    return cells[row] if isinstance(cells, list) else to_values(cells[row : row + 1])[0]


def to_values(cells: Cells) -> list[Any]:
    """The cells as `plain` values."""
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
    """With the cells that hold one of these codes made missing. Text matches in any letter case."""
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
    tiny = (numbers > SAS_ZERO[0]) & (numbers < SAS_ZERO[1])
    return np.where(tiny, 0.0, numbers) if tiny.any() else numbers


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
    """As numbers to compute with: true and false are 1 and 0 even as text, and a 32-bit 0.1 equals 0.1."""
    numbers = to_numbers(_widened(cells))
    if not np.isnan(numbers).any() or (not isinstance(cells, list) and is_numeric(cells.type)):
        return numbers
    spelled = to_labels(cells).numbers(lambda label: BOOLEANS.get(level_of(label), np.nan))
    return np.where(np.isnan(numbers), spelled, numbers)


def to_number_rows(columns: Columns, names: Sequence[str], count: int) -> Floats:
    """`to_numbers` of each of these columns, a row each, in a new array."""
    if isinstance(columns, Bulk) and names and count and (numbers := columns.number_rows(names)) is not None:
        return _with_true_zeros(numbers)
    numbers = np.empty((len(names), count))
    for row, name in enumerate(names):
        numbers[row] = to_numbers(columns[name])
    return numbers


def to_outcomes(columns: Columns, name: str, count: int) -> Floats:
    """As numbers in a new array, with yes and true as 1, and no and false as 0."""
    numbers: Floats = to_number_rows(columns, [name], count)[0]
    if not np.isnan(numbers).any():
        return numbers
    spelled = to_labels(columns[name]).numbers(lambda label: TRUTH.get(loosely(label), np.nan))
    return np.where(np.isnan(numbers), spelled, numbers)


def to_days(cells: Cells, date_format: str | None = None) -> Floats:
    """Dates as days since 1970, and durations as days; or text that spells either."""
    return to_labels(cells).numbers(lambda label: read_days(label, date_format))


def to_labels(cells: Cells) -> Labels:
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
    """32-bit floats as the 64-bit ones that are spelled alike."""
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
    try:
        return _floats(cells)
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(cells.cast(pa.large_string()))
    spelled = pc.match_substring_regex(cells, f"^{NUMBER}$").fill_null(False)
    numbers = np.full(len(cells), np.nan)
    mask = spelled.to_numpy(zero_copy_only=False)
    numbers[mask] = _floats(cells.filter(spelled))
    numbers[~mask] = to_labels(cells.filter(pc.invert(spelled))).numbers(to_number)
    return numbers
