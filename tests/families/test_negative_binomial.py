"""The negative binomial against R's glm.nb (tests/reference/negative_binomial.R), statsmodels and quadrature."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

from streambma import InputError, OnlineBMA
from streambma.families.negative_binomial import NegativeBinomial
from support.data import dataset, reference
from support.oracle import THETA, draw_response, figures, kinds, simulate
from support.stages import Stages

FAMILY, FORMULA = "negative-binomial", "y ~ x0 + x1 + x2 + x3"


def likeliest(frame, formula=FORMULA):
    """statsmodels' coefficients, their standard errors, and θ."""
    fit = smf.negativebinomial(formula, frame).fit(disp=0, maxiter=200)
    return fit.params[:-1], fit.bse[:-1], 1 / fit.params["alpha"]


def assert_near(posterior, estimate, se, theta, sds=0.1, share=0.02):
    assert np.max(np.abs(figures(posterior)[:, 1] - estimate) / se) < sds
    assert_allclose(figures(posterior)[:, 2], se, rtol=0.05)
    assert posterior.parameters[0].mean == pytest.approx(theta, rel=share)


@pytest.mark.parametrize("order", ["file", "predictor"])
@pytest.mark.parametrize(
    ("name", "strongest", "keep_rows"),
    [("washington_roads", "lnaadt", 10_000), ("washington_roads", "lnaadt", 600), ("rwm5yr", "age", 10_000)],
)
def test_a_stream_matches_r(name, strongest, keep_rows, order):
    answer, frame = reference("negative_binomial")[name], dataset(name)
    frame = frame if order == "file" else frame.sort_values(strongest, kind="stable")
    model = OnlineBMA(answer["formula"], FAMILY, keep_rows=keep_rows).update(frame, batch_size=500)
    assert_allclose(list(model.posterior().inclusion_probabilities.values()), answer["pip"], atol=0.03)
    flat = model.with_settings(prior="flat").posterior()
    assert_near(flat, answer["estimate"], answer["se"], answer["theta"])
    (theta,) = flat.parameters
    assert (theta.name, theta.sd) == ("theta", pytest.approx(answer["theta_se"], rel=0.05))
    assert theta.lower < answer["theta"] < theta.upper


@pytest.mark.parametrize("theta", [1e-3, 0.7, 40.0, 1e5])
def test_the_log_likelihood_is_scipys_on_both_sides_of_the_summed_counts(theta):
    counts = np.array([0, 1, 5, 127, 128, 129, 1000, 250_000.0])
    value = NegativeBinomial("log", (np.log(theta),)).derivatives(np.log(counts + 2), counts)[0]
    assert_allclose(value, stats.nbinom.logpmf(counts, theta, theta / (theta + counts + 2)), atol=1e-8)


@pytest.mark.parametrize("method", ["adaptive", "offline", "online1", "online2", "changing"])
def test_every_selecting_method_learns_theta_with_an_offset(method):
    frame = simulate(FAMILY, 6000).assign(o=np.resize([-0.2, 0, 0.2], 6000))
    fit = smf.negativebinomial(FORMULA, frame, offset=frame["o"]).fit(disp=0)
    model = OnlineBMA(FORMULA + " + offset(o)", FAMILY, method=method, prior="flat", keep_rows=1000)
    assert_near(
        model.update(frame, batch_size=500).posterior(), fit.params[:-1], fit.bse[:-1], 1 / fit.params["alpha"], 0.25
    )


@pytest.mark.parametrize("memory", [{"forgetting": 0.7}, {"rolling_windows": 5}])
def test_theta_follows_a_change_under_forgetting(memory):
    later = simulate(FAMILY, 10_000, 1)
    frame = pd.concat([simulate("poisson", 5000), later], ignore_index=True)
    age = 29 - frame.index // 500
    frame["w"] = memory.get("forgetting", 1.0) ** age * (age < memory.get("rolling_windows", 30))
    exact = OnlineBMA(FORMULA, FAMILY, method="offline", prior="flat", weights="w").update(frame[frame["w"] > 0])
    exact = exact.posterior()
    streamed = OnlineBMA(FORMULA, FAMILY, prior="flat", keep_rows=1500, **memory).update(frame, batch_size=500)
    assert_near(streamed.posterior(), *figures(exact)[:, 1:3].T, exact.parameters[0].mean)
    assert exact.parameters[0].lower < likeliest(later)[2] < exact.parameters[0].upper


def test_sites_whose_own_thetas_differ_merge_to_the_theta_of_all():
    sites = [simulate(FAMILY, 4000), simulate(FAMILY, 4000, 1, slopes=(0.8, 0, -0.3, 0.1), level_b=0.9)]
    first, second = (OnlineBMA(FORMULA, FAMILY, prior="flat", keep_rows=3000).update(s, batch_size=500) for s in sites)
    assert_near(first.merge(second).posterior(), *likeliest(pd.concat(sites)), sds=0.25)


def test_counts_without_overdispersion_give_a_large_theta_and_poissons_slopes():
    frame = simulate("binomial", 3000)
    posterior = OnlineBMA(FORMULA, FAMILY, prior="flat", keep_rows=500).update(frame, batch_size=100).posterior()
    fit = smf.poisson(FORMULA, frame).fit(disp=0)
    assert np.max(np.abs(figures(posterior)[:, 1] - fit.params) / fit.bse) < 0.1
    assert posterior.parameters[0].lower > 20


def test_sorted_by_the_count_it_is_right_or_says_that_it_is_not():
    frame = simulate(FAMILY, 20_000).sort_values("y", kind="stable")
    posterior = OnlineBMA(FORMULA, FAMILY, prior="flat", keep_rows=2000).update(frame, batch_size=500).posterior()
    (estimate, se, theta), ours = likeliest(frame), posterior.parameters[0]
    error = max(np.max(np.abs(figures(posterior)[:, 1] - estimate) / se), abs(ours.mean - theta) / ours.sd)
    assert error < 0.5 or "approximate" in kinds(posterior)


def test_predictions_and_scores_use_theta():
    frame, new = simulate(FAMILY, 30_000), simulate(FAMILY, 50, seed=1)
    model = OnlineBMA(FORMULA + " + g", FAMILY, prior="flat").update(frame)
    ours, theta = model.predict_intervals(new), model.posterior().parameters[0].mean
    response = stats.nbinom(theta, theta / (theta + ours["mean"]))
    assert_allclose([ours["predictive_lower"], ours["predictive_upper"]], response.ppf([[0.025], [0.975]]))
    assert model.update(new).posterior().scores["log_score"] == pytest.approx(response.logpmf(new["y"]).mean())


def test_a_pipeline_publishes_theta_and_names_the_slope_that_drifted():
    frame = pd.concat([simulate(FAMILY, 4000), simulate(FAMILY, 1500, 1, slopes=(0.6, 0.5, -0.3, 0.12))])
    stages = Stages({"formula": FORMULA, "family": FAMILY, "keep_rows": 2000}).feed(frame[:4000].to_dict("records"))
    assert stages.pause()["parameters"][0]["mean"] == pytest.approx(likeliest(frame[:4000])[2], rel=0.02)
    stages.restart().feed(frame[4000:].to_dict("records"))
    (alert,) = [alert for alert in stages.outputs["alerts"] if alert["kind"] == "drift"]
    assert (alert["terms"][0], alert["n"] > 4000) == ("x1", True)


@pytest.mark.parametrize("row_limit", [100_000, 200])
def test_particles_match_quadrature(row_limit):
    counts = draw_response(FAMILY, np.full(400, 1.0), np.random.default_rng(0))
    level, log_theta = np.meshgrid(np.linspace(0.6, 1.4, 81), np.linspace(-0.6, 1.6, 81))
    theta = np.exp(log_theta)[..., None]
    likelihood = stats.nbinom.logpmf(counts, theta, theta / (theta + np.exp(level)[..., None])).sum(axis=2)
    weight = special.softmax(likelihood - log_theta**2 / 50 - level**2 / 800)
    model = OnlineBMA("y ~ 1", FAMILY, method="smc", warmup_rows=100, row_limit=row_limit)
    posterior = model.update({"y": counts}, batch_size=100).posterior()
    intercept, (own,) = posterior.coefficients[0], posterior.parameters
    for grid, mean, sd in (level, intercept.mean, intercept.sd), (log_theta, np.log(own.mean), own.sd / own.mean):
        centre = np.sum(weight * grid)
        spread = np.sqrt(np.sum(weight * (grid - centre) ** 2))
        assert (mean, sd) == (pytest.approx(centre, abs=0.2 * spread), pytest.approx(spread, rel=0.12))


def test_curves_and_groups_are_recovered_and_poisson_is_said_to_be_overdispersed():
    random = np.random.default_rng(0)
    x, group, effects = random.uniform(0, 6, 1500), random.integers(15, size=1500), random.normal(0, 0.5, 15)
    predictor, formula = 1 + np.sin(x) + effects[group], "y ~ s(x, k=8) + (1 | g)"
    frame = pd.DataFrame({"x": x, "g": group, "y": draw_response(FAMILY, predictor, random)})
    posterior = OnlineBMA(formula, FAMILY, particles=200).update(frame, batch_size=500).posterior()
    assert abs(posterior.parameters[0].mean - THETA) < 3 * posterior.parameters[0].sd
    (curve,) = posterior.smooths
    assert np.std(curve.mean - np.sin(curve.grid)) < 0.1
    assert (
        np.corrcoef([[row.mean, effects[int(row.group)]] for row in posterior.group_effects], rowvar=False)[0, 1] > 0.9
    )
    assert kinds(posterior) == []

    poisson = OnlineBMA(formula, "poisson", particles=200)
    (caveat,) = poisson.update(frame).posterior().caveats
    assert caveat.kind == "overdispersed" and caveat.message.endswith('Set family = "negative-binomial".')
    fitting = OnlineBMA(formula, "poisson", particles=200).update(frame.assign(y=random.poisson(np.exp(predictor))))
    assert fitting.posterior().diagnostics["overdispersion"] == pytest.approx(1, abs=4 * np.sqrt(3 / 1500))


def test_the_overdispersion_caveat_recommends_it():
    posterior = OnlineBMA(FORMULA, "poisson").update(simulate(FAMILY, 2000)).posterior()
    messages = {caveat.kind: caveat.message for caveat in posterior.caveats}
    assert messages["overdispersed"].endswith('Set family = "negative-binomial", or quasi = true.')
    assert all('family = "negative-binomial"' in message for message in messages.values())
    with pytest.raises(InputError, match="quasi is for"):
        OnlineBMA(FORMULA, FAMILY, quasi=True)


def test_theta_is_shown_and_drawn():
    model = OnlineBMA(FORMULA, FAMILY).update(simulate(FAMILY, 1000))
    (theta,) = model.posterior().parameters
    assert "rate ratio" in (text := str(model.posterior())) and f"{theta.mean:.4g}" in text
    assert np.exp(model.draws()["log(theta)"].mean()) == pytest.approx(theta.mean, abs=0.1 * theta.sd)
