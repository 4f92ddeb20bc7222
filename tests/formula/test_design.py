from datetime import date

import numpy as np
import patsy
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from streambma.data.coding import MAX_LEVELS, Coding
from streambma.data.rows import read_rows
from streambma.design.layout import DesignLayout
from streambma.formula.parsing import parse_formula
from support.oracle import distribution, simulate


def read(formula, columns, family="gaussian", levels=None, factors=()):
    coding = Coding(parse_formula(formula), distribution(family), levels or {}, factors)
    rows, reasons = read_rows(coding, columns, coding.declared_levels)
    return rows, reasons, DesignLayout(coding, rows.levels)


@pytest.mark.parametrize("terms", ["g*h + x0", "g*x0", "g:x0", "g/h", "g*h*x1", "x0:x1 + I(x2**2)"])
def test_columns_equal_patsys(terms):
    frame = simulate("gaussian", 60).assign(h=np.resize(["v", "u", "w", "u"], 60))
    rows, _, layout = read(f"y ~ {terms}", frame.to_dict("list"), factors=["g", "h"])
    ours = {layout.name(column): layout.design(rows)[:, column] for column in layout.candidates}
    theirs = patsy.dmatrix(terms, frame, return_type="dataframe").drop(columns="Intercept")
    assert len(ours) == theirs.shape[1]
    for name, column in theirs.items():
        assert_allclose(ours[name.replace("[T.", "[").replace(" ** ", "^")], column)


@pytest.mark.parametrize("wrap", [list, pa.array])
def test_numbers_as_people_write_them(wrap):
    cells = [" 1.5 ", "1e3", "−2", "+.5", "", "NA", "12 kg", "yes", "2024-01-02", "inf", "1e99", "1_0", None]
    rows, reasons, _ = read("y ~ x", {"y": [0] * 13, "x": wrap(cells)})
    assert rows.numbers.ravel().tolist() == [1.5, 1000, -2, 0.5]
    assert list(reasons) == list(range(4, 13))
    assert reasons[4] == reasons[5] == reasons[12] == "x is missing"
    assert reasons[6].startswith("x is '12 kg', not a number")


@pytest.mark.parametrize(
    ("formula", "family", "row", "reason"),
    [
        ("y ~ log(x)", "gaussian", (1, 0), "log(x) is undefined"),
        ("y ~ I(log(x) > 1)", "gaussian", (1, -1), "is undefined"),
        ("y ~ x", "gaussian", (1, [2]), "x is a value of type list"),
        ("y ~ x", "gaussian", (1, 10**400), "not a number within"),
        ("y ~ x", "binomial", (2, 1), "y must be 0 or 1, not 2"),
        ("y ~ x", "poisson", (1.5, 1), "y must be a count"),
        ("y ~ x", "poisson", (-1, 1), "y must be a count"),
        ("y ~ offset(x)", "poisson", (1, 365), "give an exposure as its log"),
        ("y ~ factor(x)", "gaussian", (1, "z" * 300), "at most 200 characters"),
    ],
)
def test_a_bad_row_gets_its_reason_and_spares_the_next(formula, family, row, reason):
    rows, reasons, _ = read(formula, {"y": [row[0], 1], "x": [row[1], 1]}, family)
    assert (len(rows), list(reasons)) == (1, [0])
    assert reason in reasons[0]


def test_declared_levels_forgive_case_and_refuse_strangers():
    columns = {"y": [0] * 5, "g": ["None", " belted", "NA", "beltd", "BELTED."]}
    rows, reasons, _ = read("y ~ g", columns, levels={"g": ["none", "belted", "NA"]})
    assert rows.codes.ravel().tolist() == [0, 1, 2, 1]
    assert reasons == {3: "g is 'beltd', not one of its levels (none, belted, NA)"}


def test_a_rejected_row_adds_no_level():
    rows, _, _ = read("y ~ factor(g)", {"y": [None, 1, 2, 3], "g": ["ghost", 10, 9.0, "10"]})
    assert rows.levels == (("10", "9"),)


def test_numeric_levels_sort_as_numbers():
    _, _, layout = read("y ~ factor(g)", {"y": [1, 2, 3], "g": [10, 9, 100]})
    assert [layout.name(column) for column in layout.candidates] == ["factor(g)[10]", "factor(g)[100]"]


def test_levels_beyond_the_limit_are_rejected_in_row_order():
    labels = [*range(MAX_LEVELS + 2), 5]
    rows, reasons, _ = read("y ~ factor(g)", {"y": [0] * len(labels), "g": labels})
    assert list(reasons) == [MAX_LEVELS, MAX_LEVELS + 1]
    assert rows.codes[-1] == 5


def test_days():
    rows, reasons, _ = read(
        "y ~ days(d)",
        {"y": [0] * 4, "d": ["1970-01-03", date(1971, 1, 1), "1970-01-01T13:00+01:00", "01/02/2024"]},
    )
    assert rows.numbers.ravel().tolist() == [2, 365, 0.5]
    assert "not a date such as" in reasons[3]
