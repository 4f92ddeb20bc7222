"""Moments of many rows, which are taken in blocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streambma.numerics.moments import Moments

ROWS = 9001
NOISE = np.random.default_rng(0).integers(-1000, 1000, (2, ROWS))
COLUMNS = {
    "near zero": NOISE[1],
    "a timestamp": 10**15 + NOISE[1] + np.arange(ROWS),
    "a late jump": NOISE[1] + 10**12 * (np.arange(ROWS) > 3000),
    "a constant": np.full(ROWS, 1997),
}


@pytest.mark.parametrize("column", COLUMNS)
def test_blocks_keep_the_digits_of_exact_arithmetic(column):
    rows = np.column_stack([NOISE[0], COLUMNS[column]])
    exact, moments = rows.astype(object), Moments.of(rows.astype(float))
    scatter = (ROWS * exact.T @ exact - np.outer(exact.sum(axis=0), exact.sum(axis=0))) / ROWS
    assert_allclose(moments.scatter, scatter.astype(float), rtol=1e-12)
    assert_allclose(moments.mean + moments.remainder, (exact.sum(axis=0) / ROWS).astype(float), rtol=1e-14)
    assert moments.varies.tolist() == [True, column != "a constant"]
