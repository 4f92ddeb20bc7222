"""What keeps a search among very many terms affordable."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import expit, softmax

from streambma import OnlineBMA
from streambma.inference.search.find import representatives
from streambma.inference.search.marginals import closed_form
from streambma.inference.search.space import ModelSpace


@pytest.mark.parametrize("most", [2, 3, 6, 9, 100])
@pytest.mark.parametrize("by_size", [False, True])
def test_prior_inclusion_under_a_limit_on_slopes_equals_a_sum_over_models(most, by_size):
    random = np.random.default_rng(most)
    widths = np.full(8, 2) if by_size else np.array([2, 1, 4, 1, 3, 1, 1, 2])
    sizes, odds = random.normal(size=9) * by_size, random.normal(size=8) * (not by_size)
    forced, models = np.arange(8) == 0, np.array(list(product([0, 1], repeat=8)))
    models = models[(models @ widths <= most) & (models[:, 0] == 1)]
    none = np.zeros((0, 2), np.int64), np.zeros(8, np.int64), np.zeros(1)
    found = closed_form(ModelSpace(np.append(0, widths.cumsum()), sizes, odds, most, forced, *none))
    assert_allclose(found, softmax(models @ odds + sizes[models.sum(axis=1)]) @ models, atol=1e-12)


def test_a_sample_of_the_lightest_models_keeps_the_inclusion_probabilities():
    random = np.random.default_rng(0)
    probability = np.sort(softmax(2 * random.normal(size=100_000)))[::-1]
    models = random.random((100_000, 50)) < np.linspace(0, 1, 50)
    kept, share = representatives(probability, 4000)
    assert len(kept) == 4000
    assert_allclose(share[:256], probability[:256])
    # Four standard errors of a share of 4,000.
    assert_allclose(share @ models[kept], probability @ models, atol=0.032)


@pytest.mark.parametrize("rows", [700, 1000, 1300])
def test_a_wide_model_is_separated_just_when_a_linear_program_says_so(rows):
    random = np.random.default_rng(rows)
    design = random.normal(size=(rows, 420))
    outcome = random.binomial(1, expit(design[:, :3].sum(axis=1)))
    sided = np.column_stack([np.ones(rows), design]) * (2 * outcome - 1)[:, None]
    separable = linprog(np.zeros(421), -sided, -np.ones(rows), bounds=(None, None), method="highs-ipm").success
    model = OnlineBMA("y ~ .", "binomial", mc3_steps=2000)
    posterior = model.update(pd.DataFrame(design).add_prefix("x").assign(y=outcome), batch_size=rows).posterior()
    assert ("separated" in [caveat.kind for caveat in posterior.caveats]) == separable


def test_a_walk_that_is_cut_short_agrees_with_the_exact_answer():
    """With orthogonal columns, each term's inclusion under BIC follows from its own sum of squares."""
    random, rows, terms = np.random.default_rng(0), 4000, 900
    design = np.linalg.qr(np.column_stack([np.ones(rows), random.normal(size=(rows, terms))]))[0][:, 1:]
    response = design[:, :100].sum(axis=1) * 4 + random.normal(size=rows)
    frame = pd.DataFrame(design).add_prefix("x").assign(y=response)
    found = list(OnlineBMA("y ~ .").update(frame, batch_size=rows).posterior().inclusion_probabilities.values())
    squares, exact = (response @ design) ** 2, np.zeros(terms)
    for _ in range(20):
        exact = expit((rows * squares / (rows * response.var() - exact @ squares) - np.log(rows)) / 2)
    assert np.abs(found - exact).mean() < 0.02
