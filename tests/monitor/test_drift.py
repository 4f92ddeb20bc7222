import numpy as np
import pytest

from streambma.config.alerts import AlertSpec
from support.drifting import (
    FORMULA,
    SLOPES,
    STATIONARY,
    caught,
    drift_alerts,
    late_levels,
    logistic,
    predictors,
    shifted,
)
from support.oracle import response_of, simulate
from support.stages import Stages


def kinds(raised):
    return [(alert.kind, *alert.terms) for _, alert in raised]


def test_stationary_streams_raise_at_most_two_alerts_in_a_thousand_windows():
    raised, windows = {}, 125
    for name, (draw, settings) in STATIONARY.items():
        random = np.random.default_rng(0)
        alerts = drift_alerts((draw(random, window) for window in range(windows)), **settings)
        raised[name] = sum(alert.kind == "drift" for _, alert in alerts)
    assert sum(raised.values()) <= 0.002 * windows * len(STATIONARY), raised


def test_a_shift_of_one_half_is_named_within_three_windows():
    named, alone = np.mean([caught(seed) for seed in range(30)], axis=0)
    assert named >= 0.9
    assert alone >= 0.8


def test_one_lasting_shift_gives_one_alert_and_one_clearing_through_restarts():
    raised = drift_alerts(shifted(np.random.default_rng(0), 4, 0.8, 10, 40), family="binomial", stored=True)
    assert kinds(raised) == [("drift", "x4"), ("drift_cleared", "x4")]
    assert "the effect of x4 rose" in raised[0][1].message
    assert raised[0][1].evidence["p_value"] < 0.001


def test_a_fall_in_the_event_rate_names_the_intercept():
    random = np.random.default_rng(0)
    stream = (logistic(random, window, intercept=-0.5 - (window >= 10)) for window in range(12))
    ((_, alert),) = drift_alerts(stream, family="binomial")
    assert alert.terms == ["Intercept"]
    assert "the overall level fell" in alert.message


def test_a_late_level_that_changes_names_its_factor():
    random = np.random.default_rng(0)
    stream = [late_levels(random, window) for window in range(17)]
    for batch in stream[14:]:
        batch["y"] = np.where(batch["g"] == "p", random.binomial(1, 0.8, 500), batch["y"])
    _, settings = STATIONARY["late levels, constant columns"]
    assert drift_alerts(stream, **settings)[0][1].terms[0] == "g"


def test_a_huge_shift_far_from_the_origin_names_only_its_term():
    random, stream = np.random.default_rng(0), []
    for window in range(8):
        design, columns = predictors(random)
        response = design[:, 0] + 50 * (window >= 6) * design[:, 7] + random.normal(size=500)
        stream.append(columns | {"y": response, "x7": 1.7e9 + 1e4 * design[:, 7]})
    assert kinds(drift_alerts(stream)) == [("drift", "x7")]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_perfect_fit_or_a_constant_response_is_not_drift(family):
    random = np.random.default_rng(0)
    designs = [predictors(random) for _ in range(15)]
    assert drift_alerts((columns | {"y": np.full(500, 3)} for _, columns in designs), family=family) == []
    if family != "poisson":
        inverse_link = np.exp if family == "gamma" else np.positive
        exact = (columns | {"y": inverse_link(design[:, 0] / 3)} for design, columns in designs)
        assert drift_alerts(exact, family=family) == []


def test_windows_of_a_few_rows_give_one_alert_too():
    random = np.random.default_rng(0)
    stream = (logistic(random, window, intercept=3 * (window >= 200) - 1, rows=5) for window in range(250))
    raised = drift_alerts(stream, family="binomial")
    assert kinds(raised) == [("drift", "Intercept"), ("drift_cleared", "Intercept")]
    assert raised[0][0] >= 200


def test_a_large_window_is_counted_whole():
    random = np.random.default_rng(0)
    stream = (logistic(random, window, intercept=window // 3, rows=5000) for window in range(4))
    ((_, alert),) = drift_alerts(stream, family="binomial")
    assert alert.message.startswith("The last 5,000 rows no longer fit the 15,000 before them")


def test_a_model_too_wide_to_watch_says_so_once():
    random = np.random.default_rng(0)
    stream = [logistic(random, 0) | {name: random.integers(30, size=500) for name in "ab"} for _ in range(2)]
    raised = drift_alerts(stream, family="binomial", formula=FORMULA + " + factor(a):factor(b)")
    assert kinds(raised) == [("drift_unwatched",)]


def test_a_mixed_additive_model_whose_groups_arrive_one_after_another():
    random, stream = np.random.default_rng(0), []
    for window in range(24):
        design, columns = predictors(random, 200)
        effect = 3 * random.normal(size=2).repeat(100) + 2 * np.sin(2 * design[:, 0]) + (window >= 22) * design[:, 1]
        stream.append(columns | {"y": random.normal(effect), "g": np.repeat([2 * window, 2 * window + 1], 100)})
    ((window, alert),) = drift_alerts(stream, formula="y ~ s(x0) + x1 + (1 | g)")
    assert (window, alert.terms) == (22, ["x1"])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_one_absurd_row_neither_breaks_nor_blinds_the_test(family):
    random, stream = np.random.default_rng(0), []
    for window in range(16):
        batch = logistic(random, window, SLOPES + 2 * (window >= 14) * (np.arange(10) == 4))
        stream.append(batch | {"y": batch["y"] + 0.5 * (family == "gamma"), "x9": np.full(500, 0.1), "x8": batch["x7"]})
    stream[0]["x5"][0], stream[3]["x6"][0] = -1e30, 1e12
    assert (14, "drift", ["x4"]) in [(at, alert.kind, alert.terms) for at, alert in drift_alerts(stream, family=family)]


def test_it_can_be_turned_off():
    stream = shifted(np.random.default_rng(0), 4, 2, 5, 3)
    assert drift_alerts(stream, family="binomial", alerts=AlertSpec(drift_p_value=0)) == []


@pytest.mark.parametrize("family", ["ordinal", "multinomial", "survival"])
def test_the_joint_families_raise_an_alert_for_a_shift_and_for_nothing_else(family):
    model = {"formula": f"{response_of(family)} ~ x0 + x1 + x2 + g", "family": family, "open_factors": ["g"]}
    model |= {"cut_points": [0.3, 0.6, 0.9, 1.3]} if family == "survival" else {}
    windows = [simulate(family, 500, seed, (0.6, 0.6 * (seed >= 30), -0.3)) for seed in range(33)]
    stages = Stages(model).feed([row for window in windows for row in window.to_dict("records")])
    raised = [(alert["n"] > 15_000, alert["terms"]) for alert in stages.outputs["alerts"] if alert["kind"] == "drift"]
    assert raised == [(True, ["x1"])]
