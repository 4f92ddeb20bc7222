"""The compiled building blocks against NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from streambma.inference.search import tableau
from streambma.numerics.moments import Moments
from streambma.numerics.quadratic import Quadratic
from streambma.numerics.quantiles import mixture_interval


@pytest.mark.parametrize("rows", [1, 7, 512, 1100])
@pytest.mark.parametrize("width", [0, 1, 2, 3, 4, 5, 10])
def test_moments_by_column_at_every_remainder_of_a_block(rows, width):
    random = np.random.default_rng(0)
    table, weights = random.normal(1e6, 2, (rows, width + 1)), random.uniform(0.1, 3, rows)
    moments = Moments.of(table[:, :-1], weights, table[:, -1])
    assert_allclose(moments.mean, np.average(table, axis=0, weights=weights), rtol=1e-14)
    expected = np.cov(table.T - 1e6, aweights=weights, ddof=0)
    assert_allclose(moments.scatter / moments.weight, np.atleast_2d(expected), rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("own_share", [1, 1e-3])
def test_the_tableau_gives_least_squares_after_any_moves(own_share):
    random, starts = np.random.default_rng(0), np.array([0, 1, 4, 5, 7, 8, 9, 10, 11])
    design = random.normal(size=(50, 1)) + own_share * random.normal(size=(50, 11))
    design, response = design / np.linalg.norm(design, axis=0), random.normal(size=50)
    both = np.column_stack([design, response])
    bordered = both.T @ both
    bordered[-1, -1] = 0
    swept = tableau.Tableau.of(bordered, starts)
    tableau.restart(swept, np.arange(8) % 3 == 1)
    for _ in range(2000):
        drop, add = (random.choice([-1, *np.flatnonzero(side)]) for side in (swept.model, ~swept.model))
        foreseen = tableau.gain_after(swept, drop, add)
        tableau.move(swept, drop, add)
        chosen = design[:, swept.model.repeat(np.diff(starts))]
        explained = response @ chosen @ np.linalg.lstsq(chosen, response)[0]
        assert_allclose([foreseen, tableau.gain(swept)], explained, atol=1e-6)
        (inside,) = swept.model.repeat(np.diff(starts)).nonzero()
        inverse = [[-tableau.entry(swept, i, j) for j in inside] for i in inside]
        assert_allclose(np.reshape(inverse, 2 * inside.shape) @ chosen.T @ chosen, np.eye(len(inside)), atol=1e-6)


def test_models_that_share_part_of_a_factor_are_each_fitted_exactly():
    random = np.random.default_rng(0)
    design, origin = random.normal(size=(60, 12)), random.normal(size=12)
    quadratic = Quadratic(design.T @ design, random.normal(size=12))
    masks = random.random((200, 12)) < [1, *random.choice([0.1, 0.5, 0.95, 1], 11)]
    fits = quadratic.fit(masks, origin)
    for mask, mode, variance, log_det in zip(masks, fits.mode, fits.variance, fits.log_det, strict=True):
        covariance = np.linalg.inv(quadratic.precision[np.ix_(mask, mask)])
        assert_allclose(mode[mask], covariance @ quadratic.linear[mask], atol=1e-14)
        assert_allclose(variance[mask], [origin[mask] @ covariance @ origin[mask], *np.diag(covariance)[1:]])
        assert_allclose(log_det, -np.linalg.slogdet(covariance)[1])
        assert not mode[~mask].any() and not variance[~mask].any()


@pytest.mark.parametrize("freedom", [None, np.array([1.0, 3, 10, 40, 2000])])
def test_mixture_bounds_are_where_the_distribution_function_crosses(freedom):
    random = np.random.default_rng(0)
    probability, slab = np.array([0.9, 0.06, 0.02, 0.015, 0.005]), random.random((5, 40)) < 0.6
    location, scale = random.normal(0, 3, (5, 40)) * slab, random.lognormal(size=(5, 40))
    shape = stats.norm() if freedom is None else stats.t(freedom)
    bounds = np.array(mixture_interval(probability, location, scale**2 * slab, freedom, 0.95))
    for (side, column), bound in np.ndenumerate(bounds):

        def excess(point, column=column, share=(0.025, 0.975)[side]):
            below = shape.cdf((point - location[:, column]) / scale[:, column])
            return probability @ np.where(slab[:, column], below, point >= 0) - share

        assert bound == pytest.approx(optimize.brentq(excess, -1e4, 1e4, maxiter=500), rel=1e-5, abs=1e-5)
