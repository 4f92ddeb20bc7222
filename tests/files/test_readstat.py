"""SAS, Stata and SPSS files."""

import datetime as dt
import re
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from streambma.files import ReadOptions, open_source
from streambma.files.readstat import process, source
from streambma.values.cells import to_days, to_values

SAS = Path(__file__).with_name("data") / "crashes.sas7bdat"
FRAME = pd.DataFrame({"Y": [0, 1.5, None, 2, -3, 4], "G": ["a", "b", "", "a", "c", "b"]})
WRITERS = {
    "xpt": lambda frame, path, **how: pyreadstat.write_xport(frame, path, table_name="T", file_format_version=5, **how),
    "xpt8": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
    "dta10": lambda frame, path, **how: pyreadstat.write_dta(frame, path, version=10, **how),
    "sav": lambda frame, path, **how: pyreadstat.write_sav(frame, path, row_compress=True, **how),
    "zsav": lambda frame, path, **how: pyreadstat.write_sav(frame, path, compress=True, **how),
    "por": pyreadstat.write_por,
}


@pytest.fixture
def export(tmp_path):
    def export(kind, frame=FRAME, **how):
        WRITERS[kind](pd.DataFrame(frame), tmp_path / "data", **how)
        return tmp_path / "data"

    return export


@pytest.mark.parametrize("chunk_bytes", [1, 350, 10_000])
@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_known_by_content_and_read_in_chunks(read, export, monkeypatch, kind, chunk_bytes):
    monkeypatch.setattr(source, "_CHUNK_BYTES", chunk_bytes)
    monkeypatch.setattr(source, "_COLUMNS_A_CALL", 1)
    table = read(export(kind))
    # The zero is exact: pandas reads a transport file's as 5.4e-79.
    assert table.columns == {"Y": [0, 1.5, None, 2, -3, 4], "G": ["a", "b", "", "a", "c", "b"]}
    assert table.places == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("chunk_bytes", [1, 10_000])
def test_sas_takes_its_labels_from_the_catalog_beside_it(read, tmp_path, monkeypatch, chunk_bytes):
    monkeypatch.setattr(source, "_CHUNK_BYTES", chunk_bytes)
    assert read(SAS).columns == {
        "y": [0, 1.5, None, 2],
        "severity": ["fatal", "slight", None, "serious"],
        "day": [dt.date(2020, 1, 1), dt.date(1960, 1, 1), None, "9999-12-31"],
        "town": ["Málaga", "Oslo", "", "Oslo"],
    }
    assert open_source(SAS).header.categories == {"severity": ("slight", "serious", "fatal")}
    assert read(Path(shutil.copy(SAS, tmp_path))).columns["severity"] == [3, 1, None, 2]


def test_a_damaged_catalog_can_be_passed_over(read, refusal, tmp_path):
    copy = Path(shutil.copy(SAS, tmp_path))
    copy.with_suffix(".sas7bcat").write_bytes(b"junk")
    assert "--no-value-labels" in refusal(copy)
    assert read(copy, value_labels=False).columns["severity"] == [3, 1, None, 2]


def test_stata_labels_written_by_pandas_keep_their_order(read, tmp_path):
    levels = ("none", "minor", "fatal")
    frame = pd.DataFrame({"injury": pd.Categorical(["fatal", None, "none"], levels)})
    frame.to_stata(path := tmp_path / "data", write_index=False)
    assert open_source(path).header.categories == {"injury": levels}
    assert read(path).columns == {"injury": ["fatal", None, "none"]}
    assert read(path, value_labels=False).columns == {"injury": [2, None, 0]}
    assert not open_source(path, ReadOptions(value_labels=False)).header.categories


def test_the_whole_column_decides_whether_labels_make_a_factor(read, export, monkeypatch):
    monkeypatch.setattr(source, "_CHUNK_BYTES", 250)
    labels = {"days": {88: "None", 99: "Refused"}, "road": {1: "urban", 2: "rural"}}
    path = export("dta", {"days": [88, 99, 3, 5, 30], "road": [2, 1, 1, 2, 7]}, variable_value_labels=labels)
    assert read(path).columns == {"days": [88, 99, 3, 5, 30], "road": ["rural", "urban", "urban", "rural", "7"]}
    header = open_source(path).header
    assert header.categories == {"road": ("urban", "rural", "7")}
    assert "days (99 is 'Refused')" in header.notes[1]


def test_declared_missing_codes_are_missing_and_are_no_levels(read, export):
    frame = {"belt": [2, 9, 1], "age": [30, 998, 41], "sex": ["m", "f", "x"]}
    labels = {"belt": {1: "yes", 2: "no", 9: "unknown"}, "sex": {"m": "male", "f": "female", "x": "not given"}}
    missing = {"belt": [9], "age": [{"lo": 997, "hi": 999}], "sex": ["x"]}
    path = export("sav", frame, variable_value_labels=labels, missing_ranges=missing)
    assert read(path).columns == {"belt": ["no", None, "yes"], "age": [30, None, 41], "sex": ["male", "female", None]}
    assert open_source(path).header.categories == {"belt": ("yes", "no"), "sex": ("female", "male")}

    labels = {"belt": {1: "yes", 2: "no", "a": "unknown"}}
    path = export("dta", {"belt": [2, "a", 1]}, variable_value_labels=labels, missing_user_values={"belt": ["a"]})
    assert read(path).columns == {"belt": ["no", None, "yes"]}
    assert open_source(path).header.categories == {"belt": ("yes", "no")}


@pytest.mark.parametrize(
    ("kind", "display", "stored", "expected"),
    [
        ("xpt", "YYMMDD10", 21915, dt.date(2020, 1, 1)),
        ("xpt", "DATETIME20", 21915 * 86400 + 61, dt.datetime(2020, 1, 1, 0, 1, 1)),
        ("xpt", "TIME8", 17 * 3600 + 58 * 60, "17:58:00"),
        ("xpt", "BEST12", 21915, 21915),
        ("dta", "%tdDD/NN/CCYY", -1, dt.date(1959, 12, 31)),
        ("dta", "%tc", 86400_500, dt.datetime(1960, 1, 2, 0, 0, 0, 500_000)),
        ("dta", "%tcHH:MM", 3600_000, "01:00:00"),
        ("dta", "%ty", 2020, 2020),
        ("sav", "EDATE10", 13797216000, dt.date(2020, 1, 1)),
        ("sav", "DTIME12", 30 * 3600, "30:00:00"),
    ],
)
def test_a_display_format_makes_a_number_a_time(read, export, kind, display, stored, expected):
    path = export(kind, {"T": [stored, np.nan]}, variable_format={"T": display})
    assert read(path).columns == {"T": [expected, None]}


def test_a_date_beyond_the_calendar_is_no_date(export):
    (chunk,) = open_source(export("dta", {"t": [3653, 1e15]}, variable_format={"t": "%td"})).chunks()
    np.testing.assert_array_equal(to_days(chunk.columns["t"]), [0, np.nan])


def test_a_stata_float_keeps_its_short_spelling(tmp_path):
    pd.DataFrame({"dose": np.float32([0.1])}).to_stata(tmp_path / "data", write_index=False)
    (chunk,) = open_source(tmp_path / "data").chunks()
    assert to_values(chunk.columns["dose"]) == [0.1]


def test_a_transport_files_code_page_matters_only_where_it_is_read(read, refusal, export):
    written = export("xpt", {"Y": [1.0], "G": ["caf#"]}, column_labels=["caf#", None]).read_bytes()
    content = written.replace(b"caf#", "café".encode("cp1252"))
    assert read(content, ["Y"]).columns == {"Y": [1]}
    assert "row 1: byte 0xE9" in refusal(content)
    assert read(content, encoding="cp1252").columns["G"] == ["café"]


def test_a_wrongly_declared_encoding_can_be_overruled(read, refusal, export):
    content = export("sav", {"g": ["caf#s"]}).read_bytes().replace(b"caf#s", "cafés".encode("latin-1"))
    assert "--encoding" in refusal(content)
    assert read(content, encoding="latin-1").columns == {"g": ["cafés"]}


def test_the_missing_package_is_named(refusal, export, monkeypatch):
    path = export("dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert "streambma[readstat]" in refusal(path)


@pytest.mark.parametrize("kind", [*WRITERS, "sas7bdat"])
def test_a_file_that_is_cut_short_is_refused(refusal, export, kind):
    frame = {name: np.random.default_rng(0).normal(size=200) for name in "XYZ"}
    content = (SAS if kind == "sas7bdat" else export(kind, frame)).read_bytes()
    # A transport file has no row count, and this cut leaves whole records of 80 bytes.
    assert "again" in refusal(content[:-800])
    assert "again" in refusal(content[:130])


def test_two_data_sets_in_one_transport_file_are_refused(refusal, export):
    content = export("xpt").read_bytes()
    assert "2 data sets" in refusal(content + content[240:])


def overwritten(content, at, value):
    return content[:at] + value + content[at + len(value) :]


def test_huge_declared_sizes_are_refused_under_a_cap_on_memory(export, tmp_path):
    huge = struct.pack("<i", 2**31 - 1)
    dta, sav, zsav, xpt = (export(kind).read_bytes() for kind in ("dta", "sav", "zsav", "xpt"))
    sas = SAS.read_bytes()
    files = {
        "dta rows": overwritten(dta, dta.index(b"<N>") + 3, huge),
        "dta columns": overwritten(dta, dta.index(b"<K>") + 3, huge),
        "sav rows": overwritten(sav, 80, struct.pack("<i", 2**29)),
        "zsav block": overwritten(zsav, len(zsav) - 8, huge),
        "xpt columns": overwritten(xpt, xpt.index(b"NAMESTR HEADER") + 34, b"9999"),
        "sas page": overwritten(sas, sas.index(struct.pack("<ii", 8192, 4096)) + 4, huge),
        "sas rows": overwritten(sas, sas.index(b"\xf7\xf7\xf7\xf7") + 48, huge),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    program = (
        "import resource, sys\n"
        "resource.setrlimit(resource.RLIMIT_DATA, (700 << 20, 700 << 20))\n"
        "from streambma.errors import InputError\n"
        "from streambma.files import open_source\n"
        "for name in sys.argv[1:]:\n"
        "    try:\n"
        "        print(name, 'has', sum(len(chunk.places) for chunk in open_source(name).chunks()), 'rows')\n"
        "    except InputError as error:\n"
        "        print(error)\n"
    )
    lines = subprocess.check_output([sys.executable, "-c", program, *files], cwd=tmp_path, text=True).splitlines()
    for name, line in zip(files, lines, strict=True):
        assert re.fullmatch(f"{name}: this .* file is .*damaged.*; download or export it again", line)


def test_a_small_file_that_unpacks_to_gigabytes_is_refused(refusal, tmp_path):
    """Stata stores a long text once, however many rows refer to it."""
    frame = pd.DataFrame({"remark": ["x" * 2**20] * 1500}, dtype=object)
    frame.to_stata(tmp_path / "data", version=118, write_index=False)
    assert "more than 1 GB of memory" in refusal(tmp_path / "data")


@pytest.mark.parametrize("fault", ["import ctypes; ctypes.string_at(0)", "while True: pass"], ids=["crash", "loop"])
def test_a_crash_or_a_loop_in_the_library_is_a_refusal(read, refusal, export, tmp_path, monkeypatch, fault):
    path = export("dta")
    (tmp_path / "pyreadstat.py").write_text(f"def read_dta(*_, **__):\n    {fault}\n")
    process.READER.stop()
    with monkeypatch.context() as faulty:
        faulty.syspath_prepend(tmp_path)
        faulty.setattr(process, "_BASE_SECONDS", 1)
        assert "damaged" in refusal(path)
    assert read(path).places == [1, 2, 3, 4, 5, 6]
