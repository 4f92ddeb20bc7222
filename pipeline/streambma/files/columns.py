"""Column names and column values, treated alike in every format."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from streambma.errors import InputError
from streambma.values.scalars import plain

# Formats that are decoded into Python objects make chunks of about this many cells.
CHUNK_CELLS = 250_000


def clean_name(name: str) -> str:
    """Trim a name, and undo the line breaks of a wrapped spreadsheet heading."""
    return " ".join(part.strip() for part in name.strip("\ufeff\u200b\0").strip().splitlines())


@dataclass
class Header:
    """What a file says about its columns.

    `refusals` gives the reason why a column cannot be read, to be raised if that column is asked for.
    `categories` gives the levels of each categorical column, in order. `value_labels` gives the label of each code,
    for the columns whose codes are replaced. `nested` names the columns that hold objects or lists, which no formula
    can use. `notes` are for the user.
    """

    positions: dict[str, int] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    value_labels: dict[str, dict[float | str, str]] = field(default_factory=dict)
    nested: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def index_names(names: Iterable[tuple[int, str]], where: str) -> Header:
    """Find each cleaned name's position. A column with no name is left out."""
    header = Header()
    for position, raw in names:
        if not (name := clean_name(raw)):
            header.notes.append(f"{where}: column {position + 1} has no name, and is left out; name it to use it")
        elif (first := header.positions.setdefault(name, position)) != position:
            problem = f"{where}: columns {first + 1} and {position + 1} are both named {name!r}; rename one of them"
            header.refusals.setdefault(name, problem)
    if not header.positions:
        raise InputError(f"{where}: no column has a name; add a header")
    return header


def select(wanted: Sequence[str] | None, names: Sequence[str], label: str) -> list[str]:
    """The columns to read, each once."""
    if wanted is None:
        return list(names)
    known = set(names)
    for name in wanted:
        if name not in known:
            raise InputError(f"{label}: there is no column {name!r}; use one of {', '.join(names)}")
    return list(dict.fromkeys(wanted))


def to_column(values: list[object]) -> pa.Array | list[object]:
    """An Arrow array if the values share a plain type, else the list itself."""
    # Arrow's own inference is too willing: it turns True into 1.0 among floats.
    kinds = set(map(type, values)) - {type(None)}
    if bytes in kinds:
        return list(map(plain, values))
    if (len(kinds) > 1 and kinds != {int, float}) or kinds & {dict, list}:
        return values
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError):
        return values


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few names, for a message, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def one_line(error: BaseException) -> str:
    """A library's error, fit to be quoted inside a message."""
    return " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__
