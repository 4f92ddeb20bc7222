import pytest

from streambma.files import delimited, text


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x;y\n1,5;1\n-1.234,5;1\n2.000;1\n1,5E-3;1\nNA;1\n", ["1.5", "-1234.5", "2000", "1.5E-3", "NA"]),
        ("x;y\n1 234,5;1\n1\u202f000;1\n", ["1234.5", "1000"]),
        ("x;y\n1'234.5;1\n", ["1234.5"]),
        ('x,y\n"1,234.5",1\n"2,000",1\n"1,23,456",1\n', ["1234.5", "2000", "123456"]),
        ("x;y\n0,123;1\n1,234;1\n", ["0.123", "1.234"]),
        ("x;y\n1.234;0,5\n", ["1234"]),
        ("x;y\n1.234;0.5\n", ["1.234"]),
        ('x,y\n"1,234",0.5\n', ["1234"]),
        ("x,y\n1.234,1\n", ["1.234"]),
        ('x,y,z\n1.234,"1,2",0.5\n', ["1.234"]),
        ("x;y\n1,2,3;1\n4,5,6;1\n1,2;1\n", ["1,2,3", "4,5,6", "1,2"]),
        ("x;y\n01.02.2024;0,5\n", ["01.02.2024"]),
        ("x;y\n1.5;1\n2.5;1\n3,5;1\n", ["1.5", "2.5", "3,5"]),
    ],
)
def test_numbers_become_plain(read, content, expected):
    assert read(content, ["x"]).columns["x"] == expected


@pytest.mark.parametrize(
    ("content", "value", "with_point", "with_comma"),
    [
        ("x;y\n7;1\n1.234;1\n", "1.234", "1.234", "1234"),
        ("x\ty\n7\t1\n1,234\t1\n", "1,234", "1234", "1.234"),
        ('x,y\n7,1\n"1,234",1\n', "1,234", "1234", "1.234"),
        ('x,y\n7,1\n1.234,"1,5"\n', "1.234", "1.234", "1234"),
        ("x;y;z\n7;0.5;0,5\n1,234;1;1\n", "1,234", "1234", "1.234"),
    ],
)
def test_an_ambiguous_number_needs_the_flag(read, refusal, content, value, with_point, with_comma):
    message = refusal(content)
    assert f"line 3: '{value}' in column 'x' may mean 1.234 or 1234" in message
    assert "--decimal" in message
    assert read(content, decimal=".").columns["x"] == ["7", with_point]
    assert read(content, decimal="comma").columns["x"] == ["7", with_comma]


def test_a_cell_far_down_in_another_column_settles_the_mark(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 64)
    monkeypatch.setattr(delimited, "_SURVEY_BYTES", 64)
    assert read("x;y\n" + "1.234;1\n" * 100 + "5;0,5\n", ["x"]).columns["x"] == ["1234"] * 100 + ["5"]


def test_ambiguity_in_a_column_that_is_not_read_does_not_matter(read):
    assert read("x;y\n1.234;1\n", ["y"]).columns == {"y": ["1"]}


def test_unknown_mark(refusal):
    assert "--decimal ';'" in refusal("x\n1\n", decimal=";")
