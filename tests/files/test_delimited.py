import csv
import gzip
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streambma.files import delimited, open_source, text

TABLE = {"y": ["1", "2"], "x": ["2.5", "4"], "g": ["a", "b"]}


@pytest.fixture(params=["arrow", "by record", "tiny blocks"], autouse=True)
def every_parser(request, monkeypatch):
    """Neither the choice of parser nor the place where a block ends may change a result."""
    if request.param == "by record":
        monkeypatch.setattr(delimited.DelimitedSource, "_parse_clean", lambda *_: None)
    if request.param == "tiny blocks":
        monkeypatch.setattr(text, "BLOCK_BYTES", 23)
        monkeypatch.setattr(delimited, "_PART_BYTES", 5)


@pytest.mark.parametrize(
    ("content", "places"),
    [
        ("y,x,g\n1,2.5,a\n2,4,b", [2, 3]),
        ("y,x,g\r\n1,2.5,a\r\n2,4,b\r\n\x1a", [2, 3]),
        ("y,x,g\r1,2.5,a\r2,4,b\r", [2, 3]),
        ("\ufeffy,x,g\n1,2.5,a\n\ufeff2,4,b\n", [2, 3]),
        ("y;x;g\n1;2,5;a\n2;4;b\n", [2, 3]),
        ("y\tx\tg\n1\t2.5\ta\n2\t4\tb\n", [2, 3]),
        ("y|x|g\n1|2.5|a\n2|4|b\n", [2, 3]),
        ("sep=:\ny:x:g\n1:2.5:a\n2:4:b\n", [3, 4]),
        (' y , x,g\n1, "2.5", "a"\n2,4,b\n', [2, 3]),
        ("y,x,g\n\n1,2.5,a\n,,\n  \n2,4,b\n\n", [3, 6]),
        ("y,x,g,\n1,2.5,a,\n2,4,b,\n", [2, 3]),
        ("y,x,g\n1,2.5,a,\n2,4,b,\n", [2, 3]),
        ("y,x,g,\n1,2.5,a\n2,4,b\n", [2, 3]),
        ("y,x,g\n1,2.5,a\n2,4,b,\n", [2, 3]),
        (",,y,x,,g\n,,1,2.5,,a\n,,2,4,,b\n", [2, 3]),
        ('"","y","x","g"\n"1",1,2.5,"a"\n"2",2,4,"b"\n', [2, 3]),
        ('"y" "x" "g"\n"1" 1 2.5 "a"\n"2" 2 4 "b"\n', [2, 3]),
        ("Report,,\n,,\ny,x,g\n1,2.5,a\n2,4,b\n", [4, 5]),
        ("Report, 2020\ny;x;g\n1;2,5;a\n2;4;b\n", [3, 4]),
        ("Exported,2020\ny,x,g\n1,2.5,a\n2,4,b\n", [3, 4]),
        ("# one, two, three\n# more\ny,x,g\n1,2.5,a\n2,4,b\n", [4, 5]),
        ("# y,x,g\n1,2.5,a\n2,4,b\n", [2, 3]),
        ("Outcome,Inputs,\ny,x,g\n1,2.5,a\n2,4,b\n", [3, 4]),
        ("y,x,g\n1,2.5,a\0\0\n2,4,b\n", [2, 3]),
    ],
)
def test_forms_of_one_table(read, content, places):
    table = read(content)
    assert (table.columns, table.places, table.unreadable) == (TABLE, places, {})


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("y\n1\n\n2\n", {"y": ["1", "2"]}),
        ("y,x\n", {"y": [], "x": []}),
        (",y\n0,5\n1,6\n", {"y": ["5", "6"]}),
        ("#,y\n1,5\n2,6\n", {"#": ["1", "2"], "y": ["5", "6"]}),
        ("land,2019\nfr,5\n", {"land": ["fr"], "2019": ["5"]}),
        ("y,tags\n1,a|b\n2,c|d\n", {"y": ["1", "2"], "tags": ["a|b", "c|d"]}),
        ("x, cm;y, kg\n1,5;2,5\n", {"x, cm": ["1.5"], "y, kg": ["2.5"]}),
        ('y,"height\n(cm)"\n1,2\n', {"y": ["1"], "height (cm)": ["2"]}),
        ("y,g\n007,NA\n,null\n", {"y": ["007", ""], "g": ["NA", "null"]}),
        ('y,g\n1,5" pipe\n2,6" pipe\n', {"y": ["1", "2"], "g": ['5" pipe', '6" pipe']}),
    ],
)
def test_tables_that_could_be_mistaken(read, content, columns):
    assert read(content).columns == columns


def test_a_quoted_line_break_counts_as_a_line(read):
    table = read('y,g\n1,"a,\n\n""b"""\n2,c\n')
    assert table.columns == {"y": ["1", "2"], "g": ['a,\n\n"b"', "c"]}
    assert table.places == [2, 5]


@pytest.mark.parametrize(
    ("content", "places", "unreadable"),
    [
        ("1,2\n2,3,b\n3,4,c,d\n4,5,e\n", [3, 5], {2: "2 cells where 3", 4: "4 cells where 3"}),
        ("1,2,\n2,3,b\n3,4,5,\n", [2, 3], {4: "4 cells where 3"}),
        ('1,2,a\n2,3,"b\n3,4,c\n', [2, 4], {3: "quote"}),
        ('1,2,a\n2,3,"b\n', [2], {3: "quote"}),
        ('1,2,"a\n2,3,b\n3,4,"c"\n', [3, 4], {2: "quote"}),
        ('1,2,"a\n2,3,b\n3,4,c"\n', [3, 4], {2: "quote"}),
        ("1,2,a\n2,3\0\x004,b\n", [2], {3: "NUL"}),
        ("1,2,a\n2,3,b\nTotal,5,\n", [2, 3], {4: "totals"}),
        ("kg,cm,\n1,2,a\n2,3,b\n", [3, 4], {2: "units"}),
        ("NA,NA,a\n1,2,a\n2,3,b\n", [2, 3, 4], {}),
    ],
)
def test_bad_records_are_reported_and_the_others_kept(read, content, places, unreadable):
    table = read("y,x,g\n" + content)
    assert table.places == places
    assert table.unreadable.keys() == unreadable.keys()
    assert all(cause in table.unreadable[line] for line, cause in unreadable.items())


def test_a_value_under_a_trailing_delimiter_is_reported(read):
    table = read("y,x,\n1,2,\n3,4,5\n6,7,\n")
    assert table.places == [2, 4]
    assert table.unreadable == {3: "column 3 has a value but no name; name the column"}


def test_an_unclosed_quote_in_a_long_file_costs_one_row(read):
    table = read('y,g\n1,"a\n' + f"2,{'b' * 500}\n" * 300)
    assert (table.places, list(table.unreadable)) == (list(range(3, 303)), [2])


def test_total_may_be_a_level(read):
    assert len(read("knee,y\n" + "Total,1\nPartial,2\n" * 5).places) == 10


def test_a_row_that_is_empty_only_in_the_chosen_columns_is_kept(read):
    assert read("y,x\n1,2\n,3\n,\n", ["y"]).columns == {"y": ["1", ""]}


def test_chunks_restart(write):
    source = open_source(write("y,x\n1,2\n"))
    assert (source.names, source.unit) == (("y", "x"), "line")
    for _ in range(2):
        (chunk,) = source.chunks(["x"])
        assert (list(chunk.columns), chunk.columns["x"].to_pylist(), chunk.progress) == (["x"], ["2"], 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,x, y\n1,2,3\n", "line 1: columns 1 and 3 are both named 'y'"),
        ("y,x\n1,2,3\n4,5,6\n", "line 1: the header has 2 names but the rows have 3 cells"),
        ("1,2.5,a\n2,4,b\n", "line 1: the table starts with values"),
        ('y,"x\n1,2\n', "line 1: a quote is opened"),
        ("\n \n,,\n", "no header and no data"),
    ],
)
def test_unusable_headers(refusal, content, message):
    assert message in refusal(content)


def test_an_unnamed_column_is_left_out_with_a_note(read, write):
    path = write("y,,g\n1,2,a\n3,,b\n5,,c\n")
    assert read(path).columns == {"y": ["1", "3", "5"], "g": ["a", "b", "c"]}
    assert "column 2 has no name" in open_source(path).header.notes[0]


def test_only_a_column_that_is_read_must_be_unambiguous(read, refusal, write):
    path = write("Enquête\ny,x,prénom,town,n,n\n1,2,Zoé,Orléans,0,0\n3,4,Léa,Lyon,0,0\n".encode("cp1252"))
    assert read(path, ["y", "x"]).columns == {"y": ["1", "3"], "x": ["2", "4"]}
    assert "line 3: byte 0xE9" in refusal(path, ["town"])
    assert "both named 'n'" in refusal(path, ["n"])
    (chunk,) = (source := open_source(path, needed=["y"])).chunks()
    assert (list(chunk.columns), chunk.columns["town"], len(source.header.notes)) == (
        ["y", "x", "town"],
        [None, "Lyon"],
        3,
    )


def test_a_long_line_is_refused_without_reading_on(refusal, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 1 << 20)
    # The archive's damaged end is never reached.
    assert "line 2: the line is longer" in refusal(gzip.compress(b"y,x\n" + b"1" * (4 << 20))[:-8])


def test_delimiter_flag(read, refusal):
    assert read("y  x\n1  2\n", delimiter="space").columns == {"y": ["1"], "x": ["2"]}
    assert read("y;a,x\n1;b,2\n", delimiter=",").columns == {"y;a": ["1;b"], "x": ["2"]}
    assert "--delimiter '::'" in refusal("y::x\n", delimiter="::")


@settings(max_examples=60, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.text('aé,;" \n', max_size=6), min_size=1, max_size=8))
def test_what_the_csv_module_writes_is_read_back(read, cells):
    file = io.StringIO()
    csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows([("y", "g"), *enumerate(cells)])
    assert read(file.getvalue(), delimiter=",").columns["g"] == cells
