"""Streams whose early rows say little about the later ones."""

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

from streambma import OnlineBMA
from support.oracle import brute_force, inclusion, simulate

TERMS = ["x0", "x1", "x2", "x3", "g"]


def assert_near_exact(frame, family, tolerance=0.05, **settings):
    models, _, weights = brute_force(frame, TERMS, family)
    posterior = OnlineBMA("y ~ .", family, **settings).update(frame, batch_size=250).posterior()
    assert posterior.inclusion_probabilities == pytest.approx(inclusion(models, weights, TERMS), abs=tolerance)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_column_that_is_constant_for_thousands_of_rows(family):
    frame = simulate(family, 8000, slopes=[0.6, 0, -0.3, 0.06])
    frame.loc[:5000, "x1"] = 0
    frame["x1"] += 1997
    assert_near_exact(frame, family)


def test_first_windows_with_one_outcome_only():
    frame = simulate("binomial", 8000, slopes=[0.6, 0, -0.3, 0.06])
    first = frame.index[frame["y"] == 0][:750]
    assert_near_exact(frame.loc[[*first, *frame.index.difference(first)]], "binomial")


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")  # statsmodels, on its way
def test_an_outlying_row_among_counts():
    frame = simulate("poisson", 2000)
    frame.loc[700, ["x1", "y"]] = 5000, 0
    assert_near_exact(frame, "poisson", tolerance=1e-3)


def test_a_separating_term_stays_in_at_its_log_f_mode():
    frame = simulate("binomial", 600).assign(rare=0)
    frame.loc[frame.index[frame["y"] == 1][:40], "rare"] = 1
    posterior = OnlineBMA("y ~ x0 + rare", "binomial").update(frame, batch_size=100).posterior()
    design = np.column_stack([np.ones(600), frame["x0"], frame["rare"]])

    def loss(beta):
        chance = expit(design @ beta)
        log_f = 2 * beta[2] - 4 * np.logaddexp(0, beta[2])
        return -np.sum(np.log(np.where(frame["y"], chance, 1 - chance))) - log_f

    rare = posterior.coefficients[2]
    assert (rare.status, round(rare.pip, 3)) == ("separated", 1)
    assert rare.mean == pytest.approx(optimize.minimize(loss, np.zeros(3)).x[2], abs=1e-3)
    assert [(caveat.kind, caveat.terms) for caveat in posterior.caveats] == [("separated", ["rare"])]


def test_nearly_aliased_columns_are_not_mistaken_for_separation():
    frame = simulate("binomial", 500)
    frame["x1"] = frame["x0"] + 1e-4 * frame["x1"]
    assert OnlineBMA("y ~ .", "binomial").update(frame).posterior().caveats == []


def test_a_perfect_linear_fit():
    frame = simulate("gaussian", 50)
    posterior = OnlineBMA("y ~ .").update(frame.assign(y=3 + 2 * frame["x2"])).posterior()
    assert posterior.median_model == ["x2"]
    assert posterior.coefficients[3].mean == pytest.approx(2)
