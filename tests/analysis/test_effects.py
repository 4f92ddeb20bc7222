"""`unselected`, `marginal_effects`, `importance` and the verdicts, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

from streambma import OnlineBMA
from support.data import dataset
from support.oracle import draw_response, figures, glm_family, simulate

Z = 1.959964
FORMULA = "y ~ g + x0 + x1 + x2"


def posterior(formula, frame, family="gaussian", **settings):
    return OnlineBMA(formula, family, **settings).update(frame).posterior()


def table(effects):
    """Each effect's estimate, and its standard error if its interval is normal."""
    return np.array([[effect.mean, (effect.upper - effect.lower) / (2 * Z)] for effect in effects])


def shares(update):
    return {row.term: row.share for row in update.importance}


def verdicts(update):
    return {row.term: row.strength for row in update.evidence}


def by_prediction(predict, parameters, covariance, pairs):
    """Average differences between the predictions for pairs of frames, over a step, with their standard errors."""

    def differences(point):
        return np.hstack([np.mean(predict(point, a) - predict(point, b), axis=0) / step for a, b, step in pairs])

    gradient = approx_fprime(np.asarray(parameters), differences, 1e-4, centered=True)
    return np.column_stack([differences(parameters), np.sqrt(np.diag(gradient @ np.asarray(covariance) @ gradient.T))])


def moved(frame, column):
    return frame.assign(**{column: frame[column] + 1e-3}), frame.assign(**{column: frame[column] - 1e-3}), 2e-3


def levels(frame):
    return [(frame.assign(g=level), frame.assign(g="a"), 1) for level in "bc"]


def glm_effects(fit, pairs):
    columns = fit.model.data.orig_exog.columns

    def design(frame):
        values = frame.assign(Intercept=1.0, **{f"g[T.{level}]": 1.0 * (frame["g"] == level) for level in "bc"})
        return np.column_stack([values[name.split(":")].prod(axis=1) for name in columns])

    pairs = [(design(a), design(b), step) for a, b, step in pairs]
    offset = getattr(fit.model, "offset", None)
    return by_prediction(
        lambda point, rows: fit.model.predict(point, rows, offset=offset), fit.params, fit.cov_params(), pairs
    )


@pytest.mark.parametrize(
    "settings",
    [{}, {"method": "offline"}, {"prior": "normal", "prior_sd": 0.1}, {"prior": "g", "g": 5.0}, {"max_terms": 1}],
    ids=str,
)
def test_logistic_effects_are_statsmodels_under_any_prior(settings):
    frame = simulate("binomial", 1500).assign(g=lambda frame: 1 * (frame["g"] == "b"))
    ours, fit = posterior(FORMULA, frame, "binomial", **settings), smf.logit(FORMULA, frame).fit(disp=0)
    margins = fit.get_margeff(dummy=True)
    assert [effect.name for effect in ours.marginal_effects] == ["g", "x0", "x1", "x2"]
    assert_allclose(table(ours.unselected).T, [fit.params, fit.bse], rtol=1e-4)
    assert_allclose(table(ours.marginal_effects).T, [margins.margeff, margins.margeff_se], rtol=1e-3)


@pytest.mark.parametrize("link", ["binomial", "probit", "cloglog", "poisson"])
def test_a_variable_changes_in_every_term_that_holds_it(link):
    family = {"family": "binomial", "link": link} if link in ("probit", "cloglog") else {"family": link}
    frame = simulate(family["family"], 1500).assign(x1=lambda frame: frame["x1"] + 20, x3=lambda frame: frame["x3"] / 4)
    formula = "y ~ g * x0 + x0 * x1"
    ours = posterior(f"{formula} + offset(x3)", frame, **family)
    fit = smf.glm(formula, frame, family=glm_family(link), offset=frame["x3"].to_numpy()).fit()
    assert [effect.name for effect in ours.marginal_effects] == ["g[b]", "g[c]", "x0", "x1"]
    wanted = glm_effects(fit, [*levels(frame), moved(frame, "x0"), moved(frame, "x1")])
    assert_allclose(table(ours.marginal_effects), wanted, rtol=2e-3)


@pytest.mark.parametrize("prior", ["bic", "lasso"])
def test_gaussian_effects_need_no_rows_and_have_t_intervals(prior):
    frame = simulate("gaussian", 40)
    ours, fit = posterior("y ~ x0 * x1", frame, prior=prior), smf.ols("y ~ x0 * x1", frame).fit()
    assert_allclose([[effect.lower, effect.upper] for effect in ours.unselected], fit.conf_int())
    average = fit.t_test([[0, 1, 0, frame["x1"].mean()], [0, 0, 1, frame["x0"].mean()]])
    assert_allclose([[effect.lower, effect.upper] for effect in ours.marginal_effects], average.conf_int(), rtol=1e-6)


def test_multinomial_effects_are_on_each_outcomes_probability():
    frame = simulate("multinomial", 1500)
    ours = posterior("y ~ x0 + x1", frame, "multinomial")
    margins = smf.mnlogit("y ~ x0 + x1", frame).fit(disp=0).get_margeff()
    assert [effect.name for effect in ours.marginal_effects[:4]] == ["x0 (0)", "x0 (1)", "x0 (2)", "x1 (0)"]
    assert_allclose(table(ours.marginal_effects).T, [margins.margeff.ravel(), margins.margeff_se.ravel()], rtol=1e-3)


def test_ordinal_effects_are_on_each_outcomes_probability():
    frame = simulate("ordinal", 1000).assign(b=lambda frame: 1 * (frame["g"] == "b"))
    ours, columns = posterior("y ~ x0 + b", frame, "ordinal"), frame[["x0", "b"]]
    fit = OrderedModel(frame["y"], columns, distr="logit").fit(method="newton", disp=0)
    pairs = [moved(columns, "x0"), (columns.assign(b=1), columns.assign(b=0), 1)]
    wanted = by_prediction(
        lambda point, rows: fit.model.predict(np.asarray(point), rows.to_numpy()), fit.params, fit.cov_params(), pairs
    )
    assert_allclose(table(ours.marginal_effects), wanted, rtol=2e-3)


def test_survival_effects_are_on_the_risk_by_the_last_cut_point():
    frame = simulate("survival", 1500)
    model = OnlineBMA("Surv(time, y) ~ g + x0", "survival", prior="flat", cut_points=[0.4, 0.8]).update(frame)
    pairs = [*levels(frame), moved(frame, "x0")]
    wanted = [np.mean(model.predict(b, time=0.8) - model.predict(a, time=0.8)) / step for a, b, step in pairs]
    found = model.posterior().marginal_effects
    assert found[0].name == "g[b] (risk by 0.8)"
    assert_allclose(table(found)[:, 0], wanted, rtol=1e-4)


def test_real_crashes_beyond_the_kept_rows():
    formula, frame = "dead ~ seatbelt + frontal + sex + ageOFocc", dataset("nassCDS")
    ours = OnlineBMA(formula, "binomial").update(frame, batch_size=2000).posterior()
    fit = smf.logit(formula, frame.assign(dead=1 * (frame["dead"] == "dead"))).fit(disp=0)
    margins, found = fit.get_margeff(dummy=True), table(ours.marginal_effects)[[0, 2, 1, 3]]
    assert np.abs((found[:, 0] - margins.margeff) / margins.margeff_se).max() < 0.1
    assert_allclose(found[:, 1], margins.margeff_se, rtol=0.03)


def test_a_thin_sample_gives_the_effects_in_all_the_rows():
    frame = simulate("poisson", 60_000).assign(g=lambda frame: 1 * (frame["g"] == "b"))
    ours = OnlineBMA(FORMULA, "poisson", keep_rows=1000).update(frame, batch_size=5000).posterior()
    margins = smf.poisson(FORMULA, frame).fit(disp=0).get_margeff(dummy=True)
    assert np.abs((table(ours.marginal_effects)[:, 0] - margins.margeff) / margins.margeff_se).max() < 0.1


def test_a_weight_counts_as_so_many_rows():
    frame = simulate("binomial", 600).assign(w=np.arange(600) % 3 + 1)
    weighted = posterior(FORMULA, frame, "binomial", weights="w")
    repeated = posterior(FORMULA, frame.loc[frame.index.repeat(frame["w"])], "binomial")
    assert_allclose(table(weighted.marginal_effects), table(repeated.marginal_effects), rtol=1e-5)
    assert shares(weighted) == pytest.approx(shares(repeated), abs=1e-5)


def test_clusters_widen_the_intervals_as_the_sandwich_does():
    frame = simulate("binomial", 300).assign(id=np.arange(300))
    frame = frame.loc[frame.index.repeat(4)].reset_index(drop=True)
    ours = posterior("y ~ x0 + x1", frame, "binomial", cluster="id")
    fit = smf.logit("y ~ x0 + x1", frame).fit(disp=0, cov_type="cluster", cov_kwds={"groups": frame["id"]})
    # The jackknife and the t distribution each add a little.
    assert_allclose(table(ours.unselected)[:, 1], fit.bse, rtol=0.04)
    assert_allclose(table(ours.marginal_effects)[:, 1], fit.get_margeff().margeff_se, rtol=0.04)


def test_serial_dependence_widens_the_intervals_as_it_does_the_posteriors():
    frame = simulate("binomial", 300)
    frame = frame.loc[frame.index.repeat(10)]
    plain, serial, flat = (
        posterior("y ~ x0 + x1", frame, "binomial", **settings)
        for settings in ({}, {"dependence": "serial"}, {"dependence": "serial", "prior": "flat"})
    )
    assert_allclose([[effect.lower, effect.upper] for effect in serial.unselected], figures(flat)[:, 3:], rtol=1e-6)
    assert (table(serial.marginal_effects)[:, 1] > 2 * table(plain.marginal_effects)[:, 1]).all()


def test_a_variable_that_cannot_change_alone_has_no_marginal_effect():
    update = posterior("y ~ x0 + I(x0^2) + curve(x1) + x2 + each(g)", simulate("gaussian", 500))
    assert [effect.name for effect in update.marginal_effects] == ["x2"]


@pytest.mark.parametrize("prior", ["bic", "lasso", "ridge"])
def test_each_level_is_measured_from_the_average_row(prior):
    frame = simulate("gaussian", 500)
    found = table(posterior("y ~ each(g)", frame, prior=prior).unselected)[:, 0]
    assert_allclose(found, [frame["y"].mean(), *frame.groupby("g")["y"].mean() - frame["y"].mean()])


def test_too_few_rows_give_no_figures():
    update = posterior(FORMULA, simulate("binomial", 4), "binomial")
    assert (update.unselected, update.marginal_effects) == ([], [])
    assert not [verdict for verdict in verdicts(update).values() if "against" in verdict]


def test_importance_tells_apart_slopes_that_are_equally_certain():
    x = np.random.default_rng(0).normal(size=(20_000, 3))
    frame = pd.DataFrame({"a": x[:, 0], "b": 1000 * x[:, 1], "c": x[:, 2]})
    update = posterior("y ~ a + b + c", frame.assign(y=x @ [0.05, 0.5, 0] + np.sin(np.arange(20_000)) / 100))
    assert [row.term for row in update.importance] == ["b", "a", "c"]
    assert_allclose(list(shares(update).values()), [100 / 101, 1 / 101, 0], atol=1e-3)


def test_importance_depends_on_no_zero_and_no_baseline():
    frame = simulate("multinomial", 2000)
    other = frame.assign(x2=frame["x2"] + 2000, y=2 - frame["y"], g=frame["g"].replace("a", "z"))
    first, second = (shares(posterior("y ~ x0 * x2 + g", own, "multinomial", prior="flat")) for own in (frame, other))
    assert first == pytest.approx(second, abs=1e-4)
    assert list(second)[-1] == "x0:x2"


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_smooth_counts_with_its_whole_curve_and_group_effects_stay_as_fitted(family):
    random = np.random.default_rng(0)
    x, z, group = random.uniform(-1, 1, 1500), random.normal(size=1500), np.arange(1500) % 10
    predictor = 1 + 2 * x**2 + 0.3 * z + (group - 4.5) / 10
    frame = pd.DataFrame({"x": x, "z": z, "g": group, "y": draw_response(family, predictor, random)})
    update = posterior("y ~ s(x, k=6) + z + (1 | g)", frame, family, particles=300)
    fit = smf.glm("y ~ C(g) + I(x**2) + z", frame, family=glm_family(family) if family == "poisson" else None).fit()
    parts = np.var([x**2, z], axis=1) * fit.params.to_numpy()[-2:] ** 2
    assert [shares(update)[term] for term in ("s(x, k=6)", "z")] == pytest.approx(parts / parts.sum(), abs=0.02)
    (effect,), slope = update.marginal_effects, update.coefficients[1].mean
    # Under a log link the effect is the slope times the mean count.
    assert effect.mean == pytest.approx(slope * (frame["y"].mean() if family == "poisson" else 1), rel=0.01)


def test_against_needs_a_sizeable_effect_to_be_ruled_out():
    random = np.random.default_rng(0)
    exposed, noise = random.binomial(1, 0.3, 5000), random.normal(size=5000)
    frame = pd.DataFrame({"exposed": exposed, "noise": noise, "year": 2000 + random.normal(size=5000)})
    said = []
    for _ in range(10):
        rare = frame.assign(y=random.binomial(1, expit(-4.7 + np.log(1.5) * exposed)))
        said.append(verdicts(posterior("y ~ exposed", rare, "binomial"))["exposed"])
    assert "too few rows to tell" in said and not [verdict for verdict in said if "against" in verdict]
    common = posterior("y ~ noise * year", frame.assign(y=random.binomial(1, 0.5, 5000)), "binomial")
    assert all(verdict.endswith("against") for verdict in verdicts(common).values())
