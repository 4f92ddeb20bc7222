"""`cluster` and `sampling_weights` against R's sandwich and survey (tests/reference/analysts.R), and brute force."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from support.clustered import SURVEY, VISITS, false_share, found_and_covered, panel
from support.data import dataset, reference
from support.drifting import drift_alerts
from support.oracle import figures, kinds, response_of, simulate
from support.stages import Stages

FORMULA = "y ~ between + within + noise"


def assert_as_r(posterior, answer):
    assert np.max(np.abs(figures(posterior)[:, 1] - answer["estimate"]) / answer["se"]) < 0.05
    assert_allclose(figures(posterior)[:, 2], answer["se"], rtol=0.15)


@pytest.mark.parametrize("order", [None, "age"])
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_panel_of_patients_matches_vcovcl(family, order):
    frame = dataset("rwm5yr").sort_values(order, kind="stable") if order else dataset("rwm5yr")
    model = OnlineBMA(VISITS, family, prior="flat", cluster="id")
    posterior = model.update(frame, batch_size=500).posterior()
    assert_as_r(posterior, reference("analysts")["rwm5yr"][family])
    # The file is in order of the patients' ids or their ages, along which the visits do change.
    assert set(kinds(posterior)) <= {"blended", "serial_dependence", "excess_zeros", "interaction"}


def test_a_survey_matches_svyglm_at_any_scale_of_its_weights():
    frame = dataset("surveyed")
    first, second = (
        OnlineBMA(SURVEY, "binomial", prior="flat", sampling_weights="weight").update(own, batch_size=500).posterior()
        for own in (frame, frame.assign(weight=frame["weight"] * 1e-5))
    )
    assert_as_r(first, reference("analysts")["weights"])
    assert_allclose(figures(second), figures(first), rtol=1e-6)
    assert second.effective_n == pytest.approx(len(frame))


def test_few_clusters_give_the_jackknifes_own_sds():
    frame = panel("gaussian", 12, 30, 0)
    posterior = OnlineBMA(FORMULA, prior="flat", cluster="id").update(frame, batch_size=50).posterior()
    moves = [
        smf.ols(FORMULA, frame[frame["id"] != id]).fit().params - smf.ols(FORMULA, frame).fit().params
        for id in range(12)
    ]
    assert_allclose(figures(posterior)[:, 2], np.sqrt(11 * np.mean(np.square(moves), axis=0)), rtol=1e-8)
    assert (kinds(posterior), posterior.diagnostics["clusters"]) == (["few_clusters"], 12)


@pytest.mark.parametrize("family", ["binomial", "gamma", "negative-binomial", "ordinal", "multinomial", "survival"])
def test_repeating_each_row_within_its_cluster_adds_no_certainty(family):
    frame, formula = simulate(family, 500).assign(id=range(500)), f"{response_of(family)} ~ x0 + x1"
    settings = {"prior": "flat"} | ({"cut_points": [0.4, 0.8]} if family == "survival" else {})
    once = figures(OnlineBMA(formula, family, **settings).update(frame).posterior())
    repeated = frame.loc[np.tile(frame.index, 6)]
    ours = figures(
        OnlineBMA(formula, family, cluster="id", keep_rows=800, **settings).update(repeated, batch_size=500).posterior()
    )
    assert np.max(np.abs(ours[:, 1] - once[:, 1]) / once[:, 2]) < 0.05
    assert_allclose(ours[:, 2], once[:, 2], rtol=0.2)


def test_noise_that_a_state_shares_is_left_out():
    assert false_share("states") <= 0.08


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_real_effects_are_found_and_covered(family):
    found, covered = found_and_covered(family, range(200))
    assert found > 0.95
    assert 0.92 <= covered <= 0.98


@pytest.mark.parametrize("clusters", [100, 900])
@pytest.mark.parametrize("memory", [{}, {"rolling_windows": 9}])
def test_a_clusters_rows_may_come_on_any_partition(clusters, memory):
    frame, stages = (
        panel("gaussian", clusters, 1800 // clusters, 0),
        Stages({"formula": FORMULA, "cluster": "id", **memory}),
    )
    for partition in range(4):
        own = frame[partition::4].astype({"id": str if partition else float}).to_dict("records")
        stages.feed(own[:200], partition).restart().feed(own[200:], partition)
    assert_allclose(
        figures(stages.pause()), figures(OnlineBMA(FORMULA, cluster="id").update(frame).posterior()), atol=1e-9
    )


def test_the_state_does_not_grow_with_the_clusters(tmp_path):
    sizes = []
    for clusters in (5000, 100_000):
        OnlineBMA(FORMULA, cluster="id").update(panel("gaussian", clusters, 1, 0), batch_size=5000).save(
            tmp_path / "state"
        )
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[1] < 1.01 * sizes[0]


def test_drift_allows_for_clusters_and_still_sees_a_change():
    def alerts(seed, change, **settings):
        windows = [
            panel("gaussian", 50, 40, 100 * seed + at).assign(id=lambda own, at=at: own["id"] + 50 * at)
            for at in range(8)
        ]
        windows[5:] = [own.assign(y=own["y"] + change * own["within"]) for own in windows[5:]]
        columns = [dict(own) for own in windows]
        return any(
            alert.kind == "drift" for _, alert in drift_alerts(columns, formula=FORMULA, family="gaussian", **settings)
        )

    assert sum(alerts(seed, 0) for seed in range(20)) > 3
    assert sum(alerts(seed, 0, cluster="id") for seed in range(20)) <= 1
    assert sum(alerts(seed, 0.5, cluster="id") for seed in range(20)) >= 18


def test_survey_weights_given_as_counts_are_pointed_out():
    model = OnlineBMA(SURVEY, "binomial", weights="weight").update(dataset("surveyed")[:3000])
    assert "sampling_weights" in {caveat.kind: caveat.message for caveat in model.posterior().caveats}["survey_weights"]


def test_a_clusters_own_level_is_pointed_out():
    model = OnlineBMA("y ~ within + I(id == 3)", cluster="id").update(panel("gaussian", 40, 10, 0))
    assert kinds(model.posterior()) == ["few_clusters"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "poisson", "method": "online2"}, "cluster needs method adaptive or nig or offline"),
        ({"prior": "lasso"}, "take prior bic or flat"),
        ({"weights": "w", "sampling_weights": "w"}, "not both"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        OnlineBMA(FORMULA, cluster="id", **settings)
