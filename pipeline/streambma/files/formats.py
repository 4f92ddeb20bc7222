"""Tell a file's format, by its content first and its name second, and open it."""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import PurePath

from streambma.errors import InputError
from streambma.files.avro import AvroSource
from streambma.files.checked import CheckedSource
from streambma.files.dates import DatedSource
from streambma.files.delimited import DelimitedSource
from streambma.files.jsonarray import START, JsonArraySource
from streambma.files.jsonl import JsonLinesSource
from streambma.files.parquet import ParquetSource
from streambma.files.source import ReadOptions, Source
from streambma.files.stream import ByteSource
from streambma.files.text import choose_encoding

_FORMATS = ("csv", "tsv", "jsonl", "parquet", "xlsx", "avro")
_SYNONYMS = {"json": "jsonl", "ndjson": "jsonl"}
_SIGNATURES = {rb"PAR1(?![\w ,;|\t\r\n])": "parquet", rb"Obj\x01": "avro", rb"PK\x03\x04": "xlsx"}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain .xlsx or CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed, but not with gzip; unpack it first",
    rb"\x1f\x8b": "gzip inside gzip; unpack it first",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it and name the data file",
    rb"ARROW1\0": "an Arrow or Feather file; write it as Parquet",
    rb"SQLite format 3\0": "a SQLite database; export the table as CSV",
    rb"%PDF-": "a PDF document; export the table as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "HTML or XML; export the table as CSV",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}
_JSON_START = re.compile(r'\s*(```\w*\s*)?(\[\s*)?\{\s*["}]')
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def open_source(
    path: str | os.PathLike[str],
    options: ReadOptions = ReadOptions(),  # noqa: B008
    *,
    needed: Collection[str] | None = None,
    dates: Collection[str] = (),
    date_format: str | None = None,
) -> Source:
    """Open a table for reading in chunks. The path "-" is standard input.

    The keywords are for passing every column on: see `CheckedSource` and `DatedSource`.
    """
    stream = ByteSource(path)
    return DatedSource(CheckedSource(_open(stream, options), stream, needed), dates, date_format)


def _open(stream: ByteSource, options: ReadOptions) -> Source:
    head = stream.head()
    if not head:
        raise InputError(f"{stream.label}: it is empty; check the export or command that wrote it")
    kind = _declared(options.file_format, stream.label) or _by_signature(head, stream.label)
    if kind in _SIGNATURES.values() and stream.compressed:
        raise InputError(f"{stream.label}: {kind} data cannot be read inside gzip; unpack it first")
    if kind == "parquet":
        return ParquetSource(stream)
    if kind == "avro":
        return AvroSource(stream)
    if kind == "xlsx":
        from streambma.files.xlsx import XlsxSource  # openpyxl is slow to import.

        return XlsxSource(stream, options)

    encoding = choose_encoding(head, options.encoding, stream.label)
    text = head.decode(encoding, "replace").lstrip("\ufeff")
    kind = kind or _by_text(text, options, stream.label)
    if kind == "jsonl":
        return (JsonArraySource if START.match(text) else JsonLinesSource)(stream, encoding)
    if kind == "tsv" and options.delimiter is None:
        options = replace(options, delimiter="\t")
    return DelimitedSource(stream, encoding, options)


def _declared(given: str | None, label: str) -> str | None:
    if given is None:
        return None
    kind = _SYNONYMS.get(given.lower(), given.lower())
    if kind not in _FORMATS:
        raise InputError(f"{label}: --file-format {given!r} is not known; use one of {', '.join(_FORMATS)}")
    return kind


def _by_signature(head: bytes, label: str) -> str | None:
    for signature, description in _FOREIGN.items():
        if re.match(signature, head):
            raise InputError(f"{label}: this is {description}")
    return next((kind for signature, kind in _SIGNATURES.items() if re.match(signature, head)), None)


def _by_text(text: str, options: ReadOptions, label: str) -> str:
    controls = len(_CONTROL.findall(text.replace(options.delimiter or ",", "")))
    if controls > len(text) / 50 or (text and not text.strip("\0")):
        raise InputError(
            f"{label}: this is binary data in no known format; give CSV, JSON Lines, Parquet, xlsx or Avro, "
            "or set --encoding if it is text"
        )
    # Any of the first lines will do, since the very first may be the broken one.
    if _JSON_START.match(text) or sum(line.startswith('{"') for line in text.splitlines()[:3]) > 1:
        return "jsonl"
    suffix = PurePath(label.lower().removesuffix(".gz")).suffix
    return "jsonl" if suffix in (".jsonl", ".ndjson", ".json") and re.search(r"[{\[]", text) else "csv"
