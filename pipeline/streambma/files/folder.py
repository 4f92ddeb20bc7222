"""A folder of files as one table, such as Spark, Hive and DuckDB write: `crashes/year=2021/part-0.parquet`."""

import re
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow import fs

from streambma.errors import InputError
from streambma.files.columns import Header, listed, one_line, select
from streambma.files.pieces import Divisible, Piece
from streambma.files.s3 import S3Path
from streambma.files.source import Chunk, Source
from streambma.values.scalars import loosely

# Documentation, checksums, SAS's catalogs and this program's own files, which often lie beside data.
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e)(\..*)?|~\$.*|thumbs\.db|desktop\.ini|.*\.(crc|md5|sha256|md|pdf|html?|docx?|log|sas7bcat|toml|state)",
    re.IGNORECASE,
)
# These formats keep the files of deleted and replaced rows, and list the current ones in a log.
_TABLE_FORMATS = {"_delta_log": "a Delta Lake", r"\.hoodie": "a Hudi", r"metadata/[^/]*\.metadata\.json": "an Iceberg"}
_MOST_NOTES = 10
_EXTENSIONS = re.compile(r"(?<=.)(\.(csv|tsv|ndjson|jsonl?|parquet|xlsx|avro|xpt|sas7bdat|dta|z?sav|por|gz))+$", re.I)


class FolderSource:
    """The rows of every data file under a folder, with a column for each `name=value` in the folders' names.

    Files are read in the order of their paths, with numbers compared by size: month=2 comes before month=10.
    Columns are matched by name. One that a file lacks is missing in that file's rows.
    """

    unit = "row"

    def __init__(self, folder: Path | S3Path, open_file: Callable[[Path | S3Path], Divisible]) -> None:
        self.label, self.header = str(folder), Header()
        paths = self._data_files(folder)
        self._files = [open_file(folder / path) for path in paths]
        self._parts = list(map(_Part, self._files, self._partition_keys(paths)))
        self.header.notes += [note for part in self._parts for note in part.source.header.notes][:_MOST_NOTES]
        self._parts = [part for part in self._parts if part.source.names]
        self._files = [file for file in self._files if file.names]
        self.size = sum(file.size for file in self._files)
        for part in self._parts:
            self._add_columns(part)
        self.names = tuple(self.header.positions)
        self._note_absent_columns()

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        names = select(names, self.names, self.label)
        for number, part in enumerate(self._parts):
            earlier_notes = len(part.source.header.notes)
            for chunk in part.chunks(names):
                yield replace(chunk, progress=(number + (chunk.progress or 0.0)) / len(self._parts))
            self.header.notes += part.source.header.notes[earlier_notes:]

    def split(self, size: int) -> Iterator[Piece]:
        for file, part in zip(self._files, self._parts, strict=True):
            for piece in file.split(size):
                own = copy(self)
                own._files, own._parts = [], [replace(part, source=piece.source)]
                yield piece._replace(source=own)

    def _listing(self, folder: Path | S3Path) -> dict[PurePath, int]:
        """All that lies under the folder, with its size. A folder has size 0."""
        try:
            root = folder.path if isinstance(folder, S3Path) else folder.resolve().as_posix()
            system = folder.file_system if isinstance(folder, S3Path) else fs.LocalFileSystem()
            found = system.get_file_info(fs.FileSelector(root, recursive=True))
            return {PurePath(own.path).relative_to(root): own.size or 0 for own in found}
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{self.label}: cannot be listed ({one_line(error)}); check its permissions") from error

    def _data_files(self, folder: Path | S3Path) -> list[PurePath]:
        sizes = self._listing(folder)
        for sign, kind in _TABLE_FORMATS.items():
            if any(re.fullmatch(sign, path.as_posix()) for path in sizes):
                raise InputError(
                    f"{self.label}: this is {kind} table, whose files may hold deleted rows; export it as plain Parquet"
                )
        paths = sorted((path for path, size in sizes.items() if size and not _is_marker(path)), key=_natural_order)
        if PurePath("_temporary") in sizes:
            self.header.notes.append(f"{self.label}: it holds _temporary, so the job that writes it may be unfinished")
        if others := [str(path) for path in paths if _NOT_DATA.fullmatch(path.name)]:
            self.header.notes.append(f"{self.label}: passed over {listed(others)}, as not data")
        data: dict[PurePath, PurePath] = {}
        for path in (path for path in paths if not _NOT_DATA.fullmatch(path.name)):
            stem = path.with_name(_EXTENSIONS.sub("", path.name))
            if data.setdefault(stem, path) != path:
                raise InputError(
                    f"{self.label}: {data[stem]} and {path} may hold the same rows; move one away, or name the files"
                )
        if not data:
            raise InputError(f"{self.label}: this directory holds no data files; check the path")
        return list(data.values())

    def _partition_keys(self, paths: Sequence[PurePath]) -> list[dict[str, str | None]]:
        """For each file, the `name=value` pairs of its folders. Values stay text, so that 007 keeps its zeros."""
        folders = [f"/{path.parent.as_posix()}/" for path in paths]
        names = dict.fromkeys(unquote(name) for folder in folders for name in re.findall(r"/([^/=]+)=", folder))
        hive = ds.HivePartitioning(pa.schema([(name, pa.string()) for name in names]))
        try:
            return [ds.get_partition_keys(hive.parse(folder)) for folder in folders]
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(f"{self.label}: a folder's name cannot be read ({one_line(error)}); rename it") from error

    def _add_columns(self, part: "_Part") -> None:
        """Add a file's columns to the table's. A name that differs only in case or spacing is the same column."""
        positions, own = self.header.positions, part.source.header
        unmatched = {loosely(name): name for name in positions if name not in own.positions}
        for name in part.source.names:
            part.spellings[name if name in positions else unmatched.pop(loosely(name), name)] = name
        if positions and not part.spellings.keys() & positions.keys():
            raise InputError(
                f"{part.source.label} has no column in common with {self._parts[0].source.label}; "
                "move it out of the folder, or name the files to read"
            )
        for name in [*part.spellings, *part.keys]:
            positions.setdefault(name, len(positions))
        for name, spelling in part.spellings.items():
            if spelling in own.nested:
                self.header.nested.add(name)
            if spelling in own.value_labels:
                self.header.value_labels.setdefault(name, {}).update(own.value_labels[spelling])
            if spelling in own.categories:
                self.header.categories[name] = _merged(self.header.categories.get(name, ()), own.categories[spelling])

    def _note_absent_columns(self) -> None:
        lacking = {
            name: part.source.label
            for part in reversed(self._parts)
            for name in self.names
            if name not in part.spellings and name not in part.keys
        }
        if lacking:
            name, label = next(iter(lacking.items()))
            self.header.notes.append(
                f"{self.label}: some files lack {listed(list(lacking))}, as {label} lacks {name}; "
                "those cells count as missing"
            )


@dataclass
class _Part:
    """One file of the folder. `spellings` gives the file's own name for each of the table's columns that it has."""

    source: Source
    keys: dict[str, str | None]
    spellings: dict[str, str] = field(default_factory=dict)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        stored = {name: self.spellings[name] for name in names if name in self.spellings}
        # With none of the columns, the file must still be read to learn how many rows it has.
        for chunk in self.source.chunks(list(stored.values()) or self.source.names[:1]):
            columns = {
                name: chunk.columns[stored[name]]
                if stored.get(name) in chunk.columns
                else pa.repeat(pa.scalar(self.keys.get(name), pa.string()), len(chunk.places))
                for name in names
            }
            yield replace(chunk, columns=columns)


def _is_marker(path: PurePath) -> bool:
    """Whether a writer keeps this file for itself, as Spark does `_SUCCESS`. `_STATE=6` is a partition, though."""
    return any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in path.parts)


def _natural_order(path: PurePath) -> list[list[str | int]]:
    return [
        [int(piece) if place % 2 else piece for place, piece in enumerate(re.split("([0-9]+)", part))]
        for part in path.parts
    ]


def _merged(levels: Sequence[str], others: Sequence[str]) -> tuple[str, ...]:
    """Both lists of levels. A new level goes before the first known one that follows it in its own list."""
    merged, waiting = list(levels), list[str]()
    for level in others:
        if level in levels:
            at = merged.index(level)
            merged[at:at], waiting = waiting, []
        else:
            waiting.append(level)
    return (*merged, *waiting)
