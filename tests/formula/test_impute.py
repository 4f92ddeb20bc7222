"""`missing = "impute"`, against frames that statsmodels has filled, and against R's mice (tests/reference/mice.R)."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA, Pipeline, RejectedRowsWarning
from support.confounded import FORMULA, MECHANISMS, patients
from support.data import dataset, reference
from support.oracle import figures, kinds, simulate
from support.stages import Stages


def imputing(formula=FORMULA, family="gaussian", **settings):
    return OnlineBMA(formula, family, missing="impute", **settings)


def records(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def drug(posterior):
    return next(effect for effect in posterior.unselected if effect.name == "drug")


def filled(frame):
    gap = frame["severity"].isna()
    guess = smf.ols("severity ~ drug + age", frame).fit().predict(frame)
    return frame.assign(severity=frame["severity"].fillna(guess), gap=1 * gap, own=gap * (guess - guess[gap].mean()))


@pytest.mark.parametrize(
    ("family", "rows", "more"), [("gaussian", 3000, ""), ("binomial", 3000, ""), ("binomial", 20_000, "own +")]
)
def test_a_gap_is_fitted_and_predicted_as_its_regression_and_in_many_rows_with_its_own_slope(family, rows, more):
    frame = patients(rows, 0, "drug", family)
    model = imputing(family=family, prior="flat").update(frame, batch_size=2000)
    regress = smf.ols if family == "gaussian" else smf.logit
    fit = regress(f"y ~ drug + severity + gap + {more} age", filled(frame)).fit(disp=0)
    assert ("missing(severity):severity" in [row.name for row in model.posterior().coefficients]) == bool(more)
    # The regression has a ridge worth one row in 2,000.
    assert np.abs((figures(model.posterior())[:, 1] - fit.params) / fit.bse).max() < 0.02
    assert_allclose(figures(model.posterior())[:, 2], fit.bse, rtol=0.002)
    assert_allclose(model.predict(frame[:50]), fit.predict(filled(frame)[:50]), atol=0.002)


def test_a_number_that_has_had_no_gap_is_imputed_in_a_prediction():
    frame = simulate("gaussian", 3000)
    model, fit = (
        imputing("y ~ x0 + x1 + x2 + g", prior="flat").update(frame),
        smf.ols("y ~ x0 + x1 + x2 + g", frame).fit(),
    )
    rows = frame[:4].assign(x0=[np.nan, np.nan, 1, 1], x2=[1, np.nan, np.nan, 1])
    # Averaging a linear model over some predictors gives the regression on the others.
    smaller = [smf.ols(f"y ~ x1 + g + {known}", frame).fit() for known in ("x2", "1", "x0")]
    wanted = [own.predict(rows[at : at + 1]).item() for at, own in enumerate([*smaller, fit])]
    assert_allclose(model.predict(rows), wanted, atol=0.002)


@pytest.mark.parametrize("depends_on", MECHANISMS)
def test_a_drug_of_no_effect_is_selected_under_indicator_only_and_the_caveat_says_so(depends_on):
    frame = patients(8000, 1, depends_on)
    flagged = OnlineBMA(FORMULA, "binomial", missing="indicator").update(frame).posterior()
    (caveat,) = (caveat for caveat in flagged.caveats if caveat.kind == "confounded_gaps")
    assert "drug" in flagged.median_model and {"severity", "drug"} <= set(caveat.terms)
    assert 'missing = "impute"' in caveat.message
    imputed = imputing(family="binomial").update(frame).posterior()
    assert (imputed.n, "drug" in imputed.median_model, "confounded_gaps" in kinds(imputed)) == (8000, False, False)


def test_gaps_in_a_column_that_goes_with_nothing_get_no_caveat():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(5000, 3)), columns=["a", "b", "y"]).assign(y=lambda own: own.sum(axis=1))
    frame["a"] = frame["a"].mask(random.random(5000) < 0.3)
    assert "confounded_gaps" not in kinds(OnlineBMA("y ~ a + b", missing="indicator").update(frame).posterior())


def awkward(case):
    random, frame = np.random.default_rng(2), patients(20_000, 2, family="gaussian")
    gap, other = frame["severity"].isna(), random.random(20_000) < 0.3
    if case == "factor":
        grade = np.digitize(frame["drug"] + random.normal(size=20_000), [0, 1])
        return frame.assign(y=grade + random.normal(size=20_000), severity=pd.Series(grade).map("g{}".format).mask(gap))
    lacking = {"together": gap, "partly together": np.where(random.random(20_000) < 0.5, gap, other), "apart": other}
    return frame.assign(age=frame["age"].mask(lacking[case])) if case in lacking else frame


@pytest.mark.parametrize(
    ("case", "formula"),
    [
        *((case, FORMULA) for case in ("factor", "together", "partly together", "apart")),
        ("plain", "y ~ drug + severity * age"),
        ("plain", "y ~ drug + curve(severity) + age"),
        ("plain", "y ~ drug + severity + I(severity^2) + missing(severity) + age"),
    ],
)
def test_the_confounding_goes_whatever_form_the_confounder_has(case, formula):
    frame = awkward(case)
    flagged = OnlineBMA(formula, missing="indicator").update(frame).posterior()
    imputed = drug(imputing(formula).update(frame).posterior())
    assert drug(flagged).lower > 0.1 and "confounded_gaps" in kinds(flagged)
    assert abs(imputed.mean) < 0.75 * (imputed.upper - imputed.lower)


def test_order_merges_partitions_and_restarts_change_nothing(tmp_path):
    frame = simulate("gaussian", 1500).assign(x2=lambda own: own["x2"] + 2000)
    for at, column in enumerate(["x0", "x2", "g"]):
        frame.loc[(frame.index % (4 + at) == 0) & (frame.index > 500 + 100 * at), column] = None
    model = {"formula": "y ~ x0 * x1 + x2 + g", "missing": "impute", "levels": {"g": ["a", "b", "c"]}}
    whole = OnlineBMA(**model).update(frame)
    OnlineBMA(**model).update(frame[:650]).save(tmp_path / "state")
    stages, rows = Stages(model), records(frame)
    others = [
        OnlineBMA(**model).update(frame.sort_values("x0"), batch_size=100).posterior(),
        OnlineBMA(**model).update(frame[:400]).merge(OnlineBMA(**model).update(frame[400:])).posterior(),
        OnlineBMA.load(tmp_path / "state").update(frame[650:]).posterior(),
        stages.feed(rows[:400]).feed(rows[400:900], 1).restart().feed(rows[900:], 1).pause(),
    ]
    for other in others:
        assert_allclose(figures(other), figures(whole.posterior()), rtol=1e-5, atol=1e-7)
    assert_allclose(
        OnlineBMA.load(tmp_path / "state").update(frame[650:]).predict(frame), whole.predict(frame), atol=1e-7
    )


@pytest.mark.parametrize(("family", "settings"), [("gaussian", {"cluster": "site"}), ("binomial", {})])
def test_records_that_are_corrected_or_withdrawn_leave_no_trace(family, settings):
    frame = patients(900, 3, family=family).assign(id=range(900), site=np.arange(900) % 60)
    model = {"formula": FORMULA, "family": family, "missing": "impute", **settings}
    pipeline = Pipeline({"model": model, "records": {"id": "id"}, "window": {"rows": 100}})
    pipeline.update(frame.assign(severity=frame["severity"].mask(frame["id"] < 200)))
    pipeline.update(frame[:200])
    pipeline.withdraw(frame.loc[800:, ["id"]])
    pipeline.close()
    final = OnlineBMA(**model).update(frame[:800]).posterior()
    assert_allclose(figures(pipeline.posterior()), figures(final), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("family", ["multinomial", "ordinal", "survival", "negative-binomial"])
def test_folding_rows_keeps_the_fit_of_every_family(family):
    frame = simulate(family, 2000).assign(x0=lambda own: own["x0"].mask((own.index % 4 == 0) & (own.index > 700)))
    formula = ("Surv(time, y)" if family == "survival" else "y") + " ~ x0 + x2 + g"
    settings = {"prior": "flat"} | ({"cut_points": [0.5, 1]} if family == "survival" else {})
    folded = figures(imputing(formula, family, keep_rows=800, **settings).update(frame, batch_size=500).posterior())
    exact = figures(imputing(formula, family, method="offline", **settings).update(frame).posterior())
    assert np.abs((folded[:, 1] - exact[:, 1]) / exact[:, 2]).max() < 0.1


def test_a_column_that_is_all_gaps_or_constant_gives_no_slope():
    frame = simulate("gaussian", 300).assign(x1=np.nan, x2=lambda own: (0 * own["x2"] + 36.6).mask(own.index < 90))
    model = imputing("y ~ x0 + x1 + x2", levels={}).update(frame.assign(x1=[1.0] + [np.nan] * 299))
    status = {row.name: row.status for row in model.posterior().coefficients}
    assert (status["x0"], status["x1"], status["x2"]) == ("estimated", "constant", "constant")


def test_what_cannot_be_imputed_is_refused_with_the_reason():
    with pytest.raises(InputError, match='missing = "impute" needs method adaptive or nig'):
        imputing(family="binomial", method="online2")
    frame = patients(200, 0, family="gaussian")
    with pytest.raises(InputError, match="list of imputed variables"):
        imputing().update(frame).merge(OnlineBMA(FORMULA, missing="indicator").update(frame))
    wide = pd.DataFrame(np.where(np.eye(40, 21, 1), np.nan, 1 + np.arange(840).reshape(40, 21) ** 2 % 97)).add_prefix(
        "x"
    )
    model = imputing("x0 ~ . - site", cluster="site")
    with pytest.warns(RejectedRowsWarning):
        model.update(wide.assign(site=range(40)))
    assert "imputing would take more than 250 columns" in next(iter(model.rejections.values()))


@pytest.mark.parametrize("name", ["flchain", "support2"])
def test_real_gaps_give_about_what_multiple_imputation_does(name):
    answer = reference("mice")[name]
    posterior = imputing(answer["formula"], "binomial").update(dataset(name)).posterior()
    ours = {effect.name: effect for effect in posterior.unselected}
    assert posterior.n == answer["rows"]
    # mice has no term for the gaps, which here go with the outcome. So each estimate need only lie in its interval.
    for slope, (estimate, error) in answer["slopes"].items():
        assert abs(ours[slope].mean - estimate) < 1.96 * error
