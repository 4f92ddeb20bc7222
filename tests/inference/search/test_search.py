"""Enumeration and MC3 against least squares on every model."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from streambma import OnlineBMA
from streambma.inference.evidence.criterion import (
    FIXED_G,
    GAUSSIAN_BIC,
    HYPER_G,
    KNOWN_DISPERSION_BIC,
    KNOWN_VARIANCE_G,
    Criterion,
    log_evidence,
)
from streambma.inference.search.enumeration import enumerate_models
from streambma.inference.search.mc3 import Walker
from streambma.inference.search.space import ModelSpace
from streambma.numerics.quadratic import Quadratic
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
        Criterion(GAUSSIAN_BIC, 40.0, response @ response),
    )
    return arguments, softmax(scores)


def largest_z_score(arguments, expected, distort=lambda draws: draws):
    """Of each likely model's share of visits, with standard errors from 40 separate chains."""
    shares = []
    for chain in range(40):
        draws = distort(np.random.default_rng(chain).random((50_000, 2)))
        walker = Walker.of(*arguments)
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


def test_mc3_visits_in_proportion_where_all_terms_have_one_column(problem):
    """Such moves are scored by a shorter route."""
    (bordered, space, evidence), kept = problem[0], [0, 1, 2, 4, 5, 8]
    arguments = bordered[np.ix_(kept, kept)], space._replace(starts=np.arange(6), max_slopes=5), evidence
    scores = []
    for model in MODELS:
        block, border = arguments[0][:-1, :-1][np.ix_(model, model)], arguments[0][-1, :-1][model]
        residual = evidence.total - border @ np.linalg.solve(block, border)
        scores.append(-20 * np.log(residual) - model.sum() * np.log(40) / 2 + space.log_prior_by_size[model.sum()])
    assert largest_z_score(arguments, softmax(scores)) < 4


def test_the_check_catches_a_chain_that_accepts_too_readily(problem):
    assert largest_z_score(*problem, distort=lambda draws: draws ** [1, 1.1]) > 4


@pytest.mark.parametrize("signal", [0.0, 0.3, 30.0])
@pytest.mark.parametrize("kind", [KNOWN_DISPERSION_BIC, GAUSSIAN_BIC, FIXED_G, KNOWN_VARIANCE_G, HYPER_G])
def test_each_visited_model_has_the_weight_that_least_squares_gives(kind, signal):
    """Seventy terms need two words of bits."""
    random, terms = np.random.default_rng(kind), 70
    design = random.normal(size=(120, terms)) + 0.5 * random.normal(size=(120, 1))
    response = signal * design[:, [0, 1, 68]].sum(axis=1) + random.normal(size=120)
    design, response = design - design.mean(axis=0), response - response.mean()
    by_size, odds, nothing = -0.02 * np.arange(terms + 1.0) ** 2, random.normal(size=terms), np.zeros(terms, bool)
    space = ModelSpace(
        np.arange(terms + 1), by_size, odds, terms, nothing, np.zeros((0, 2), int), np.zeros(terms, int), np.zeros(1)
    )
    evidence = Criterion(kind, 120.0, response @ response, 3.0 if kind == HYPER_G else 50.0, known_variance=1.2)

    def score(inside):
        explained = response @ design[:, inside] @ np.linalg.lstsq(design[:, inside], response)[0]
        return log_evidence(evidence, explained, len(inside)) + by_size[len(inside)] + odds[inside].sum()

    full = np.column_stack([np.ones(120), design])
    walker = Walker.of(Quadratic(full.T @ full, full.T @ response).bordered(), space, evidence)
    walker.climb(nothing)
    visits = walker.walk(random.random((3000, 2)), 300)
    models = np.unpackbits(visits.models.view(np.uint8), 1, terms, "little")
    assert len(models) > 20
    assert_allclose(visits.log_weight, [score(np.flatnonzero(model)) for model in models], atol=1e-6)
    assert set((models[1:] != models[:-1]).sum(axis=1)) <= {1, 2}
    assert_allclose([*visits.inclusion, visits.stay.sum()], [*visits.stay @ models, 1], atol=1e-12)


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
