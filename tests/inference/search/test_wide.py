"""What keeps a search among very many terms affordable."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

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
