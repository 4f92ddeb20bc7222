from fractions import Fraction
from functools import reduce
from operator import add

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from streambma.numerics.moments import Moments


@given(st.lists(st.integers(0, 40), max_size=6))
def test_any_split_adds_up_to_numpys_covariance(cuts):
    random = np.random.default_rng(1)
    rows, weights = random.normal(5, 2, (40, 3)), random.uniform(0.1, 3, 40)
    parts = zip(np.split(rows, sorted(cuts)), np.split(weights, sorted(cuts)), strict=True)
    total = reduce(add, [Moments.of(*part) for part in parts])
    assert_allclose(total.mean, np.average(rows, axis=0, weights=weights), rtol=1e-14)
    assert_allclose(total.scatter / total.weight, np.cov(rows.T, aweights=weights, ddof=0), rtol=1e-11)


def test_a_huge_mean_costs_no_digits_one_row_at_a_time():
    values = 1e12 + np.random.default_rng(2).normal(size=500)
    total = reduce(add, [Moments.of(np.array([[value]])) for value in values])
    exact = [Fraction(value) for value in values]
    mean = sum(exact) / len(exact)
    assert_allclose(total.scatter[0, 0], float(sum((value - mean) ** 2 for value in exact)), rtol=1e-12)


def test_widening_equals_having_had_zero_columns():
    rows = np.random.default_rng(3).normal(size=(9, 2))
    wide = Moments.of(rows).widen(np.array([2, 0]), 3)
    expected = np.column_stack([rows[:, 1], np.zeros(9), rows[:, 0]])
    assert_allclose(wide.mean, expected.mean(axis=0))
    assert_allclose(wide.scatter, 8 * np.cov(expected.T))
