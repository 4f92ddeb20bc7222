"""A SAS, Stata or SPSS file as a source of chunks, with its value labels, dates and missing values applied."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streambma.errors import InputError
from streambma.files.columns import index_names, listed, one_line, select
from streambma.files.readstat.labels import ValueLabels
from streambma.files.readstat.process import READER, EncodingFailure, ReadFailure
from streambma.files.readstat.times import TimeScale, as_times, format_name, time_scale
from streambma.files.readstat.transport import count_rows
from streambma.files.source import Chunk, ReadOptions
from streambma.files.stream import ByteSource
from streambma.files.text import choose_encoding, decode_marking, undecodable
from streambma.values.cells import Cells
from streambma.values.scalars import to_label


class _Format(NamedTuple):
    title: str
    program: str
    function: str


_FORMATS = {
    "xpt": _Format("SAS transport", "SAS", "read_xport"),
    "sas7bdat": _Format("SAS", "SAS", "read_sas7bdat"),
    "dta": _Format("Stata", "Stata", "read_dta"),
    "sav": _Format("SPSS", "SPSS", "read_sav"),
    "por": _Format("SPSS portable", "SPSS", "read_por"),
}
_TYPES = {"string": pa.string(), "float": pa.float32(), "double": pa.float64()}
# The library finds a chunk by passing over all the rows before it, so chunks are large.
_CHUNK_BYTES = 128 << 20
_PYTHON_OBJECT_BYTES = 48
# Where a file gives no row count, the library sets aside 800 kB for each column of a call.
_COLUMNS_A_CALL = 250


@dataclass
class _Variable:
    stored_name: str
    type: pa.DataType
    width: int
    scale: TimeScale | None
    labels: ValueLabels | None = None

    def cells(self, stored: pa.Array) -> Cells:
        if self.labels:
            return self.labels.apply(stored)
        return as_times(stored, self.scale) if self.scale else stored


class ReadStatSource:
    """`kind` is the format's usual extension. Opening reads the labelled columns once, to see which are factors."""

    unit = "row"

    def __init__(self, stream: ByteSource, kind: str, options: ReadOptions) -> None:
        self.label, self._stream, self._kind, self._format = stream.label, stream, kind, _FORMATS[kind]
        if find_spec("pyreadstat") is None:
            raise InputError(
                f"{self.label}: reading {self._format.title} files needs the pyreadstat package; "
                "install it with pip install pyreadstat, or install streambma[readstat]"
            )
        self._encoding = options.encoding and choose_encoding(b"", options.encoding, self.label)
        declared_missing = {"user_missing": True} if kind == "sav" else {}
        meta, _ = self._call(metadataonly=True, **declared_missing)
        self.header = index_names(enumerate(map(self._decoded, meta["names"])), self.label)
        self.names = tuple(self.header.positions)
        self._variables = {name: self._variable(meta, at) for name, at in self.header.positions.items()}
        self._rows: int | None = count_rows(stream, sum(meta["widths"])) if kind == "xpt" else meta["rows"]
        if options.value_labels is not False:
            self._apply_labels(self._value_labels(meta))

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        done = 0
        names = select(names, self.names, self.label)
        for stored, count in self._stored_chunks(names):
            places = np.arange(done + 1, done + count + 1, dtype=np.int64)
            done += count
            columns = {name: self._variables[name].cells(stored[name]) for name in names}
            yield Chunk(columns, places, [], min(1.0, done / self._rows) if self._rows else None)

    def _variable(self, meta: dict[str, Any], at: int) -> _Variable:
        kind = _TYPES.get(meta["types"][at], pa.int64())
        scale = None if kind == pa.string() else time_scale(self._format.program, meta["formats"][at])
        return _Variable(meta["names"][at], kind, meta["widths"][at], scale)

    def _value_labels(self, meta: dict[str, Any]) -> dict[str, ValueLabels]:
        """The labels of each column that has some. SAS keeps them in a catalog, under the name of a format."""
        sets, keys = meta["labels"], meta["label_sets"]
        if self._format.program == "SAS":
            sets, keys = self._catalog(), list(map(format_name, meta["formats"]))
        found = {}
        for name, at in self.header.positions.items():
            variable = self._variables[name]
            labels = ValueLabels(sets.get(keys[at], ()), meta["missing"][at], is_text=variable.type == pa.string())
            if labels.labels and not variable.scale:
                found[name] = labels
        return found

    def _catalog(self) -> dict[str, Any]:
        for file in (f"{PurePath(self.label).stem}.sas7bcat", "formats.sas7bcat"):
            if catalog := self._stream.beside(file):
                try:
                    arguments = self._encoding_argument()
                    meta, _ = READER.call("read_sas7bcat", catalog.path, arguments, lambda _, cells: cells)
                except ReadFailure as error:
                    raise InputError(
                        f"{self.label}: its value labels in {file} cannot be read ({one_line(error)}); "
                        "export the catalog again, or pass --no-value-labels to read the codes"
                    ) from error
                return {format_name(name): pairs for name, pairs in meta["labels"].items()}
        return {}

    def _apply_labels(self, labelled: dict[str, ValueLabels]) -> None:
        for stored, _ in self._stored_chunks(list(labelled)) if labelled else ():
            for name, labels in labelled.items():
                if not labels.surely_numbers:
                    labels.observe(stored[name])
        partly = {}
        for name, labels in labelled.items():
            if labels.is_factor:
                self._variables[name].labels, self.header.categories[name] = labels, labels.levels
                self.header.value_labels[name] = labels.labels
            else:
                partly[name] = next(reversed((labels.labelled_values or labels.labels).items()))
        if factors := list(self.header.categories):
            self.header.notes.append(
                f"{self.label}: value labels stand in for the codes of {listed(factors)}; "
                "--no-value-labels reads the codes"
            )
        if partly:
            examples = [f"{name} ({to_label(code)} is {label!r})" for name, (code, label) in partly.items()]
            self.header.notes.append(
                f"{self.label}: only a few values have labels in {listed(examples)}, so the codes are read; "
                "list any code that means no answer in missing_codes"
            )

    def _stored_chunks(self, names: Sequence[str]) -> Iterator[tuple[dict[str, pa.Array], int]]:
        """The columns as they are stored, with missing values as nulls; and the number of rows."""
        variables = {name: self._variables[name] for name in names or self.names[:1]}
        row_bytes = sum(_PYTHON_OBJECT_BYTES + variable.width for variable in variables.values())
        size, done = max(1, _CHUNK_BYTES // row_bytes), 0
        wanted = [variable.stored_name for variable in variables.values()]
        while True:
            stored: dict[str, pa.Array] = {}
            for start in range(0, len(wanted), _COLUMNS_A_CALL):
                group = wanted[start : start + _COLUMNS_A_CALL]
                stored |= self._call(usecols=group, row_offset=done, row_limit=size)[1]
            counts = {len(stored[name]) if name in stored else -1 for name in wanted}
            if len(counts) > 1 or (count := counts.pop()) < 0:
                raise self._damaged("its columns do not match its header")
            if count:
                yield {name: stored[variable.stored_name] for name, variable in variables.items()}, count
            done += count
            if count < size:
                break
        if done < (self._rows or 0):
            raise self._damaged(f"it declares {self._rows:,} rows and holds {done:,}")

    def _call(self, **arguments: object) -> tuple[dict[str, Any], dict[str, pa.Array]]:
        # A transport file does not name its encoding. Latin-1 passes every byte on, for `_decoded`.
        arguments |= {"encoding": "ISO-8859-1"} if self._kind == "xpt" else self._encoding_argument()
        arguments["disable_datetime_conversion"] = True
        types = {} if "metadataonly" in arguments else {v.stored_name: v.type for v in self._variables.values()}

        def convert(name: str, values: list[Any]) -> pa.Array:
            if self._kind == "xpt" and types.get(name) == pa.string():
                values = [value and self._decoded(value) for value in values]
            return pa.array(values, types.get(name))

        try:
            return READER.call(self._format.function, self._stream.path, arguments, convert)
        except EncodingFailure as error:
            raise InputError(
                f"{self.label}: its text cannot be decoded ({one_line(error)}); "
                "name its encoding with --encoding, such as cp1252 or utf-8, or export the file again"
            ) from error
        except (ReadFailure, pa.ArrowException, OSError) as error:
            raise self._damaged(one_line(error)) from error

    def _encoding_argument(self) -> dict[str, object]:
        """The user's encoding as iconv spells it. The library takes none for a portable file."""
        if not self._encoding or self._kind == "por":
            return {}
        return {"encoding": self._encoding.replace("_", "-").replace("iso8859", "iso-8859")}

    def _decoded(self, text: str) -> str:
        if self._kind != "xpt" or text.isascii():
            return text
        stored = text.encode("latin-1")
        try:
            return stored.decode(self._encoding) if self._encoding else decode_marking(stored, self._stream)
        except UnicodeDecodeError as error:
            raise undecodable(self.label, stored[error.start], error.encoding) from error

    def _damaged(self, cause: str) -> InputError:
        return InputError(
            f"{self.label}: this {self._format.title} file is damaged, cut short or too large to read ({cause}); "
            "download or export it again"
        )
