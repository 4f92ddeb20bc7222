"""Where the table is in a grid of cells: its header, its columns, and the rows that are not records."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_high
from typing import TypeVar

from streambma.errors import InputError
from streambma.files.columns import Header, index_names

Cell = TypeVar("Cell")
Sample = Sequence[tuple[int, Sequence[str]]]

SAMPLE_ROWS = 500
# A totals row is looked for this near the end, since notes may follow it.
FOOTER_ROWS = 5
TOTAL = re.compile(r"(grand )?totals?:?|summe?:?|gesamt:?", re.IGNORECASE)
NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*")
# The end-of-file mark of DOS, and the end of a Markdown code block.
_END_MARKS = ("\x1a", "```")


@dataclass(frozen=True)
class TableLayout:
    header_place: int
    units_place: int
    """The place of a row of units under the header, or 0."""
    header: Header
    width: int
    """The cells in a usual row, with row names and trailing delimiters."""
    spacers: tuple[int, ...]
    """The positions that have no name and must stay empty."""
    last_is_filled: bool
    """If so, an empty cell past the last column is a trailing delimiter and not a sign of shifted cells."""
    total_is_a_value: bool
    end: int
    """How many cells reach to the last column, named or not."""

    def check_rows(
        self, records: Sequence[tuple[int, list[Cell]]], *, last: bool
    ) -> tuple[list[tuple[int, list[Cell]]], list[tuple[int, str]]]:
        """Split records into those that fit the header and the others, each with its reason. Blank rows are dropped."""
        records = [record for record in records if not _is_blank(record[1])]
        footer = {place for place, _ in records[-FOOTER_ROWS:]} if last else set()
        rows, unreadable = [], []
        for place, cells in records:
            if place == self.units_place:
                unreadable.append((place, "this is a row of units, not a record; remove it"))
            elif place in footer and not self.total_is_a_value and _is_total(cells):
                unreadable.append((place, "this is a totals row, not a record; remove it"))
            elif len(cells) != self.width and not self._differs_by_padding(cells, self.end):
                found = f"{len(cells)} cell{'' if len(cells) == 1 else 's'}"
                fix = "add the missing ones" if len(cells) < self.width else "remove or quote the extra ones"
                unreadable.append((place, f"the row has {found} where {self.width} are expected; {fix}"))
            elif stray := [i for i in self.spacers if i < len(cells) and _text(cells[i])]:
                unreadable.append((place, f"column {stray[0] + 1} has a value but no name; name the column"))
            else:
                rows.append((place, cells))
        return rows, unreadable

    def _differs_by_padding(self, cells: Sequence[object], end: int) -> bool:
        if len(cells) < end or any(map(_text, cells[end:])):
            return False
        return bool(_text(cells[end - 1])) and (self.last_is_filled or len(cells) < self.width)


def find_layout(
    sample: Sample, label: str, unit: str, *, quoted_row_names: bool = False, may_shift: bool = True
) -> TableLayout:
    """Find the header among a file's first rows, and see which columns hold the table.

    If cells `may_shift`, as a stray delimiter makes them, a rare value past the last column spoils its row.
    """
    sample = [record for record in sample if not _is_blank(record[1])]
    if not sample:
        raise InputError(f"{label}: there is no header and no data; check the export that wrote the file")
    index = _find_header([cells for _, cells in sample])
    place, header = sample[index][0], [cell.strip() for cell in sample[index][1]]
    header[0] = header[0].removeprefix("# ")  # As NumPy writes a header.
    body = [cells for _, cells in sample[index + 1 :]]
    where = f"{label}, {unit} {place}"
    if _is_data(header, body):
        raise InputError(f"{where}: the table starts with values, not column names; add a header above them")

    counts = Counter(len(cells) for cells in body if len(cells) >= _extent(header))
    width = max(counts, key=lambda n: (counts[n], n == len(header)), default=len(header))
    usual = [cells for cells in body if len(cells) == width]
    # A position counts as a column if most rows have a value there. A value in only a few rows makes those rows bad.
    used = {i for i in range(width) if 2 * sum(bool(cells[i].strip()) for cells in usual) > len(usual)}
    if used and max(used) >= len(header):
        if quoted_row_names and width == len(header) + 1:
            header.insert(0, "")  # R's write.table gives the row names no place in the header.
        elif 2 * len(usual) > len(body):
            raise InputError(
                f"{where}: the header has {len(header)} names but the rows have {width} cells; "
                "name every column, quote cells that hold the delimiter, or set --delimiter"
            )
        else:
            width, usual, used = len(header), [], set()
    header += [""] * (width - len(header))
    # An unnamed first column holds R's row names or a pandas index.
    end = max([*used, _extent(header) - 1]) if may_shift else width - 1
    filled = {i for i in range(1, end + 1) if any(cells[i].strip() for cells in usual)}
    columns = index_names(((i, name) for i, name in enumerate(header) if name or i in filled), where)
    return TableLayout(
        header_place=place,
        units_place=sample[index + 1][0] if _starts_with_units(body, width) else 0,
        header=columns,
        width=width,
        spacers=tuple(i for i in range(end + 1, width)),
        end=end + 1,
        last_is_filled=all(cells[end].strip() for cells in usual),
        total_is_a_value=sum(map(_is_total, body)) > 1 and any(map(_is_total, body[:-FOOTER_ROWS])),
    )


def _find_header(rows: Sequence[Sequence[str]]) -> int:
    """The index of the header: the first row with about as many cells filled as the table's rows have.

    Titles and comments have fewer. A row of group names is passed over if a fuller row of names follows it.
    """
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in rows]
    usual = max(median_high(filled[len(rows) // 2 :]), median_high(filled))
    for index, cells in enumerate(rows[:-1]):
        following = rows[index + 1]
        unnamed_first = not cells[0].strip()
        if 2 * filled[index] <= usual and not (unnamed_first and len(cells) == len(following) == 2):
            continue
        if cells[0].startswith("#"):
            if len(cells) == len(following) and _has_number(following) and not following[0].startswith("#"):
                return index
            continue
        group_names = (
            filled[index] + unnamed_first < filled[index + 1] + (not following[0].strip())
            and not _has_number(following)
            and any(map(_has_number, rows[index + 2 : index + 4]))
        )
        if not group_names:
            return index
    return len(rows) - 1


def _is_data(header: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether the supposed header is really data: it has a number wherever the row below has one.

    Years are allowed as column names, provided that some other name is not a number.
    """
    numbers = [name for name in header if NUMBER.fullmatch(name)]
    if not numbers or (len(numbers) < len(header) and all(re.fullmatch(r"(19|20)\d\d", n) for n in numbers)):
        return False
    pairs = zip(header, body[0] if body else (), strict=False)
    return all(NUMBER.fullmatch(name) for name, cell in pairs if name and NUMBER.fullmatch(cell))


def _starts_with_units(body: Sequence[Sequence[str]], width: int) -> bool:
    """Whether the first row has words, other than those for a missing value, above columns of numbers."""
    below = [cells for cells in body[1:20] if len(cells) == width]
    if len(below) < 2 or len(body[0]) != width or _has_number(body[0]):
        return False
    units = [body[0][i].strip() for i in range(width) if all(NUMBER.fullmatch(cells[i]) for cells in below)]
    return sum(unit.lower() not in ("", "na", "n/a", "nan", "null", "none") for unit in units) > 1


def _is_total(cells: Sequence[object]) -> bool:
    first, *others = [text for text in map(_text, cells) if text]
    return bool(TOTAL.fullmatch(first)) and all(map(NUMBER.fullmatch, others))


def _is_blank(cells: Sequence[object]) -> bool:
    return not any(map(_text, cells)) or (len(cells) == 1 and cells[0] in _END_MARKS)


def _has_number(cells: Sequence[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells))


def _extent(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _text(cell: object) -> str:
    return "" if cell is None else str(cell).strip()
