"""The excess and deficit alerts, on real counts and on streams without an outbreak."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from streambma.inference.excess import RISES, Expectation, cusum
from support.data import dataset
from support.oracle import simulate
from support.pipeline import SMALL
from support.stages import Stages
from support.surveillance import (
    DAILY,
    OUTBREAKS,
    SEASONAL,
    branch,
    episodes,
    multiplied,
    of_events,
    puerto_rico,
    seasonal,
    watching,
)

FLAT = {"formula": "cases ~ 1", "family": "poisson"}
MAY_2017 = 854


def steady(days, seed=0, mean=80.0, sites=1):
    return seasonal(seed, days, mean, theta=1e6, amplitude=0, days=1, sites=sites)


def changed(frame, rows, factor):
    return frame.assign(cases=np.round(frame["cases"] * np.where(frame.index.isin(rows), factor, 1)).astype(int))


@pytest.mark.parametrize(
    ("usual", "doubled"),
    [
        (stats.nbinom(3, 3 / 15), stats.nbinom(3, 3 / 27)),
        (stats.poisson(12), stats.poisson(24)),
        (stats.binom(40, 0.25), stats.binom(40, 0.4)),
    ],
    ids=["negative binomial", "Poisson", "binomial odds"],
)
def test_log_likelihood_ratios_are_scipys(usual, doubled):
    counts = np.arange(41.0)
    expectation = Expectation(*np.outer([usual.mean(), usual.var(), 0], np.ones(41)))
    found = expectation.log_ratios(counts, np.array([2.0]), 5.0)[0]
    np.testing.assert_allclose(found, doubled.logpmf(counts) - usual.logpmf(counts), atol=1e-5)
    reaches = expectation.log_ratios(counts, RISES, 2.0).max(axis=0) >= 2
    assert expectation.upper(2.0)[0] == counts[~reaches].max()


def test_a_cumulative_sum_starts_again_at_zero():
    assert list(cusum(np.array([-1.0, 2, 1, -5, 3]))) == [0, 2, 3, 0, 3]


@cache
def until_may_2017():
    pipeline = watching()
    pipeline.update(puerto_rico()[:MAY_2017])
    return pipeline


@pytest.mark.parametrize(("outbreak", "days"), list(zip(OUTBREAKS, [14, 21, 35], strict=True)))
def test_an_outbreak_added_to_real_deaths_is_caught_and_stays_open(outbreak, days):
    deaths = multiplied(puerto_rico()[MAY_2017:], OUTBREAKS[outbreak])
    ((kind, n),) = episodes(branch(until_may_2017()).update(deaths).alerts)
    assert kind == "excess"
    assert n - MAY_2017 <= days


def test_a_week_of_lost_reports_does_not_hide_hurricane_maria():
    deaths = puerto_rico().query("date < '2017-10-01'").copy()
    deaths.loc[deaths["date"].between("2017-09-05", "2017-09-11"), "cases"] = 0
    found = episodes(branch(until_may_2017()).update(deaths[MAY_2017:]).alerts)
    assert [(kind, deaths["date"][n - 1]) for kind, n in found] == [
        ("deficit", "2017-09-05"),
        ("deficit_cleared", "2017-09-12"),
        ("excess", "2017-09-21"),
    ]


def test_the_salmonella_outbreak_is_caught_in_its_first_week():
    weeks = dataset("salmNewport").query("date < '2012'")
    found = episodes(watching().update(weeks).alerts)
    assert ("excess", "2011-11-07") in [(kind, weeks["date"][n - 1]) for kind, n in found]


def test_an_alert_gives_its_start_and_size_and_leaves_the_baseline_alone():
    calm = steady(150)
    outbreak = changed(calm, range(100, 120), 2)
    with_it, without = (watching(FLAT, DAILY).update(frame) for frame in (outbreak, calm.drop(range(100, 120))))
    begun, ended = of_events(with_it.alerts)
    assert (begun.n, begun.evidence["start_n"], ended.evidence["windows"]) == (101, 100, 20)
    assert begun.evidence["start_time"] == pd.Timestamp(calm["date"][100]).timestamp() * 1000
    assert f"since {calm['date'][100]}:" in begun.message
    assert ended.evidence["excess"] == pytest.approx(calm["cases"][100:120].sum(), rel=0.1)
    assert ended.n <= 124
    last, expected = with_it.updates[-1], without.updates[-1]
    assert (last.expected, last.expected_upper) == pytest.approx((expected.expected, expected.expected_upper), rel=0.02)


def test_a_lasting_rise_is_taken_for_usual_in_the_end():
    alerts = watching(FLAT, excess_windows=10).update(changed(steady(130), range(70, 130), 3)).alerts
    assert episodes(alerts) == [("excess", 71), ("excess_cleared", 81)]


def test_a_far_larger_jump_within_an_episode_is_raised_again():
    frame = changed(changed(steady(100), range(70, 100), 1.6), range(90, 100), 10)
    first, again = episodes(watching(FLAT).update(frame).alerts)
    assert (first[0], again) == ("excess", ("excess", 91))


@pytest.mark.parametrize("window", [{"rows": 1}, DAILY], ids=["by rows", "by time"])
def test_running_totals_alert_as_final_counts_do(window):
    final = changed(changed(steady(110), range(70, 73), 0), range(90, 110), 1.5)
    running = pd.concat(final.assign(cases=final["cases"] * part // 3) for part in (1, 3)).sort_index(kind="stable")
    theirs, ours = (of_events(watching(FLAT, window, {"id": "date"}).update(own).alerts) for own in (final, running))
    assert (
        [alert.kind for alert in ours] == [alert.kind for alert in theirs] == ["deficit", "deficit_cleared", "excess"]
    )
    # A day's total is known to be low only once the next day has begun.
    assert all(0 <= own.n - other.n <= 1 for own, other in zip(ours, theirs, strict=True))
    assert ours[-1].evidence["observed"] == theirs[-1].evidence["observed"]


def test_correcting_a_typing_error_ends_its_alert():
    frame, pipeline = steady(79), watching(FLAT, records={"id": "date"})
    assert episodes(pipeline.update(changed(frame, [78], 10)).alerts) == [("excess", 79)]
    assert episodes(pipeline.update(frame[78:79]).alerts) == [("excess_cleared", 79)]


def test_partitions_add_up_to_what_one_would_show():
    frame = changed(steady(50, mean=20, sites=3), range(105, 150), 1.4).assign(site=["a", "b", "c"] * 50)

    def first_alert(partitions):
        stages = Stages(FLAT | {"formula": "cases ~ site", "open_factors": ["site"]}, window=DAILY)
        for start in range(0, len(frame), 15):
            for number in range(partitions):
                stages.feed(frame[start : start + 15][number::partitions].to_dict("records"), number)
        (alert,) = [own for own in stages.outputs["alerts"] if own["kind"].startswith(("excess", "deficit"))]
        return alert

    one, three = first_alert(1), first_alert(3)
    assert abs(three["n"] - one["n"]) <= 15
    assert abs(three["evidence"]["start_time"] - one["evidence"]["start_time"]) <= 2 * 86_400_000


def test_a_steady_seasonal_stream_raises_at_most_one_alert_a_year():
    alerts = watching(SEASONAL | {"family": "poisson"}).update(seasonal(10, 420, days=1)).alerts
    assert sum(alert.severity == "warning" for alert in of_events(alerts)) <= 1


def test_events_among_many_rows_through_a_restart():
    frame = simulate("binomial", 4000)
    frame.loc[3000:3099, "y"] = 1
    stages = Stages(SMALL, window={"rows": 200}).feed(frame[:3200].to_dict("records")).restart()
    assert [(own.kind, own.severity) for own in stages.combined.open_alerts if own.kind == "excess"] == [
        ("excess", "warning")
    ]
    stages.feed(frame[3200:].to_dict("records"))
    alerts = [alert for alert in stages.outputs["alerts"] if alert["kind"].startswith("excess")]
    assert [alert["kind"] for alert in alerts] == ["excess", "excess_cleared"]
    assert "excess" not in [own.kind for own in stages.combined.open_alerts]
    totals = frame["y"].groupby(frame.index // 200).sum()
    assert [update["observed"] for update in stages.closed] == [None, *totals[1:]]


def test_a_response_that_is_no_count_has_no_expected_events():
    update = (
        Stages({"formula": "y ~ x0"}, window={"rows": 50}).feed(simulate("gaussian", 100).to_dict("records")).pause()
    )
    assert (update["observed"], update["expected"]) == (None, None)
