"""Formulas mean what they mean in R and patsy. model_matrix.R wrote R's answers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from streambma.data.coding import Coding
from streambma.data.rows import read_rows
from streambma.design.layout import DesignLayout
from streambma.families.gaussian import Gaussian
from streambma.formula.parsing import parse_formula
from streambma.state.migrations import formula_1

ANSWERS = json.loads(Path(__file__).with_name("model_matrix.json").read_text())
DATA = ANSWERS["data"] | {"y": list(range(40))}


def design(terms):
    formula = parse_formula(f"y ~ {terms}", list(DATA))
    # A config or a state holds it as text.
    assert parse_formula(str(formula)).variables.keys() == formula.variables.keys()
    coding = Coding(formula, Gaussian("identity"), {}, ["g", "h"])
    rows, faults = read_rows(coding, DATA, coding.declared_levels)
    whole = DesignLayout(coding, rows.levels)
    stored = whole.design(rows)
    unused = tuple(tuple(np.delete(names, codes)) for names, codes in zip(rows.levels, rows.codes.T, strict=True))
    return stored[:, DesignLayout(coding, rows.levels, unused).candidates], list(faults)


@pytest.mark.parametrize("case", ANSWERS["cases"], ids=range(len(ANSWERS["cases"])))
def test_random_formulas_give_rs_model_matrix(case):
    matrix, lost = design(case["formula"])
    assert lost == case["lost"], case["formula"]
    rows = np.delete(np.arange(1, 41), lost)
    sums = matrix.T @ np.column_stack([np.sin(rows), np.sqrt(rows)])
    assert_allclose(sums, case["sums"], rtol=1e-8, atol=1e-8, err_msg=case["formula"])


@pytest.mark.parametrize(
    "terms",
    [
        "np.log(z) + np.power(x, 2) + I(k % 3) + I(k // 2) + np.round(x, 1) + np.sin(np.pi * x)",
        "np.where(x > 0, x, 0) + np.clip(x, -1, 1) + Q('z') + I(~(x > 0) & (z > 2))",
        "C(g, Treatment('b')) + C(h, levels=['v', 'u'])",
        "pd.cut(z, [0, 3, np.inf])",
    ],
)
def test_patsys_spellings(terms):
    theirs = np.asarray(patsy.dmatrix(terms, pd.DataFrame(DATA)))[:, 1:]
    assert sorted(map(tuple, design(terms)[0].T.round(9))) == sorted(map(tuple, theirs.T.round(9)))


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(-1 < x < 1)", "-1 < x & x < 1"),
        ("scale(x)", "x"),
        ("rcs(x, 3)", "curve(x)"),
        ("max(x, 0)", "pmax(x, 0)"),
        ("cut(x, 3)", "cut(x, c(-Inf, 0, 10, Inf))"),
        ('I(x > "1")', "x > 1"),
        ("I(g > 1)", 'g == "'),
        ('I(x == "a")', None),
        ('I(log(z) == "a")', None),
    ],
)
def test_what_is_refused_comes_with_advice_that_works(term, advice):
    with pytest.raises(InputError, match=None if advice else "never equal") as caught:
        OnlineBMA(f"y ~ {term}").update(DATA)
    if advice:
        pasted = str(caught.value).rpartition("write ")[2]
        assert pasted.startswith(advice)
        assert OnlineBMA(f"y ~ I({pasted})" if term[0] == "I" else f"y ~ {pasted}").update(DATA).posterior().n == 40


def test_a_column_comes_before_a_constant_of_its_name():
    assert parse_formula("y ~ I(pi * x)").columns == ("y", "x")
    assert parse_formula(str(parse_formula("y ~ I(pi * x)", ["pi", "x"]))).columns == ("y", "pi", "x")
    assert parse_formula("y ~ log(pi) + I(T * x)").columns == ("y", "pi", "T", "x")


def test_a_version_1_formula_keeps_its_meaning():
    assert formula_1("y ~ I(pi * x) + I(0 < x < 1)") == "y ~ I(`pi` * x) + I((0 < x) < 1)"
    assert formula_1("y ~ z:I(x > 0)") == "y ~ z:as.numeric(I(x > 0))"
    assert formula_1("y~T + z*I(x>0)") == "y~T + z*I(x>0)"
