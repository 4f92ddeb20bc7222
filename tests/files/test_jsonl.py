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
    assert "more follows" in refusal('[{"y": 1}]\n[{"y": 2}]')
