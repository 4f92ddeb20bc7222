"""The laws of normal-inverse-gamma summation, on summands that are often rank-deficient."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import stats

from streambma import InputError
from streambma import NormalInverseGamma as Nig
from support.linear import small, with_ones

FRAME = small()
X, Y = with_ones(FRAME, ["x0", "x1", "x2"]), FRAME["y"].to_numpy()
DATA = Nig.from_data(X, Y)
PRIOR = Nig([1, 0, 0.5, 0], np.eye(4) + 0.3, 2, 3)

# Few distinct values, so that ties, constant columns and aliases are common.
cells = st.integers(-30, 30).map(lambda tenths: tenths / 10)
tables = st.integers(0, 7).flatmap(lambda rows: arrays(float, (rows, 4), elements=cells))
from_rows = tables.map(lambda table: Nig.from_data(table[:, :3], table[:, 3]))
from_parameters = st.builds(
    lambda root, mean, shape, scale: Nig(mean, root.T @ root, shape, scale),
    arrays(float, (3, 3), elements=cells),
    arrays(float, 3, elements=cells),
    st.integers(0, 9),
    st.integers(0, 9),
)
summands = from_rows | from_parameters
ANCHOR = Nig(np.zeros(3), np.eye(3), 1, 1)
law = settings(deadline=None, max_examples=60)


def assert_same(left, right):
    """Under a proper prior the four parameters exist, and determine each side."""
    left, right = left + ANCHOR, right + ANCHOR
    for part in ("mean", "precision", "shape", "scale"):
        assert_allclose(getattr(left, part), getattr(right, part), rtol=1e-9, atol=1e-9)


@law
@given(summands, summands, summands)
def test_sums_commute_and_associate_and_have_an_identity(a, b, c):
    assert_same(a + b, b + a)
    assert_same((a + b) + c, a + (b + c))
    assert_same(a + Nig.identity(3), a)
    assert_same(Nig.identity(3) + a, a)


@law
@given(summands, summands, summands)
def test_subtraction_undoes_addition(a, b, c):
    assert_same(a + b - b, a)
    assert_same(a + b + c - a - c, b)
    assert_same(a - a, Nig.identity(3))


@law
@given(summands, summands, st.floats(0.01, 5))
def test_multiples_distribute(a, b, factor):
    assert_same(factor * (a + b), factor * a + np.float64(factor) * b)
    assert_same(a * 2, a + a)
    assert_same(0 * a, Nig.identity(3))


@law
@given(summands, st.floats(0.01, 5))
def test_pseudo_observations_give_the_same_posterior(a, factor):
    design, response, weights = (factor * a).pseudo_observations()
    assert len(design) <= 4
    assert_same(Nig.from_data(design, response, weights), factor * a)


@law
@given(tables)
def test_the_scale_is_half_the_residual_sum_of_squares_at_any_rank(table):
    design, response = table[:, :3], table[:, 3]
    residual = response - design @ np.linalg.lstsq(design, response, rcond=1e-10)[0]
    assert Nig.from_data(design, response).scale == pytest.approx(residual @ residual / 2, abs=1e-9)


def test_a_sum_follows_the_papers_definition():
    total, gap = DATA + PRIOR, DATA.mean - PRIOR.mean
    precision = X.T @ X + PRIOR.precision
    between = np.linalg.inv(np.linalg.inv(X.T @ X) + np.linalg.inv(PRIOR.precision))
    assert_allclose(total.precision, precision)
    assert_allclose(total.mean, np.linalg.solve(precision, X.T @ Y + PRIOR.precision @ [1, 0, 0.5, 0]))
    assert (total.shape, total.scale) == pytest.approx((17, 3 + sm.OLS(Y, X).fit().ssr / 2 + gap @ between @ gap / 2))
    written_out = Nig(total.mean, total.precision, total.shape, total.scale)
    assert_allclose((written_out - DATA).mean, PRIOR.mean, atol=1e-9)


@pytest.mark.parametrize("columns", [[0, 1, 2, 3], [3, 0], [1, 2]])
def test_restrictions_intervals_and_predictions_are_least_squares(columns):
    exact = sm.OLS(Y, X[:, columns]).fit()
    expected = exact.get_prediction(X[:5, columns]).summary_frame(alpha=0.1).drop(columns="mean_se")
    for whole in (DATA, Nig.from_data(*DATA.pseudo_observations())):
        part = whole.restrict(columns)
        assert_allclose(np.transpose(part.interval(0.9)), exact.conf_int(0.1))
        assert_allclose(np.transpose(list(part.predict(X[:5, columns], 0.9).values())), expected)


def test_the_marginal_likelihood_is_a_multivariate_t_density():
    covariance = 3 / 2 * (np.eye(30) + X @ np.linalg.solve(np.eye(4) + 0.3, X.T))
    expected = stats.multivariate_t(X @ [1, 0, 0.5, 0], covariance, df=4).logpdf(Y)
    assert DATA.log_marginal_likelihood(PRIOR) == pytest.approx(expected, rel=1e-11)
    first, rest = Nig.from_data(X[:2], Y[:2]), Nig.from_data(X[2:], Y[2:])
    assert first.log_marginal_likelihood(PRIOR) + rest.log_marginal_likelihood(PRIOR + first) == pytest.approx(expected)


def test_subtraction_keeps_a_timestamps_slope_and_forgets_a_level_that_has_left():
    design = np.column_stack([X + np.array([0, 1.7e9, 0, 0]), np.arange(30) < 3])
    left = Nig.from_data(design, Y) - Nig.from_data(design[:10], Y[:10])
    with pytest.raises(InputError, match="do not determine column 4"):
        left.interval()
    assert_allclose(left.restrict(range(4)).mean[1:], sm.OLS(Y[10:], X[10:]).fit().params[1:], rtol=1e-6)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: DATA + Nig.identity(2), "4 coefficients and the other 2"),
        (lambda: Nig.from_data(X[:5], Y[:5]) - DATA, "never added"),
        (lambda: DATA - Nig.from_data(X[:5], Y[:5] + 50), "never added"),
        (lambda: DATA - Nig.from_data(X, Y + 1), "never added"),
        (lambda: -1 * DATA, "at least 0"),
        (lambda: Nig.from_data(X[:2], Y[:2]).mean, "do not determine column 2, 3"),
        (lambda: Nig.from_data(X[:4], Y[:4]).interval(), "unknown after 4 rows"),
        (lambda: Nig.from_data(X, np.where(np.arange(30) == 7, np.nan, Y)), "response has a missing.*row 7"),
        (lambda: Nig.from_data(X, Y[:5]), "have 30, 5"),
        (lambda: Nig.from_data(X, Y, -np.ones(30)), "negative"),
        (lambda: Nig([0, 0], [[1, 2], [2, 1]], 1, 1), "semi-definite"),
        (lambda: DATA.restrict([True, False]), "distinct positions"),
        (lambda: DATA.log_marginal_likelihood(Nig.identity(4)), "proper prior"),
        (lambda: DATA.predict(X[:, :2]), "2 columns"),
        (lambda: DATA.interval(95), "between 0 and 1"),
    ],
)
def test_misuse_is_refused_with_its_cause(misuse, message):
    with pytest.raises(InputError, match=message):
        misuse()
