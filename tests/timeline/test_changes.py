"""Dated changes, the caveat `blended`, and estimates that follow."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from streambma import OnlineBMA, Pipeline
from support.oracle import kinds
from support.telemetry import LOGISTIC, WINDOW, dependent, logistic, milliseconds, seatbelts


def stepped(rows=8000, at=5000):
    frame = dependent(0, rows, 0.0, 0)
    return frame.assign(y=frame["y"] + 0.5 * frame["x0"] * (frame.index < at) + 0.3 * frame["x1"])


def slope(posterior):
    return posterior.coefficients[1]


def test_a_step_is_dated_and_sized_as_least_squares_has_it():
    frame = stepped()
    outputs = Pipeline({"model": {"formula": "y ~ x0 + x1"}, "window": {"time_column": "at"}}).update(frame)
    last, (alert,) = outputs.updates[-1], [alert for alert in outputs.alerts if alert.kind == "drift"]
    (change,) = last.changes
    assert (change.term, change.name, change.rows) == ("x0", "x0", pytest.approx(5000, abs=100))
    assert (change.time, last.time, alert.time) == tuple(map(milliseconds, (change.rows, 7999, alert.n - 1)))
    centred = frame.assign(x0=frame["x0"] - frame["x0"].mean())
    expected = smf.ols("y ~ x0 + x1 + x0:earlier", centred.assign(earlier=1 * (frame.index < change.rows))).fit().params
    assert (change.before, change.after) == pytest.approx((expected["x0"] + expected["x0:earlier"], expected["x0"]))
    assert change.probability > 0.99
    assert "the effect of x0 fell from 0.4" in alert.message or "the effect of x0 fell from 0.5" in alert.message
    assert " around 2024-01-04 " in alert.message
    assert [(caveat.kind, caveat.terms) for caveat in last.caveats] == [("blended", ["x0"])]


def test_following_the_advice_gives_the_present_effect_and_ends_the_caveat():
    model = OnlineBMA("y ~ x0 + x1", prior="flat").update(stepped(), batch_size=WINDOW)
    assert (model.posterior().time, model.posterior().changes[0].time) == (None, None)
    assert 'set forgetting = "auto"' in model.posterior().caveats[0].message
    now = model.with_settings(forgetting="auto").posterior()
    assert (now.caveats, len(now.changes)) == ([], 1)
    assert slope(now).lower < 0 < slope(now).upper
    # The changed slope rests on the 3,000 rows since, and the other on all 8,000.
    assert [row.sd for row in now.coefficients[1:]] == pytest.approx([3000**-0.5, 8000**-0.5], rel=0.25)


@pytest.mark.parametrize("settings", [{"forgetting": 0.5}, {"rolling_windows": 3}])
def test_blending_ends_once_the_earlier_rows_are_forgotten(settings):
    updates = Pipeline({"model": {"formula": "y ~ x0 + x1"} | settings}).update(stepped(10_000)).updates
    assert ["blended" in kinds(updates[at]) for at in (9, 11, -1)] == [False, True, False]
    assert len(updates[-1].changes) == 1


def test_a_steady_feed_gets_the_methods_own_posterior():
    model = OnlineBMA(LOGISTIC, "binomial", keep_rows=1000).update(logistic(0, 40)[0], batch_size=2000)
    assert model.with_settings(forgetting="auto").posterior().coefficients == model.posterior().coefficients


def test_a_ramp_is_followed():
    frame, truth = logistic(0, 80, ramp=True)
    posterior = OnlineBMA(LOGISTIC, "binomial", forgetting="auto", keep_rows=1000).update(frame).posterior()
    # Any average over past rows would lag behind the ramp.
    assert slope(posterior).mean == pytest.approx(truth[-1, 1], abs=0.08)
    assert slope(posterior).lower < truth[-1, 1] < slope(posterior).upper
    assert all(change.name == "x0" and change.after < change.before for change in posterior.changes)


def test_a_step_in_a_treatments_effect_is_no_step_in_the_intercept():
    frame = dependent(0, 8000, 0.0, 0).assign(treated=lambda own: 1 * (own["x0"] > 0))
    frame["y"] += frame["treated"] * (frame.index >= 4000)
    (change,) = OnlineBMA("y ~ treated + x1").update(frame, batch_size=WINDOW).posterior().changes
    assert (change.name, change.before, change.after) == (
        "treated",
        pytest.approx(0, abs=0.1),
        pytest.approx(1, abs=0.1),
    )


def test_a_change_that_is_undone_gives_two_alerts():
    frame = dependent(0, 12_000, 0.0, 0)
    frame["y"] += 0.5 * frame["x0"] * ((frame.index >= 4000) & (frame.index < 8000))
    outputs = Pipeline({"model": {"formula": "y ~ x0 + x1"}}).update(frame)
    assert [change.rows for change in outputs.updates[-1].changes] == pytest.approx([4000, 8000], abs=200)
    assert [alert.kind for alert in outputs.alerts if "drift" in alert.kind] == ["drift", "drift_cleared"] * 2


def test_one_outlier_among_windows_of_one_row_is_no_change():
    frame = dependent(0, 150, 0.0)
    frame.loc[140, "y"] = 30.0
    outputs = Pipeline({"model": {"formula": "y ~ x0"}, "window": {"rows": 1}}).update(frame)
    assert not any(update.changes for update in outputs.updates)


@pytest.mark.parametrize("family", ["gaussian", "negative-binomial"])
def test_the_seat_belt_law_is_found(family):
    model = {"formula": "front ~ season(month)", "family": family, "prior": "flat"}
    pipeline = Pipeline({"model": model, "window": {"rows": 1, "time_column": "month"}})
    change = pipeline.update(seatbelts()).updates[-1].changes[-1]
    assert (change.name, change.after < change.before) == ("Intercept", True)
    assert abs(pd.Timestamp(change.time, unit="ms") - pd.Timestamp("1983-02-01")) <= np.timedelta64(31, "D")


def test_a_large_step_in_a_rare_outcome_is_not_blown_up():
    """Spans that were all expanded near the old estimate would put it five to seven standard errors too high."""
    random, rows = np.random.default_rng(10), 36_000
    design, exposed, late = random.normal(size=(rows, 12)), 1.0 * (random.random(rows) < 0.6), np.arange(rows) >= 28_000
    events = random.binomial(1, expit(-3.6 + 0.8 * design[:, 0] + exposed * (np.log(5) * late - 0.2)))
    frame = pd.DataFrame(design).add_prefix("x").assign(exposed=exposed, y=events)
    exact = sm.Logit(events, np.column_stack([np.ones(rows), design, exposed * ~late, exposed * late])).fit(disp=0)
    (change,) = OnlineBMA("y ~ .", "binomial", keep_rows=500).update(frame, batch_size=500).posterior().changes
    assert change.name == "exposed"
    assert change.after == pytest.approx(exact.params[-1], abs=3 * exact.bse[-1])
