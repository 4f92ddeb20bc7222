"""Enumeration and MC3 against least squares on every model."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from streambma import OnlineBMA
from streambma.inference.enumeration import enumerate_models
from streambma.inference.evidence import GAUSSIAN_BIC, Evidence
from streambma.inference.mc3 import Walker
from streambma.inference.quadratic import Quadratic
from streambma.inference.scoring import ModelSpace
from support.data import reference_frame, worst_errors
from support.oracle import figures, simulate

STARTS = np.array([0, 1, 4, 5, 7, 8])
MODELS = np.array(list(product([False, True], repeat=5)))


@pytest.fixture(scope="module")
def problem():
    """Five terms of one to three columns, where the last repeats the first."""
    random = np.random.default_rng(4)
    design = random.normal(size=(40, 8)) + random.normal(size=(40, 1))
    design[:, 7] = design[:, 0]
    response = design @ [0.4, 0.3, -0.3, 0, 0.2, 0.3, 0, 0] + random.normal(size=40)
    response -= response.mean()
    full = np.column_stack([np.ones(40), design])
    by_size = -0.3 * np.arange(6.0) ** 1.5
    scores = []
    for model in MODELS:
        columns = full[:, np.append(True, np.repeat(model, np.diff(STARTS)))]
        _, residual, rank, _ = np.linalg.lstsq(columns, response)
        singular = rank < columns.shape[1]
        scores.append(-np.inf if singular else -20 * np.log(residual[0]) - rank * np.log(40) / 2 + by_size[model.sum()])
    arguments = (
        Quadratic(full.T @ full, full.T @ response).bordered(),
        ModelSpace(STARTS, by_size, np.zeros(5), 8, MODELS[0], np.zeros((0, 2), int), np.zeros(5, int), np.zeros(1)),
        Evidence(GAUSSIAN_BIC, 40.0, response @ response),
    )
    return arguments, softmax(scores)


def largest_z_score(arguments, expected, distort=lambda draws: draws):
    """Of each likely model's share of visits, with standard errors from 40 separate chains."""
    shares = []
    for chain in range(40):
        draws = distort(np.random.default_rng(chain).random((50_000, 2)))
        walker = Walker(*arguments)
        walker.climb(MODELS[expected.argmax()])
        visits = walker.walk(draws, 0)
        shares.append(
            np.bincount(np.unpackbits(visits.models.view(np.uint8), 1, 5, "little") @ [16, 8, 4, 2, 1], visits.stay, 32)
        )
    shares = np.array(shares)
    assert not shares[:, expected == 0].any()
    likely = shares[:, expected > 1e-3]
    return np.max(np.abs(likely.mean(axis=0) - expected[expected > 1e-3]) / (likely.std(axis=0, ddof=1) / 40**0.5))


def test_enumeration_scores_every_model(problem):
    arguments, expected = problem
    assert_allclose(softmax(enumerate_models(*arguments)), expected, rtol=1e-9)


def test_mc3_visits_models_in_proportion(problem):
    assert largest_z_score(*problem) < 4


def test_the_check_catches_a_chain_that_accepts_too_readily(problem):
    assert largest_z_score(*problem, distort=lambda draws: draws ** [1, 1.1]) > 4


def test_short_chains_are_noisy_but_not_biased():
    """Exact weights for every visited model would push these probabilities towards 0 and 1."""
    model = OnlineBMA("y ~ .", enumerate_up_to=0, mc3_steps=2000).update(reference_frame("uscrime_bic"))
    runs = np.array([figures(model.with_settings(seed=seed).posterior())[1:, 0] for seed in range(200)])
    exact = figures(model.with_settings(enumerate_up_to=16).posterior())[1:, 0]
    assert np.max(np.abs(runs.mean(axis=0) - exact) / (runs.std(axis=0, ddof=1) / 200**0.5)) < 4


def test_mc3_agrees_with_r_on_a_diffuse_posterior():
    model = OnlineBMA("y ~ .", enumerate_up_to=0, mc3_steps=500_000).update(reference_frame("uscrime_bic"))
    assert model.posterior().search == "mc3"
    assert worst_errors(model.posterior().to_dict(), "uscrime_bic")[0] < 0.02


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_large_space_is_searched_to_the_true_model(family):
    frame = simulate(family, 8000, slopes=[0.5, -0.5, 0.4] + [0] * 67).drop(columns="g")
    posterior = OnlineBMA("y ~ .", family, model_prior="beta-binomial").update(frame, batch_size=1000).posterior()
    assert posterior.search == "mc3"
    assert posterior.median_model == ["x0", "x1", "x2"]
