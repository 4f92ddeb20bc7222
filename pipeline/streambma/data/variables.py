"""Read one of a formula's variables, as numbers or as a factor, and reject the rows in which it has no value."""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.data.coding import GAP, MAX_LABEL_LENGTH, Coding, Factor
from streambma.formula.syntax import Call, Name, Node, column_names, render, walk
from streambma.values import cells
from streambma.values.levels import folding, level_of
from streambma.values.reader import LARGEST_VALUE, ColumnReader

_GAPS = (Call("NA", ()), Call("np.nan", ()))
# How many values a cluster's hash can take, and a large odd number by which the hashes of its columns are mixed.
_HASHES, _MIXER = 2**48, np.uint64(0x9E3779B97F4A7C15)


def read_number(
    reader: ColumnReader, coding: Coding, node: Node, undefined: str = "undefined", gaps: Sequence[str] = ()
) -> Floats:
    """A numeric variable's values, copied, since the caller of `update` may go on to overwrite its own array.

    NaN marks a rejected row, or one that is kept although a column in `gaps` is missing. `undefined` is the cause to
    give if the expression has no value, as log(0) has none.
    """
    if isinstance(node, Name):
        values = reader.checked(node.text, np.array(cells.to_numbers(reader.columns[node.text])))
        if not gaps:
            reader.require(np.isnan(values), [node.text])
        return values
    with np.errstate(all="ignore"):
        values = np.full(reader.count, coding.compiled[node](reader), dtype=np.float64)
    if (lacking := ~(np.abs(values) <= LARGEST_VALUE)).any():
        _reject(reader, node, lacking & ~_allowed_gaps(reader, gaps), undefined, "is undefined or too large")
        values[lacking] = np.nan
    return values


def _allowed_gaps(reader: ColumnReader, gaps: Sequence[str]) -> Flags:
    """Flags the rows in which one of these columns, which are allowed to be missing, is missing."""
    return np.asarray(np.any([reader.absent(column) for column in gaps], axis=0))


def _reject(reader: ColumnReader, node: Node, lacking: Flags, kind: str, reason: str) -> None:
    name = render(node)
    # A formula that writes NA leaves rows out on purpose.
    if any(part in _GAPS for part in walk(node)):
        kind, reason = "missing", "is missing"
    reader.refuse(reader.require(lacking, column_names([node])), name, kind, lambda _: f"{name} {reason}")


def read_factor(reader: ColumnReader, node: Node, factor: Factor, unlisted: str = "unknown_level") -> cells.Labels:
    """Each row's level, as codes into the factor's declared levels followed by any new ones.

    A closed factor rejects a row with any other level, and gives `unlisted` as the cause.
    """
    if factor.read:
        with np.errstate(all="ignore"):
            labels = factor.read(reader)
        if (lacking := labels.codes < 0).any():
            lacking &= ~_allowed_gaps(reader, factor.gaps)
            _reject(reader, node, lacking, "response" if unlisted == "response" else "undefined", "has no level")
    else:
        labels = _combinations(reader, factor.grouping) if factor.grouping[1:] else reader.spelled(factor.column)
    made = bool(factor.read or factor.grouping[1:])
    index = {level: code for code, level in enumerate(factor.declared)}
    recode = [index.get(name, -1) for name in labels.names]
    if -1 in recode:
        fold = folding([level for level in factor.declared if level != GAP], closed=not factor.open)
        folded = {fold(level): code for level, code in reversed(index.items())}
        for place, name in enumerate(labels.names):
            if recode[place] < 0:
                recode[place] = folded.get(fold(name), -1)
            if recode[place] < 0 and factor.open and (factor.grouping[1:] or _is_label(name, made)):
                recode[place] = index.setdefault(level_of(name), len(index))
    codes = np.array([*recode, -1])[labels.codes]
    if factor.gaps and codes.min(initial=0) < 0 and (gap := (codes < 0) & _allowed_gaps(reader, factor.gaps)).any():
        codes[gap] = index.setdefault(GAP, len(index))
    if (lacking := codes < 0).any():
        listed = ", ".join(factor.declared[:8]) + (", ..." if len(factor.declared) > 8 else "")
        wanted = f"a label of at most {MAX_LABEL_LENGTH} characters" if factor.open else f"one of its levels ({listed})"
        name, kind = factor.column, "invalid" if factor.open else unlisted
        if made:
            strange = lacking & (labels.codes >= 0)
            reader.refuse(
                strange,
                name,
                kind,
                lambda row: f"{name} is {cells.show(labels.names[labels.codes[row]])}, not {wanted}",
            )
        else:
            reader.refuse_cells(lacking, name, kind, wanted)
            reader.require(lacking, [name])
    return cells.Labels(codes, list(index))


def _is_label(name: str, made: bool) -> bool:
    return len(name) <= MAX_LABEL_LENGTH and (made or not cells.is_missing(name))


def _combinations(reader: ColumnReader, columns: tuple[str, ...]) -> cells.Labels:
    """Labels such as `a:b`. A colon within a part is escaped, so that no two combinations share a label."""
    parts = [read_factor(reader, Name(column), Factor(column, (), open=True)) for column in columns]
    usable = np.flatnonzero(reader.usable)
    found, inverse = np.unique(np.column_stack([part.codes[usable] for part in parts]), axis=0, return_inverse=True)
    codes = np.full(reader.count, -1)
    codes[usable] = inverse.ravel()
    escaped = [[name.replace("\\", "\\\\").replace(":", "\\:") for name in part.names] for part in parts]
    return cells.Labels(codes, [":".join(map(list.__getitem__, escaped, row)) for row in found.tolist()])


def read_clusters(reader: ColumnReader, columns: Sequence[str]) -> Floats:
    """A hash from 0 to 1 of each row's values in these columns, which is the same in every process."""
    combined = np.zeros(reader.count, dtype=np.uint64)
    for column in columns:
        labels = reader.labels(column)
        reader.require(labels.codes < 0, [column])
        hashes = np.nan_to_num(labels.numbers(lambda label: label_hash(level_of(label)))) * _HASHES
        combined = combined * _MIXER + hashes.astype(np.uint64)
    return np.asarray(combined % _HASHES / _HASHES)


def label_hash(label: str) -> float:
    """A number from 0 to 1 that stands for the label."""
    return int.from_bytes(blake2b(label.encode(errors="replace"), digest_size=6).digest()) / _HASHES
