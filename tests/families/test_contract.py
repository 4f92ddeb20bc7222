"""What every family must do. A registered family is held to all of this, under each of its links."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from streambma.families import FAMILIES, family_class
from streambma.families.base import COUNTS
from streambma.families.binomial import Binomial
from streambma.families.joint import Joint
from streambma.families.poisson import Poisson
from streambma.numerics.quantiles import Mixture

PREDICTOR = np.array([-3, -0.4, 0.1, 1.5])


LINKS = [(name, link) for name in FAMILIES for link in family_class(name).links]


@pytest.fixture(params=[pair for pair in LINKS if not issubclass(family_class(pair[0]), Joint)], ids="-".join)
def family(request):
    kind = family_class(request.param[0])
    return kind(request.param[1], (0.4,) * len(kind.parameters))


@pytest.fixture(params=[pair for pair in LINKS if issubclass(family_class(pair[0]), Joint)], ids="-".join)
def joint(request):
    """A family with four own columns, in use in another order; each row's predictors; and its observations."""
    family, order = family_class(request.param[0])(request.param[1]), [2, 0, 3, 1]
    fitted, own = family.arranged(order, 4)
    own[list(fitted)] = [0.00002, 1.3, 2.0][: len(fitted)]
    family, predictor = replace(family, own=tuple(own)), np.repeat([-31, -3, -0.4, 0.1, 1.5, 12], 4)
    predictors, columns = np.array(np.broadcast_arrays(predictor, *own)), np.tile(np.eye(4), (6, 1))
    predictors[1] += family.slopes_by_outcome * predictor
    if family.timed:
        columns = np.tile(np.tri(4), (6, 1)) / 10
    return family, predictors, family.observed(np.resize([1.0, 0, 1], 24), columns)


def certain(predictor):
    return Mixture(np.ones(1), predictor[None], np.ones(1))


def outcomes(family):
    """Responses, and the measure of each: enough to integrate over."""
    if family.binary or family.support is COUNTS:
        return np.arange(2.0 if family.binary else 400.0), 1.0
    if family.least_squares:
        return np.linspace(-12, 12, 2401), 0.01
    values = np.exp(np.linspace(-25, 6, 31_001))
    return values, values * 0.001


@pytest.mark.parametrize("own", [-6, 0.4, 14])
def test_derivatives_agree_with_differences_far_into_the_tails(family, own):
    predictor = np.tile([-40, -29, -19, -3, 0.1, 2, 6, 35.0], 3)
    response = np.repeat([0.3, 0, 1] if family.binary else [1, 7, 2500], 8).astype(float)

    def moved(step):
        return replace(family, own=tuple(own + step[1:])).expansion(predictor + step[0], response)

    steps = 1e-4 * np.eye(1 + len(family.parameters))
    _, score, curvature = moved(0 * steps[0])
    for place, step in enumerate(steps):
        below, above = moved(-step), moved(step)
        assert_allclose((above[0] - below[0]) / 2e-4, score[place], rtol=1e-5, atol=1e-6)
        assert_allclose((below[1] - above[1]) / 2e-4, curvature[place], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("predictor", PREDICTOR)
def test_the_density_gives_the_mean_variance_information_and_bounds(family, predictor):
    response, measure = outcomes(family)
    every, mean = np.full(len(response), predictor), family.mean(np.array([predictor]))
    chance = np.exp(family.log_density(response, mean[None], certain(every))[0]) * measure
    assert_allclose([chance.sum(), chance @ response], [1, mean[0]], atol=1e-7)
    assert_allclose(chance @ (response - mean) ** 2, family.variance(mean), rtol=1e-6)
    _, score, observed = family.derivatives(every, response)
    expected = family.derivatives(every, response, expected=True)[2]
    assert_allclose([chance @ score, chance @ observed], [0, expected[0]], atol=1e-7)
    assert family.canonical == np.allclose(observed, expected)
    bounds = response[np.searchsorted(chance.cumsum(), [0.05, 0.95])]
    assert_allclose(np.ravel(family.predictive_bounds(certain(every[:1]), 0.9)), bounds, rtol=0.002, atol=0.01)


def test_the_kernel_is_the_log_density_up_to_a_term_in_the_response(family):
    response, gaps = np.ones(len(PREDICTOR)) * (1 if family.binary else 3), []
    for own in (-1.0, 2.0):
        family = replace(family, own=(own,) * len(family.parameters))
        density = family.log_density(response, family.mean(PREDICTOR)[None], certain(PREDICTOR))[0]
        gaps += list(family.derivatives(PREDICTOR, response)[0] - density)
    assert np.ptp(gaps) < 1e-12


def test_no_curvature_within_reach_exceeds_the_largest(family):
    response = np.ones(len(PREDICTOR))
    bends = [
        family.derivatives(PREDICTOR + step, response, expected=family.binary)[2] for step in np.linspace(-1, 1, 201)
    ]
    # The complementary log-log is not symmetric, so its bound is rough.
    rough = 0.12 if family.link == "cloglog" else 1e-4
    assert_allclose(family.largest_curvature(PREDICTOR, 1.0, response), np.max(bends, axis=0), rtol=rough)


def test_joint_derivatives_agree_with_differences(joint):
    family, predictors, observed = joint
    _, score, curvature = family.expansion(predictors, observed)
    slopes = family.fitted_slopes(predictors, observed)
    for place, step in enumerate(2.0**-26 * np.eye(5)[:, :, None]):
        below, above = (family.expansion(predictors + side * step, observed) for side in (-1, 1))
        assert_allclose((above[0] - below[0]) * 2**25, score[place], rtol=1e-4, atol=1e-3)
        assert_allclose((below[1] - above[1]) * 2**25, curvature[place], rtol=1e-4, atol=5e-3)
        below, above = (family.fitted(predictors + side * step, observed) for side in (-1, 1))
        assert_allclose((above - below) * 2**25, slopes[:, place], atol=1e-6)


def test_the_joint_kernel_is_the_log_of_the_fitted_probability(joint):
    family, predictors, observed = joint
    value, chances, rows = family.expansion(predictors, observed)[0], family.fitted(predictors, observed), np.arange(24)
    if family.timed:
        event = observed[:, 0].astype(int)
        hazard = np.where(event > 0, np.exp(predictors[0] + predictors[event, rows]), 1)
        assert_allclose(np.exp(value), chances[0] * hazard, rtol=1e-9)
    else:
        assert_allclose(np.exp(value), chances[rows % 4, rows], atol=1e-12)
        assert_allclose(chances.sum(axis=0), 1)


def test_the_vectorised_exp_and_log_keep_their_digits():
    predictor = np.append(np.linspace(-690, 290, 2001), np.random.default_rng(0).normal(0, 2, 2000))
    tail, ones = special.expit(-predictor), np.ones(len(predictor))
    expected = [special.log_expit(predictor), tail, special.expit(predictor) * tail]
    assert_allclose(Binomial("logit").derivatives(predictor, ones), expected, rtol=2e-15)
    assert_allclose(Poisson("log").derivatives(predictor, ones)[2], np.exp(predictor), rtol=2e-15)
