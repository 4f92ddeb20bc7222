import json
import math

import pyarrow as pa
import pytest

from streambma.files import open_source, text


def test_a_key_may_first_appear_late(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 8)
    table = read('{"y": 1}\n\n{"y": 2.5}\r\n{" x ": "a", "y": null}')
    assert table.columns == {"y": [1, 2.5, None], "x": [None, None, "a"]}
    assert table.places == [1, 3, 4]


def test_only_columns_without_one_type_are_lists(write):
    path = write('{"a": 1, "b": 1.5, "c": 1, "d": {"k": 1}}\n{"a": 2.5, "b": true, "c": "x"}\n')
    (chunk,) = open_source(path).chunks()
    assert chunk.columns["a"].equals(pa.array([1.0, 2.5]))
    assert repr([chunk.columns[name] for name in "bcd"]) == "[[1.5, True], [1, 'x'], [{'k': 1}, None]]"


def test_nan_as_python_writes_it(read):
    assert math.isnan(read('{"y": NaN}\n').columns["y"][0])


def test_broken_lines_are_reported(read):
    table = read('{"y": \n{"y": 1}\n[1]\n{"y": 1, "y": 2}\n{"y": 3}\n')
    assert table.columns == {"y": [1, 3]}
    assert table.unreadable == {
        1: "not valid JSON at character 7; repair or remove the line",
        3: "not a JSON object; write one object a line",
        4: "the key 'y' is given twice; remove one",
    }


def test_an_indented_object_is_refused(refusal):
    assert "line 1: not a JSON object; write one JSON object a line" in refusal('{\n  "y": 1\n}')


@pytest.mark.parametrize("block_bytes", [1, 7, 1000])
def test_an_array_of_objects(read, refusal, monkeypatch, block_bytes):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    table = read(' [\n {"y": 1,\n "g": "é],"}, 512, {"y": 1, "y": 2},{"y": 30}\n]\n')
    assert (table.columns, table.places) == ({"y": [1, 30], "g": ["é],", None]}, [1, 4])
    assert list(table.unreadable) == [2, 3]
    assert "record 2: not valid JSON, or cut short" in refusal('[{"y": 1}, {"y": 2}')
    assert read('[{"y": 1}]\n[]\n[{"y": 2}]').columns == {"y": [1, 2]}
    assert "record 2: not valid JSON" in refusal('[{"y": 1}] and more')


ROWS = [{"y": 1, "g": "a"}, {"y": 2, "g": None}]
CELLS = [[1, "a"], [2, None]]
SOCRATA_COLUMNS = [{"name": "sid", "fieldName": ":sid"}, {"name": "Y", "fieldName": "y"}, {"fieldName": "g"}]
DOCUMENTS = {
    "socrata": {
        "meta": {"view": {"approvals": [{"state": "approved"}], "columns": SOCRATA_COLUMNS}},
        "data": [["row-1", *cells] for cells in CELLS],
    },
    "nhtsa": {"Count": 2, "Results": [ROWS], "SearchCriteria": None},
    "ckan": {"success": True, "result": {"records": ROWS, "fields": [{"id": "y"}, {"id": "g"}]}},
    "geojson": {"features": [{"type": "Feature", "geometry": None, "properties": row} for row in ROWS]},
    "arcgis": {"fields": [{"name": "y"}], "features": [{"attributes": row, "geometry": {}} for row in ROWS]},
    "pandas": {"columns": ["y", "g"], "index": [0, 1], "data": CELLS},
    "census": [["y", "g"], *CELLS],
    "pages": [ROWS[:1], [], ROWS[1:]],
    "its own key": {"crashes": ROWS, "tags": ["road"]},
}


@pytest.mark.parametrize(("indent", "block_bytes"), [(None, 5), (2, 1000)])
@pytest.mark.parametrize("service", DOCUMENTS)
def test_the_table_inside_a_document(read, monkeypatch, service, indent, block_bytes):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    table = read(json.dumps(DOCUMENTS[service], indent=indent))
    assert (table.columns, table.unreadable) == ({"y": [1, 2], "g": ["a", None]}, {})


def test_a_document_with_a_row_on_each_line(read):
    assert read('{"data": [\n{"y": 1},\n{"y": 2}\n]}\n').columns == {"y": [1, 2]}


def test_documents_that_are_not_one_whole_table(refusal):
    assert "record 2: not valid JSON, or cut short" in refusal(json.dumps(DOCUMENTS["socrata"])[:-5])
    assert "several tables, under 'crashes', 'people'" in refusal(json.dumps({"crashes": ROWS, "people": ROWS}))
    assert "every key holds an object" in refusal('{"y": {"0": 1}, "g": {"0": "a"}}')


@pytest.mark.parametrize("page", ["[]", " [ ]\n", '{"count": 0, "results": []}'])
def test_an_empty_page_has_no_rows(write, page):
    source = open_source(write(page))
    assert (source.names, list(source.chunks())) == ((), [])


@pytest.mark.parametrize("lines", [1, 3])
def test_a_record_that_holds_a_list_is_not_a_document(write, lines):
    source = open_source(write('{"y": 1, "vehicles": [{"make": "a"}], "place": {"x": 1}}\n' * lines))
    assert (source.names, source.header.nested) == (("y", "vehicles", "place"), {"vehicles", "place"})


def test_a_stray_object_does_not_make_a_column_nested(write):
    assert not open_source(write('{"y": 1, "x": {}}\n' + '{"y": 1, "x": 2}\n' * 2)).header.nested
