import datetime
import gzip
import io
from pathlib import Path

import fastavro
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streambma.files import avro, open_source, parquet
from streambma.values.cells import to_days, to_labels

ROWS = [["y", "g"], [1, "a"], [2.5, None], [3, "b"]]
TABLE = {"y": [1, 2.5, 3], "g": ["a", None, "b"]}


def as_parquet(table):
    file = io.BytesIO()
    pq.write_table(table, file)
    return file.getvalue()


def as_avro():
    fields = [{"name": "y", "type": "double"}, {"name": "g", "type": ["null", "string"]}]
    file = io.BytesIO()
    records = [{"y": y, "g": g} for y, g in ROWS[1:]]
    fastavro.writer(file, {"type": "record", "name": "Row", "fields": fields}, records, codec="deflate")
    return file.getvalue()


def as_xlsx(**sheets):
    workbook = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    workbook.save(file)
    return file.getvalue()


FILES = {"parquet": as_parquet(pa.table(TABLE)), "avro": as_avro(), "xlsx": as_xlsx(data=ROWS)}


@pytest.mark.parametrize(("kind", "places"), [("parquet", [1, 2, 3]), ("avro", [1, 2, 3]), ("xlsx", [2, 3, 4])])
def test_known_by_content(read, monkeypatch, kind, places):
    monkeypatch.setattr(parquet, "_CHUNK_CELLS", 4)
    monkeypatch.setattr(avro, "CHUNK_CELLS", 4)
    table = read(FILES[kind])
    assert (table.columns, table.places) == (TABLE, places)
    assert read(FILES[kind], ["g"]).columns == {"g": ["a", None, "b"]}


@pytest.mark.parametrize("kind", FILES)
def test_damaged_mislabelled_and_gzipped_files_are_refused(refusal, kind):
    assert "again" in refusal(FILES[kind][:-25])
    assert "again" in refusal("y,g\n1,a\n", file_format=kind)
    assert "unpack it" in refusal(gzip.compress(FILES[kind]))


def test_parquet_text_has_one_type_and_no_pandas_index(write):
    columns = {
        " a ": pa.array(["u"]).dictionary_encode(),
        "b.c": pa.array(["v"], pa.large_string()),
        "__index_level_0__": [7],
    }
    (chunk,) = open_source(write(as_parquet(pa.table(columns)))).chunks()
    assert chunk.columns == {"a": pa.array(["u"]), "b.c": pa.array(["v"])}


def test_parquet_with_a_repeated_name(refusal):
    assert "both named 'y'" in refusal(as_parquet(pa.table([[1], [2]], names=["y", "y"])))


def test_a_sheet_with_a_title_gaps_and_a_total(read):
    day = datetime.datetime(2024, 2, 1)
    rows = [["Report"], [], [None, "g", "y", "day"], [None, "a", 1, day], [], [None, "b", "#N/A", day]]
    table = read(as_xlsx(data=[*rows, [None, "Total", 1]]))
    assert table.columns == {"g": ["a", "b"], "y": [1, "#N/A"], "day": [day, day]}
    assert (table.places, list(table.unreadable)) == ([4, 6], [7])


def test_numbers_stored_as_text(read, refusal):
    assert read(as_xlsx(data=[["y"], ["1.234,5"], [2.5]])).columns == {"y": ["1234.5", 2.5]}
    assert "row 2: '1,234'" in refusal(as_xlsx(data=[["y"], ["1,234"]]))


def test_choice_of_sheet(read, refusal):
    assert read(as_xlsx(notes=[["About"], ["this file"]], data=ROWS)).columns == TABLE
    two = as_xlsx(old=ROWS[:2], new=ROWS)
    assert "'old', 'new' all hold data; pick one with --sheet" in refusal(two)
    assert read(two, sheet="NEW").columns == read(two, sheet="3").columns == TABLE
    assert "no sheet 'other'" in refusal(two, sheet="other")
    assert "empty" in refusal(as_xlsx())


def test_parquet_text_that_is_not_utf8(refusal):
    column = pa.array([b"caf\xe9"]).view(pa.string())
    assert "UTF8" in refusal(as_parquet(pa.table({"g": column})))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("int96", [True, False])
def test_parquet_timestamps_at_the_ends_of_the_calendar(tmp_path, int96, zone):
    moments = [datetime.datetime(*day) for day in [(9999, 12, 31, 18), (1, 1, 1), (1600, 1, 1), (2024, 2, 1)]]
    table = pa.table({"t": pa.array([*moments, None], pa.timestamp("us", zone))})
    pq.write_table(table, tmp_path / "data", use_deprecated_int96_timestamps=int96)
    (chunk,) = open_source(tmp_path / "data").chunks()
    days = [(moment - datetime.datetime(1970, 1, 1)) / datetime.timedelta(1) for moment in moments]
    np.testing.assert_array_equal(to_days(chunk.columns["t"]), [*days, np.nan])


@pytest.mark.parametrize(("kind", "infinity"), [(pa.date32(), 2**31 - 1), (pa.timestamp("us"), 2**63 - 1)])
def test_duckdbs_infinite_dates_are_no_dates(write, kind, infinity):
    (chunk,) = open_source(write(as_parquet(pa.table({"t": pa.array([0, infinity, -infinity], kind)})))).chunks()
    np.testing.assert_array_equal(to_days(chunk.columns["t"]), [0, np.nan, np.nan])


def test_parquet_structs_and_lists_are_nested(write):
    table = pa.table({"y": [1], "place": [{"x": 1}], "tags": [["a"]]})
    assert open_source(write(as_parquet(table))).header.nested == {"place", "tags"}


def test_duckdbs_intervals_are_durations():
    (chunk,) = open_source(Path(__file__).with_name("data") / "intervals.parquet").chunks()
    np.testing.assert_array_equal(to_days(chunk.columns["stay"]), [3.5, 365.25, np.nan])


@pytest.mark.parametrize("frequency", "DMQY")
def test_pandas_periods_read_as_pandas_prints_them(read, tmp_path, frequency):
    periods = pd.PeriodIndex(["1969-12-31", "2021-03-05", None], freq=frequency)
    pd.DataFrame({"t": periods}).to_parquet(tmp_path / "data")
    assert read(tmp_path / "data").columns == {"t": [*map(str, periods[:2]), None]}


def test_parquet_text_is_rewritten_as_numbers_only_on_request(read):
    content = as_parquet(pa.table({"x": ["1.234,5", None], "g": ["a, b", "c"]}))
    assert read(content).columns["x"] == ["1.234,5", None]
    assert read(content, decimal="comma").columns == {"x": ["1234.5", None], "g": ["a, b", "c"]}


def test_nul_padding_makes_no_new_level(write):
    (chunk,) = open_source(write(as_parquet(pa.table({"site": ["A", "A\0\0"]})))).chunks()
    assert to_labels(chunk.columns["site"]).names == ["A"]
