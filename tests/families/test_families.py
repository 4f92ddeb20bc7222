"""Links, trials, dispersion and normal priors, against statsmodels, R and quadrature."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, softmax

from streambma import OnlineBMA
from support.data import reference, reference_frame, worst_errors
from support.oracle import brute_force, figures, glm_family, inclusion, simulate

TERMS = ["x0", "x1", "x2", "x3", "g"]
METHODS = ["adaptive", "offline", "online1", "online2", "changing"]
SETTINGS = {
    "probit": {"family": "binomial", "link": "probit"},
    "cloglog": {"family": "binomial", "link": "cloglog"},
    "binomial": {"family": "binomial"},
    "poisson": {"family": "poisson"},
    "gamma": {"family": "gamma"},
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SETTINGS)
def test_the_full_model_of_one_window_is_statsmodels(method, name):
    frame = simulate(SETTINGS[name]["family"], 400).assign(o=np.linspace(-0.5, 0.5, 400))
    model = OnlineBMA("y ~ g + x0 + x1 + offset(o)", method=method, prior="flat", **SETTINGS[name])
    posterior = model.update(frame).posterior()
    scale = 1 / posterior.diagnostics.get("gamma_shape", 1)
    expected = smf.glm("y ~ g + x0 + x1", frame, family=glm_family(name), offset=frame["o"]).fit(tol=1e-12, scale=scale)
    assert_allclose(figures(posterior)[:, 1:3], np.column_stack([expected.params, expected.bse]), rtol=2e-4, atol=1e-5)


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_folding_under_other_links(link):
    frame = simulate("binomial", 4000, slopes=[0.6, 0, -0.3, 0.09])
    models, _, weights = brute_force(frame, TERMS, link)
    posterior = OnlineBMA("y ~ .", keep_rows=1000, **SETTINGS[link]).update(frame, batch_size=500).posterior()
    assert posterior.inclusion_probabilities == pytest.approx(inclusion(models, weights, TERMS), abs=0.03)


@pytest.mark.parametrize(("method", "tolerance"), [("offline", 1e-4), ("adaptive", 0.05)])
def test_gamma_with_each_models_own_shape(method, tolerance):
    case = "medexp_gamma_bic_profile"
    posterior = OnlineBMA("y ~ .", "gamma", method=method).update(reference_frame(case), batch_size=500).posterior()
    assert worst_errors(posterior.to_dict(), case)[0] < tolerance
    for row in posterior.coefficients:
        assert row.sd == pytest.approx(reference(case)["values"]["posterior_sd"][row.name], rel=4 * tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_successes_out_of_trials_equal_the_single_trials(method):
    frame = simulate("binomial", 1500).round({"x0": 0, "x1": 0})
    grouped = frame.groupby(["x0", "x1", "g"], as_index=False)["y"].agg(hits="sum", trials="count")
    counted = OnlineBMA("cbind(hits, trials - hits) ~ x0 + x1 + g", "binomial", method=method).update(grouped)
    single = OnlineBMA("y ~ x0 + x1 + g", "binomial", method=method).update(frame)
    assert_allclose(figures(counted.posterior()), figures(single.posterior()), atol=1e-4)


@pytest.fixture
def lumpy():
    frame = simulate("poisson", 1200)
    return frame.assign(y=4 * np.random.default_rng(1).poisson(np.exp(0.5 * frame["x0"] + 0.08 * frame["x2"])))


@pytest.mark.parametrize("method", METHODS)
def test_overdispersion_is_reported(method, lumpy):
    posterior = OnlineBMA("y ~ .", "poisson", method=method, keep_rows=300).update(lumpy, batch_size=200).posterior()
    full = brute_force(lumpy, TERMS, "poisson")[1][-1]
    assert posterior.diagnostics["overdispersion"] == pytest.approx(full.pearson_chi2 / full.df_resid, rel=0.03)
    assert [caveat.kind for caveat in posterior.caveats] == ["overdispersed", "excess_zeros"]


@pytest.mark.parametrize("method", ["adaptive", "offline", "online2"])
def test_the_quasi_correction_divides_the_likelihood_and_widens_the_errors(method, lumpy):
    models, fits, _ = brute_force(lumpy, TERMS, "poisson")
    factor = fits[-1].pearson_chi2 / fits[-1].df_resid
    weights = softmax([fit.llf / factor - len(fit.params) * np.log(1200) / 2 for fit in fits])
    posterior = OnlineBMA("y ~ .", "poisson", method=method, quasi=True).update(lumpy).posterior()
    assert posterior.inclusion_probabilities == pytest.approx(inclusion(models, weights, TERMS), abs=1e-3)
    assert posterior.coefficients[1].sd == pytest.approx(fits[weights.argmax()].bse["x0"] * factor**0.5, rel=0.05)
    assert posterior.caveats == []


@pytest.mark.parametrize("method", ["adaptive", "offline", "online2"])
def test_laplace_evidence_matches_quadrature(method):
    frame = simulate("binomial", 300, slopes=[0.3]).assign(x0=lambda frame: 1997 + 40 * frame["x0"])
    scaled, sign = (frame["x0"] - frame["x0"].mean()) / (2 * frame["x0"].std(ddof=0)), 2 * frame["y"].to_numpy() - 1
    grid = np.linspace(-3, 3, 121)
    predictor = grid[:, None, None] + grid[:, None] * scaled.to_numpy()
    likelihood = integrate.trapezoid(np.prod(2 * expit(sign * predictor), axis=2), grid, axis=0)
    expected = integrate.trapezoid(likelihood * stats.norm(0, 0.8).pdf(grid), grid) / likelihood[60]
    posterior = OnlineBMA("y ~ x0", "binomial", method=method, prior="normal", prior_sd=0.8).update(frame).posterior()
    assert posterior.evidence[0].bayes_factor == pytest.approx(expected, rel=0.01)
