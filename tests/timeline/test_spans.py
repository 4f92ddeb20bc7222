"""The stored timeline: what its spans add up to, and how it is bounded, merged and revised."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from streambma import OnlineBMA, Pipeline
from streambma.state import format as state_format
from streambma.stream.session import Session
from streambma.stream.views import period_posterior
from support.data import ROOT
from support.oracle import response_of, simulate
from support.stages import Stages
from support.telemetry import LOGISTIC, WINDOW, dependent, logistic, milliseconds

TIMED = {"time_column": "at", "time_unit": "ms"}


def timeline_of(model):
    return model._session.analysis().summary.timeline


def fitted(frame, formula, family="gaussian", **settings):
    """A session in which each row has the time of its index."""
    spec = OnlineBMA(formula, family, **settings).update(frame)._session.engine.spec
    session = Session(spec)
    session.track(time_column="at", time_unit="ms")
    frame = frame.assign(at=milliseconds(frame.index))
    session.feed({name: frame[name].tolist() for name in session.columns}, WINDOW)
    return session


def rows_of(frame, period):
    times = milliseconds(frame.index)
    return frame[(times >= period.window_start) & (times < period.window_end)]


def figures(posterior):
    return np.array([(row.mean, row.sd) for row in posterior.coefficients if row.status == "estimated"]).T


@pytest.mark.parametrize("order", ["in order", "reversed", "shuffled"])
def test_a_gaussian_period_is_least_squares_on_its_rows(order):
    frame = dependent(0, 6000, 0.5).assign(x1=lambda own: 1.7e9 + 1e3 * own["x1"], y=lambda own: 1e6 + own["y"])
    frame["g"] = np.where(frame.index < 1500, "a", np.random.default_rng(0).choice(["b", "c"], len(frame)))
    arriving = {"in order": frame, "reversed": frame[::-1], "shuffled": frame.sample(frac=1, random_state=0)}[order]
    session = fitted(arriving, "y ~ x0 + x1 + g", prior="flat")
    period = period_posterior(session, "", milliseconds(2000), milliseconds(5000))
    assert abs(period.window_start - milliseconds(2000)) + abs(period.window_end - milliseconds(5000)) < 60_000 * 600
    rows = rows_of(frame, period)
    expected = smf.ols("y ~ x0 + I(x1 - 1.7e9) + g", rows).fit()
    assert (period.n, period.baselines) == (len(rows), {"g": "b"})
    assert_allclose(
        figures(period)[:, 1:], np.array([expected.params, expected.bse])[:, [2, 3, 1]], rtol=1e-6, atol=1e-8
    )


@pytest.mark.parametrize(
    "family", ["binomial", "poisson", "gamma", "negative-binomial", "ordinal", "multinomial", "survival"]
)
def test_any_familys_period_is_near_a_fit_to_its_rows(family):
    frame = pd.concat([simulate(family, 4000, 0, (0.6, 0, -0.3)), simulate(family, 4000, 1, (0.6, 0.5, -0.3))])
    frame, formula = frame.reset_index(drop=True), f"{response_of(family)} ~ x0 + x1 + x2 + g"
    settings = {"prior": "flat"} | ({"cut_points": [0.4, 0.9]} if family == "survival" else {})
    period = period_posterior(fitted(frame, formula, family, **settings), "", milliseconds(4200), None)
    mean, sd = figures(OnlineBMA(formula, family, **settings).update(rows_of(frame, period)).posterior())
    assert_allclose((figures(period)[0] - mean) / sd, 0, atol=0.5)
    assert_allclose(figures(period)[1], sd, rtol=0.1)


def test_its_size_is_bounded_for_long_feeds_few_rows_and_wide_models():
    random = np.random.default_rng(0)

    def size(rows, columns):
        frame = pd.DataFrame(random.normal(size=(rows, columns + 1))).add_prefix("x").rename(columns={"x0": "y"})
        model = OnlineBMA("y ~ .", prior="flat").update(frame, batch_size=WINDOW)
        return len(state_format.dump(timeline_of(model)))

    assert max(size(rows, 10) for rows in (5000, 50_000, 100_000)) < 50_000
    assert size(40, 10) < 3 * 40 * 11 * 8
    assert size(3000, 150) < 1_100_000


def test_a_backlog_on_four_partitions_dates_a_change_as_one_partition_does():
    at = 21_300
    rows = logistic(0, 80, step_at=at)[0].assign(at=lambda own: milliseconds(own.index)).to_dict("records")
    for count in (1, 4):
        model = {"formula": LOGISTIC, "family": "binomial", "keep_rows": 200, "prior": "flat"}
        stages = Stages(model, {"partitions": count}, window=TIMED)
        for partition in range(count):
            stages.feed(rows[partition::count], partition, sent_at=milliseconds(len(rows)))
        (change,) = stages.outputs["posteriors"][-1]["changes"]
        assert (change["name"], change["time"]) == ("x0", pytest.approx(milliseconds(at), abs=60_000 * 2 * WINDOW))
        assert change["rows"] == pytest.approx(at, abs=2 * WINDOW)
        assert [alert["terms"] for alert in stages.outputs["alerts"] if alert["kind"] == "drift"] == [["x0"]]


def test_a_partition_with_few_rows_does_not_blur_the_others_spans():
    rows = dependent(0, 10_000, 0.0).assign(at=lambda own: milliseconds(own.index)).to_dict("records")
    stages = Stages({"formula": "y ~ x0"}, {"partitions": 2}, window=TIMED)
    stages.feed(rows, 0, sent_at=milliseconds(len(rows))).feed(rows[::2000], 1, sent_at=milliseconds(len(rows))).pause()
    summary = stages.posteriors.stage.combiner("").analyse(stages.combined.models[""].parts).summary
    assert (summary.timeline.rows.sum(), len(summary.timeline) > 35) == (10_005, True)


@pytest.mark.parametrize("window", [{}, TIMED])
def test_corrections_that_were_picked_by_outcome_are_no_change(window):
    frame = dependent(0, 6000, 0.0).assign(id=range(6000), at=lambda own: milliseconds(own.index))
    model = {"formula": "y ~ x0 + x1", "prior": "flat"}
    pipeline = Pipeline({"model": model, "window": window, "records": {"id": "id"}})
    pipeline.update(frame.assign(y=frame["y"].mask(frame.index == 1234, 5000.0)))
    raised = frame[frame["y"] > 1.0].assign(y=lambda own: own["y"] + 1)
    pipeline.update(pd.concat([frame[1234:1235], raised]))
    pipeline.withdraw(frame[frame["y"] < -2.0])
    pipeline.close()
    posterior, history = pipeline.posterior(), pipeline.model()._session.analysis().over_time.search.history
    assert (posterior.changes, posterior.caveats) == ([], [])
    assert history.sums.rows.sum() == pytest.approx(posterior.n)
    assert_allclose(history.raw(history.estimate), figures(posterior)[0], atol=1e-8)


@pytest.mark.parametrize("name", ["v1/nig", "v2/adaptive", "v2/gamma-whole", "v2/multinomial", "v2/clustered"])
def test_an_old_states_rows_form_one_first_span(name):
    session = Session.load(ROOT / f"tests/fixtures/{name}.state")
    closed = session._scorings[""].closed
    assert closed.summary.timeline.rows.tolist() == [closed.summary.count]
    history, own = closed.over_time.search.history, closed.over_time._full[0]
    assert_allclose(
        (history.with_level(history.estimate) - own.mode) / np.sqrt(own.covariance.diagonal()), 0, atol=0.25
    )
