import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambma import InputError
from streambma.data.coding import Coding
from streambma.families.gaussian import Gaussian
from streambma.formula.parsing import parse_formula

COLUMNS = ["a", "b", "y", "my col", "M.F"]


@pytest.mark.parametrize(
    ("source", "terms"),
    [
        ("y ~ a*b + c", "a + b + c + a:b"),
        ("y ~ (a + b + c)^2 - a:c", "a + b + c + a:b + b:c"),
        ("y ~ a/b", "a + a:b"),
        ("y ~ b + a:b + b:a + b", "b + b:a"),
        ("y ~ .", "a + b + `my col` + M.F"),
        ("y ~ . - b + I(a**2)", "a + `my col` + M.F + I(a^2)"),
        ("y ~ offset(log(b)) + .", "a + `my col` + M.F + offset(log(b))"),
        ("y ~ 1", "1"),
        ("y~1+âge+I(-a^2*(b-1e-3))", "âge + I(-a^2 * (b - 0.001))"),
        ("y ~ I(a == 'x' & b >= 2)", 'I(a == "x" & b >= 2)'),
    ],
)
def test_terms_expand_as_in_r(source, terms):
    formula = parse_formula(source, COLUMNS)
    assert str(formula) == f"y ~ {terms}"
    assert parse_formula(str(formula)) == formula


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("a + b", "needs a response"),
        ("~ a", "expected a column name"),
        ("y ~ a +", "at its end"),
        ("y ~ my col", "backticks"),
        ("y ~ log(a", r"expected \)"),
        ("y ~ a - 1", "every model has an intercept"),
        ("y ~ 0 + a", "every model has an intercept"),
        ("y ~ a^2", r"write I\(a\^2\)"),
        ("y ~ a > 2", "wrap arithmetic"),
        ("y ~ y + a", "is the response"),
        ("y ~ te(a, b)", "cannot compute"),
        ("y ~ I(__import__('os'))", "not a term"),
        ("y ~ a:offset(b)", "offset"),
        ("y ~ " + "(" * 500 + "a" + ")" * 500, "nesting"),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "more than 2,000 terms"),
    ],
)
def test_a_bad_formula_is_explained(source, message):
    with pytest.raises(InputError, match=message):
        Coding(parse_formula(source), Gaussian("identity"), {}, ())


def test_a_thousand_terms():
    assert len(parse_formula("y ~ " + " + ".join(f"x{i}" for i in range(1000))).terms) == 1000


@given(st.lists(st.sampled_from([*"ab.12+-*/:^(),!|~ ", "I(", "log(", "==", "'x'", "offset("]), max_size=12))
def test_any_text_parses_to_a_stable_form_or_is_refused(tokens):
    try:
        formula = Coding(parse_formula("y ~ " + "".join(tokens), COLUMNS), Gaussian("identity"), {}, ()).formula
    except InputError:
        return
    assert [set(term.variables) for term in parse_formula(str(formula)).terms] == [
        set(term.variables) for term in formula.terms
    ]
