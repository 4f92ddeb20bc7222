"""Tell a file's format, by its content first and its name second, and open it."""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath

from streambma.errors import InputError
from streambma.files.avro import AvroSource
from streambma.files.checked import CheckedSource
from streambma.files.dates import DatedSource
from streambma.files.delimited import DelimitedSource
from streambma.files.jsondocument import open_json
from streambma.files.parquet import ParquetSource
from streambma.files.pieces import Divisible
from streambma.files.readstat.source import ReadStatSource
from streambma.files.s3 import S3ByteSource, S3Path, is_s3
from streambma.files.source import ReadOptions, Source
from streambma.files.stream import ByteSource
from streambma.files.text import choose_encoding

_READSTAT_FORMATS = ("xpt", "sas7bdat", "dta", "sav", "por")
_FORMATS = ("csv", "tsv", "jsonl", "parquet", "xlsx", "avro", *_READSTAT_FORMATS)
_SYNONYMS = {"json": "jsonl", "ndjson": "jsonl", "xport": "xpt", "stata": "dta", "spss": "sav", "zsav": "sav"}
_SIGNATURES = {
    rb"PAR1(?![\w ,;|\t\r\n])": "parquet",
    rb"Obj\x01": "avro",
    rb"PK\x03\x04": "xlsx",
    rb"HEADER RECORD\*{7}LIB": "xpt",
    rb"\0{12}\xc2\xea\x81\x60": "sas7bdat",
    # Before Stata 13 a file began with its version, its byte order and a 1.
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "dta",
    rb"\$FL[23](@|.{60}[\0\2\3]\0\0)": "sav",
    rb"(?s).{40}ASCII SPSS PORT FILE": "por",
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain .xlsx or CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed, but not with gzip; unpack it first",
    rb"\x1f\x8b": "gzip inside gzip; unpack it first",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it and name the data file",
    rb"ARROW1\0": "an Arrow or Feather file; write it as Parquet",
    rb"SQLite format 3\0": "a SQLite database; export the table as CSV",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS reads; export the table with the XPORT engine",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog of value labels; name the .sas7bdat file beside it",
    rb"%PDF-": "a PDF document; export the table as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "HTML or XML; export the table as CSV",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}
_JSON_START = re.compile(r'\s*(```\w*\s*)?((\[\s*){0,2}\{\s*["}]|\[\s*\[\s*"|\[\s*\]\s*(\[|$))')
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def open_source(
    path: str | os.PathLike[str],
    options: ReadOptions = ReadOptions(),  # noqa: B008
    *,
    needed: Collection[str] | None = None,
    dates: Collection[str] = (),
    date_format: str | None = None,
) -> Divisible:
    """Open a table for reading in chunks: a file or a folder of files, here or on S3, or "-" for standard input.

    The keywords are for `send`, which reads every column. `needed` names those that its model uses (see
    `CheckedSource`), and `dates` those to be rewritten by `date_format` (see `DatedSource`).
    """
    given = os.fspath(path)
    place = S3Path.parse(given) if is_s3(given) else given
    source = _open_table(options, needed, place)
    key, is_partition, _ = Path(path).parent.name.partition("=")
    if is_partition and key not in source.names and isinstance(source, CheckedSource):
        source.header.notes.append(f"{source.label}: to get the column {key}, name the folder that holds {key}=...")
    from_anywhere = place if isinstance(place, S3Path) else str(Path(place).absolute())
    return DatedSource(source, partial(_open_table, options, needed, from_anywhere), dates, date_format)


def _open_table(options: ReadOptions, needed: Collection[str] | None, place: str | S3Path) -> Divisible:
    # Path would take "" for the current folder.
    if place.is_dir() if isinstance(place, S3Path) else place != "-" and os.path.isdir(place):  # noqa: PTH112
        from streambma.files.folder import FolderSource  # Arrow's datasets are slow to import.

        return FolderSource(place if isinstance(place, S3Path) else Path(place), partial(_open_file, options, needed))
    return _open_file(options, needed, place)


def _open_file(options: ReadOptions, needed: Collection[str] | None, file: str | Path | S3Path) -> Divisible:
    stream = S3ByteSource(file) if isinstance(file, S3Path) else ByteSource(file)
    return CheckedSource(_open(stream, options), stream, needed)


def _open(stream: ByteSource, options: ReadOptions) -> Source:
    head = stream.head()
    if not head:
        raise InputError(f"{stream.label}: it is empty; check the export or command that wrote it")
    kind = _declared(options.file_format, stream.label) or _by_signature(head, stream.label)
    if kind in _SIGNATURES.values() and stream.compressed:
        raise InputError(f"{stream.label}: {kind} data cannot be read inside gzip; unpack it first")
    if kind == "parquet":
        return ParquetSource(stream, options)
    if kind == "avro":
        return AvroSource(stream)
    if kind in _READSTAT_FORMATS:
        return ReadStatSource(stream, kind, options)
    if kind == "xlsx":
        from streambma.files.xlsx import XlsxSource  # openpyxl is slow to import.

        return XlsxSource(stream, options)

    encoding = choose_encoding(head, options.encoding, stream.label)
    text = head.decode(encoding, "replace").lstrip("\ufeff")
    kind = kind or _by_text(text, options, stream.label)
    if kind == "jsonl":
        return open_json(stream, encoding, text)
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
            f"{label}: this is binary data in no known format; give CSV, JSON, Parquet, xlsx, Avro, SAS, Stata or "
            "SPSS, or set --encoding if it is text"
        )
    # Any of the first lines will do, since the very first may be the broken one.
    if _JSON_START.match(text) or sum(line.startswith('{"') for line in text.splitlines()[:3]) > 1:
        return "jsonl"
    suffix = PurePath(label.lower().removesuffix(".gz")).suffix
    return "jsonl" if suffix in (".jsonl", ".ndjson", ".json") and re.search(r"[{\[]", text) else "csv"
