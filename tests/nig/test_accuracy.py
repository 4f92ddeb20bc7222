"""Certified and published answers."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streambma import OnlineBMA
from streambma.algebra import NormalInverseGamma
from support.data import reference, reference_frame
from support.linear import longley, with_ones
from support.oracle import figures

CERTIFIED = reference("longley_certified")["values"]
EXPECTED = np.array([list(CERTIFIED[part].values()) for part in ("coefficients", "standard_errors")]).T
# Seven coefficients, so that every shard but the whole is rank-deficient.
SHARDS = {"whole": [16], "one row each": [1] * 16, "shards": [3, 6, 2, 5]}
G_CASES = {
    "uscrime_gprior": {"prior": "g"},
    "uscrime_gprior_betabinomial": {"prior": "g", "model_prior": "beta-binomial"},
    "uscrime_hyperg": {"prior": "hyper-g"},
}


def by_merging(parts):
    model = reduce(OnlineBMA.merge, [OnlineBMA("y ~ .", prior="flat").update(part) for part in parts])
    return figures(model.posterior())[:, 1:3]


def by_updating(parts):
    return figures(reduce(OnlineBMA.update, parts, OnlineBMA("y ~ .", prior="flat")).posterior())[:, 1:3]


def by_the_algebra(parts):
    total = sum(NormalInverseGamma.from_data(with_ones(part, part.columns[:-1]), part["y"]) for part in parts)
    return np.column_stack([total.mean, total.standard_errors])


def cut(frame, sizes):
    return [frame[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


@pytest.mark.parametrize("route", [by_merging, by_updating, by_the_algebra])
@pytest.mark.parametrize("shards", SHARDS)
def test_longley(route, shards):
    frame = longley()
    assert_allclose(route(cut(frame, SHARDS[shards])), EXPECTED, rtol=1e-9)
    for column in ("YEAR", "GNPDEFL", "y"):
        shifted = frame.assign(**{column: frame[column] + 1e9})
        assert_allclose(route(cut(shifted, SHARDS[shards]))[1:], EXPECTED[1:], rtol=1e-6)


def uscrime(case, **settings):
    """The posterior, and its errors: in inclusion probabilities, in slopes (in sds), and in sds (relative)."""
    posterior = OnlineBMA("y ~ .", **G_CASES[case], **settings).update(reference_frame(case)).posterior()
    values, names = reference(case)["values"], [row.name for row in posterior.coefficients[1:]]
    pip, mean, sd = (
        np.array([values[part][name] for name in names])
        for part in ("inclusion_probability", "posterior_mean", "posterior_sd")
    )
    ours = figures(posterior)[1:]
    return posterior, np.abs([ours[:, 0] - pip, (ours[:, 1] - mean) / sd, ours[:, 2] / sd - 1]).max(axis=1)


@pytest.mark.parametrize("case", G_CASES)
def test_g_priors_by_enumeration(case):
    posterior, errors = uscrime(case)
    assert errors[:2].max() < 1e-5
    # The hyper-g reference takes its sds from BMS, which is itself 6e-5 from BAS on the means.
    assert errors[2] < (1e-4 if case == "uscrime_hyperg" else 1e-5)
    for ours, theirs in zip(posterior.models, reference(case)["values"]["top_models"], strict=False):
        assert (ours.terms, ours.probability) == (theirs["predictors"], pytest.approx(theirs["probability"], abs=1e-7))


@pytest.mark.parametrize(
    ("case", "search"),
    [*((case, "mc3") for case in G_CASES), *((case, "reversible-jump") for case in list(G_CASES)[:2])],
)
def test_g_priors_by_sampling(case, search):
    posterior, errors = uscrime(case, **({"enumerate_up_to": 0} if search == "mc3" else {"sampler": search}))
    assert posterior.search == search
    assert errors[0] < 0.02
    assert errors[1:].max() < 0.1
    assert posterior.diagnostics["ess"] > 400
    assert posterior.diagnostics["r_hat"] < 1.01
