"""Smooth and random terms, from the formula to the stored design."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streambma import InputError
from streambma.data.coding import MAX_COLUMNS, Coding
from streambma.data.rows import read_rows
from streambma.design.layout import DesignLayout
from streambma.families.gaussian import Gaussian
from streambma.formula.parsing import parse_formula


def coding(formula, **levels):
    return Coding(parse_formula(formula), Gaussian("identity"), levels, ())


@pytest.mark.parametrize(
    ("source", "terms"),
    [
        ("(x | g) + s(z, k = 10)", "s(z, k=10) + (1 + x | g)"),
        ("s(log(z), from=-1, to=2.5)", "s(log(z), from=-1, to=2.5)"),
        ("(1 | a/b/c)", "(1 | a) + (1 | a:b) + (1 | a:b:c)"),
        ("(x + z || g)", "(1 | g) + (0 + x | g) + (0 + z | g)"),
        ("(x - 1 | `my g`) + (1 | h)", "(0 + x | `my g`) + (1 | h)"),
        ("(x*z | g)", "(1 + x + z + I(x * z) | g)"),
        (". + s(z) + (1 | g)", "x + s(z) + (1 | g)"),
        (". + I((x > 1 | z > 1))", "x + z + g + I((x > 1 | z > 1))"),
    ],
)
def test_terms_expand_as_in_lme4(source, terms):
    formula = parse_formula(f"y ~ {source}", ["y", "x", "z", "g"])
    assert str(formula) == f"y ~ {terms}"
    assert parse_formula(str(formula)) == formula


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x + 1 | g", "in brackets"),
        ("s(x):z", "interaction"),
        ("s(x, z)", "one variable"),
        ("s(x, bs='cr')", "one variable"),
        ("s(x, k=2.5)", "whole number"),
        ("s(x, from=1)", "both from= and to="),
        ("s(x) + s(x, k=5)", "two s"),
        ("s(y)", "is the response"),
        ("(1 | y)", "is the response"),
        ("(0 | g)", "effects before the bar"),
        ("(1 | log(g))", "plain columns"),
        ("(1 | 1)", "plain columns"),
        ("(1 | g) + (x | g)", "same effect"),
        ("(f | g)", "must be a number"),
        ("s(f)", "needs it as a number"),
        ("log(s(x))", "cannot compute"),
    ],
)
def test_a_bad_term_is_explained(source, message):
    with pytest.raises(InputError, match=message):
        coding(f"y ~ {source}", f=["a", "b"])


def test_nested_groups_are_the_combinations_that_occur():
    nested = coding("y ~ (1 | a/b)")
    columns = {"y": [0] * 5, "a": ["p:q", "p", "p", 1.0, None], "b": ["r", "q:r", "q:r", 2, "r"]}
    rows, faults = read_rows(nested, columns, nested.declared_levels)
    assert rows.levels == (("p:q", "p", "1"), (r"p\:q:r", r"p:q\:r", "1:2"))
    assert faults == {4: "a is missing"}


def test_an_unseen_group_is_predicted_with_its_slope_and_no_indicator():
    sloped = coding("y ~ (x | g)")
    rows, faults = read_rows(sloped, {"x": [5, 6, 7], "g": ["b", "new", ""]}, (("a", "b"),), predicting=True)
    assert_array_equal(DesignLayout(sloped, rows.levels).design(rows), [[5, 0, 1], [6, 0, 0]])
    assert faults == {2: "g is missing"}


def test_only_the_groups_outside_the_largest_grouping_count_as_columns():
    crossed, rows = coding("y ~ (x | g) + (x | h)"), np.arange(3 * MAX_COLUMNS)
    columns = dict.fromkeys("yxg", rows.tolist()) | {"h": (rows // 5).tolist()}
    used, faults = read_rows(crossed, columns, crossed.declared_levels)
    assert list(faults) == rows[5 * MAX_COLUMNS // 2 :].tolist()
    # The two slopes, a column for each of h's groups, and one for the numbers of g's.
    assert DesignLayout(crossed, used.levels).design(used[:9]).shape == (9, 2 + MAX_COLUMNS // 2 + 1)
