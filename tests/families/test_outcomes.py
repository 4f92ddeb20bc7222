"""The ordinal and multinomial families against R's polr and multinom (tests/reference/analysts.R), and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from support.data import dataset, reference
from support.oracle import as_r_lists, figures, kinds, simulate
from support.stages import Stages

FAMILIES, FORMULA = ("ordinal", "multinomial"), "y ~ x0 + x1 + x2 + g"
CASES = {
    "ordinal_logit": {"family": "ordinal"},
    "ordinal_probit": {"family": "ordinal", "link": "probit"},
    "multinomial": {"family": "multinomial"},
}


def assert_same(posterior, exact, sds):
    assert [row.name for row in posterior.coefficients] == [row.name for row in exact.coefficients]
    (mean, _), (wanted, sd) = as_r_lists(posterior), as_r_lists(exact)
    assert np.max(np.abs(mean - wanted) / sd) < sds


@pytest.mark.parametrize("order", [None, "ageOFocc"])
@pytest.mark.parametrize("case", CASES)
def test_a_stream_of_crashes_matches_r(case, order):
    answer, crashes = reference("analysts")[case], dataset("severity")
    frame = crashes.sort_values(order, kind="stable") if order else crashes
    model = OnlineBMA("injSeverity ~ " + " + ".join(answer["terms"]), **CASES[case]).update(frame, batch_size=500)
    expected = dict.fromkeys(answer["held"], 1) | answer["pip"]
    assert model.posterior().inclusion_probabilities == pytest.approx(expected, abs=0.05)
    flat = model.with_settings(prior="flat")
    mean, sd = as_r_lists(flat.posterior())
    assert np.max(np.abs(mean - answer["estimate"]) / answer["se"]) < 0.2
    assert_allclose(sd, answer["se"], rtol=0.05)
    assert_allclose(flat.predict(crashes[:3]), answer["first_rows"], atol=0.002)
    # The real rows are alike in their order, and have interactions and unequal splits that this model lacks.
    assert set(kinds(flat.posterior())) <= {"serial_dependence", "non_proportional", "interaction"}


def test_names():
    frame = simulate("multinomial", 600).replace({"y": {0: "slight", 1: "serious", 2: "fatal"}})
    levels = {"y": ["slight", "serious", "fatal"]}
    posterior = OnlineBMA("y ~ x0", "multinomial", levels=levels).update(frame).posterior()
    names = [row.name for row in posterior.coefficients]
    assert names == ["Intercept (serious)", "Intercept (fatal)", "x0 (serious)", "x0 (fatal)"]
    assert list(posterior.inclusion_probabilities) == ["x0"]
    ordered = OnlineBMA("y ~ x0", "ordinal").update(frame.assign(y=pd.Categorical(frame["y"], levels["y"])))
    assert [row.name for row in ordered.posterior().parameters] == ["slight|serious", "serious|fatal"]
    assert ordered.posterior().outcomes == posterior.outcomes == levels["y"]
    assert list(ordered.predict_intervals(frame[:1]))[2:4] == ["probability[fatal]", "lower[slight]"]


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("late", [0, 1, 2])
@pytest.mark.parametrize("family", FAMILIES)
def test_an_outcome_may_first_come_after_rows_were_folded(family, late, declared):
    frame = simulate(family, 9000)
    frame = frame[(frame["y"] != late) | ((frame.index > 6000) & (frame.index % 5 == 0))]
    settings = {"prior": "flat", "levels": {"y": sorted({*frame["y"]})} if declared else {}}
    streamed = OnlineBMA(FORMULA, family, keep_rows=2000, **settings)
    for start in range(0, len(frame), 500):
        streamed.update(frame[start : start + 500])
    exact = OnlineBMA(FORMULA, family, method="offline", **settings).update(frame).posterior()
    assert_same(streamed.posterior(), exact, 0.25)
    assert streamed.posterior().running_scores["log_score"] > -1.5


@pytest.mark.parametrize("keep_rows", [0, 600])
@pytest.mark.parametrize("family", FAMILIES)
def test_rows_sorted_by_outcome_are_right_or_say_that_they_are_not(family, keep_rows):
    frame = simulate(family, 6000).sort_values("y", ascending=False, kind="stable")
    streamed = OnlineBMA(FORMULA, family, prior="flat", keep_rows=keep_rows).update(frame, batch_size=500).posterior()
    if "approximate" not in kinds(streamed):
        assert_same(streamed, OnlineBMA(FORMULA, family, prior="flat").update(frame).posterior(), 0.5)


@pytest.mark.parametrize("family", FAMILIES)
def test_partitions_that_met_the_outcomes_in_different_orders_agree_through_a_restart(family):
    frame = simulate(family, 4000)
    stages = Stages({"formula": FORMULA, "family": family, "open_factors": ["g"], "prior": "flat", "keep_rows": 600})
    for partition, ascending in enumerate([True, False]):
        own = frame[partition::2]
        own = pd.concat([own[:40].sort_values("y", ascending=ascending), own[40:]]).to_dict("records")
        stages.feed(own[:1200], partition).restart().feed(own[1200:], partition)
    exact = figures(OnlineBMA(FORMULA, family, prior="flat").update(frame).posterior())
    assert np.max(np.abs(figures(stages.pause())[:, 1] - exact[:, 1]) / exact[:, 2]) < 0.1


@pytest.mark.parametrize("memory", [{"rolling_windows": 4}, {"forgetting": 0.2}])
@pytest.mark.parametrize("family", FAMILIES)
def test_an_outcome_that_stops_is_forgotten(family, memory):
    frame = simulate(family, 18_000)
    frame = frame[(frame["y"] != 1) | (frame.index < 1000)][:8000]
    posterior = OnlineBMA(FORMULA, family, prior="flat", **memory).update(frame, batch_size=500).posterior()
    weight = memory.get("forgetting", 1) ** np.repeat([3.0, 2, 1, 0], 500)
    exact = OnlineBMA(FORMULA, family, prior="flat", weights="w").update(frame[-2000:].assign(w=weight)).posterior()
    assert_same(posterior, exact, 0.05)


def test_the_intervals_of_probabilities_are_the_delta_methods():
    frame = simulate("multinomial", 2000)
    design = sm.add_constant(frame[["x0"]])
    fit, row = sm.MNLogit(frame["y"], design).fit(disp=0), design[:1].to_numpy()
    points = np.random.default_rng(0).multivariate_normal(fit.params.T.values.ravel(), fit.cov_params(), 20_000)
    bounds = np.quantile([fit.model.predict(point.reshape(2, 2).T, row)[0] for point in points], [0.025, 0.975], axis=0)
    ours = OnlineBMA("y ~ x0", "multinomial", prior="flat").update(frame).predict_intervals(frame[:1])
    assert_allclose(np.reshape(list(ours.values()), (3, 3))[1:], bounds, atol=0.002)


@pytest.mark.parametrize(("family", "names"), [("ordinal", ["g[c]"]), ("multinomial", ["g[c] (2)"])])
def test_a_level_that_lacks_an_outcome_is_separated(family, names):
    frame = simulate(family, 3000)
    frame = frame[(frame["g"] != "c") | (frame["y"] == 3 if family == "ordinal" else frame["y"] != 2)]
    posterior = OnlineBMA(FORMULA, family, prior="flat", keep_rows=400).update(frame, batch_size=500).posterior()
    assert [row.name for row in posterior.coefficients if row.status == "separated"] == names
    assert np.abs(figures(posterior)[:, 1]).max() < 10


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        (
            "g ~ x0",
            {"family": "ordinal"},
            r'list them from the lowest up in levels.g = \["lowest", \.\.\., "highest"\]',
        ),
        ("x1 ~ x0", {"family": "ordinal"}, "more than 30 outcomes"),
        ("y ~ x0", {"family": "ordinal", "method": "online2"}, "needs method adaptive or offline, not online2"),
        ("y ~ s(x0)", {"family": "multinomial"}, "needs method adaptive or offline"),
        ("y ~ x0 + offset(x1)", {"family": "multinomial"}, "takes no offset"),
        ("y ~ x0", {"family": "ordinal", "levels": {"y": [0, 1, 2]}}, "List all its levels"),
    ],
)
def test_refusals(formula, settings, message):
    with pytest.raises(InputError, match=message):
        OnlineBMA(formula, **settings).update(simulate("ordinal", 300))
