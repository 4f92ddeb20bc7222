import bz2
import gzip
import io
import os
import sys
import tempfile
import threading

import pytest

from streambma.files import open_source, text

CSV = "y,g\r\n1,café\r\n2,thé\r\n"
TABLE = {"y": ["1", "2"], "g": ["café", "thé"]}


@pytest.mark.parametrize("block_bytes", [1, 3, 1000])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_needs_no_flag(read, monkeypatch, encoding, block_bytes):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    table = read(CSV.encode(encoding))
    assert (table.columns, table.places) == (TABLE, [2, 3])


def test_a_code_page_is_not_guessed(read, refusal):
    message = refusal(CSV.encode("cp1252"))
    assert "line 2: byte 0xE9 is not valid UTF-8" in message
    assert "--encoding" in message
    assert read(CSV.encode("cp1252"), encoding="cp1252").columns == TABLE


def test_a_bad_byte_is_placed_however_late(refusal, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)
    assert "line 40002: byte 0xE9" in refusal(b"y,g\n" + b"1,a\n" * 40000 + b"2,\xe9\n")


def test_gzip_is_known_by_its_content(read):
    assert read(gzip.compress(CSV.encode("utf-16"))).columns == TABLE
    assert read(gzip.compress(b'{"y": 1}\n')).columns == {"y": [1]}


def test_content_outranks_the_extension(read, write):
    assert read(write(CSV, "data.parquet")).columns == TABLE
    assert read(write(CSV, "data.json")).columns == TABLE
    assert read(write('{"y": 1}\n', "data.csv")).columns == {"y": [1]}
    assert read("PAR1,PAR2\n1,2\n").columns == {"PAR1": ["1"], "PAR2": ["2"]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf", "no header"),
        (gzip.compress(CSV.encode())[:-6], "gzip data is cut short"),
        (gzip.compress(CSV.encode())[:-8] + bytes(8), "gzip data is damaged"),
        (bytes(range(256)) * 4, "binary data"),
        (bytes(100), "binary data"),
        (bz2.compress(CSV.encode()), "not with gzip"),
        (b"\xd0\xcf\x11\xe0", ".xls"),
        (b"<!DOCTYPE html>", "HTML"),
    ],
    ids=range(9),
)
def test_unusable_files(refusal, content, cause):
    assert cause in refusal(content)


def test_unusable_paths(refusal, tmp_path):
    assert "directory" in refusal(tmp_path)
    assert "no such file" in refusal(tmp_path / "absent.csv")


def test_unusable_options(refusal):
    assert "--encoding 'base64'" in refusal(CSV, encoding="base64")
    assert "--file-format 'sas'" in refusal(CSV, file_format="sas")
    assert "no column 'z'" in refusal(CSV, ["z"])


def test_standard_input_is_read_twice_and_leaves_no_copy(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CSV.encode())))
    source = open_source("-")
    assert source.label == "standard input"
    assert [chunk.places.tolist() for _ in range(2) for chunk in source.chunks()] == [[2, 3], [2, 3]]
    del source
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe(read, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[CSV.encode()], daemon=True).start()
    assert read(pipe).columns == TABLE


def test_chunks_stay_small_and_progress_rises(write, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 400)
    chunks = list(open_source(write("y,x\n" + "1,2\n" * 399)).chunks())
    assert [(len(chunk.places), chunk.progress) for chunk in chunks] == [
        (99, 0.25),
        (100, 0.5),
        (100, 0.75),
        (100, 1.0),
    ]
