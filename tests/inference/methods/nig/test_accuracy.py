"""Certified and published answers."""

from functools import reduce
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streambma import NormalInverseGamma, OnlineBMA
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
    if case != "uscrime_hyperg":
        assert errors[2] < 1e-5
    for ours, theirs in zip(posterior.models, reference(case)["values"]["top_models"], strict=False):
        assert (ours.terms, ours.probability) == (theirs["predictors"], pytest.approx(theirs["probability"], abs=1e-7))


def test_hyper_g_standard_deviations_by_quadrature():
    """The reference's own, from BMS, are up to 0.8% from this integral."""
    frame = reference_frame("uscrime_hyperg")
    products = np.cov(frame.T) * 46
    gram, linear, total = products[:-1, :-1], products[-1, :-1], products[-1, -1]
    models = np.array(list(product([0, 1], repeat=15)))
    inside = models[:, :, None] * models[:, None, :]
    inverse = np.linalg.inv(gram * inside + np.eye(15) * (1 - inside)) * inside
    slopes, unit_variance = inverse @ linear, np.einsum("mii->mi", inverse)
    g = np.exp(np.linspace(-15, 25, 161))
    share = g / (1 + g)
    left = 1 - np.outer(slopes @ linear / total, share)
    weight = g * (1 + g) ** -((3 + models.sum(axis=1, keepdims=True)) / 2) * left**-23
    weight /= weight.sum()
    second = weight @ share**2 @ slopes**2 + (weight * left) @ share @ unit_variance * total / 44
    expected = np.sqrt(second - (weight @ share @ slopes) ** 2)
    assert_allclose(figures(uscrime("uscrime_hyperg")[0])[1:, 2], expected, rtol=1e-8)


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
