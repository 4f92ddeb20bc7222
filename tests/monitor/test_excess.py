"""The excess alert, on real weekly counts and on streams without an outbreak."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from streambma.inference.excess import Expectation
from support.data import dataset
from support.oracle import simulate
from support.pipeline import SMALL
from support.stages import Stages
from support.surveillance import SEASONAL, seasonal, watched

FLAT = SEASONAL | {"formula": "cases ~ days(date)"}


@pytest.mark.parametrize(
    "known", [stats.nbinom(3, 0.2), stats.poisson(12), stats.binom(40, 0.3)], ids=lambda known: known.dist.name
)
def test_tails_and_thresholds_are_scipys(known):
    expectation, counts = Expectation(known.mean(), known.var()), np.arange(41.0)
    np.testing.assert_allclose(expectation.tail(counts), known.sf(counts - 1), rtol=1e-9, atol=1e-300)
    assert expectation.upper(0.002) == known.ppf(0.998)


def test_the_salmonella_outbreak_of_november_2011_is_flagged():
    weeks = watched(dataset("salmNewport")).set_index("date")
    assert list(weeks["alert"]["2011-11-07":"2011-11-28"]) == ["excess"] * 3 + ["excess_cleared"]
    assert list(weeks["observed"]["2011-11-07":"2011-11-14"]) == [41, 45]
    usual = weeks[:"2011-10-31"].dropna()
    assert (usual["alert"] == "excess").mean() <= 0.01


@pytest.mark.parametrize("family", ["negative-binomial", "poisson"])
def test_a_stationary_seasonal_stream_is_seldom_flagged(family):
    weeks = pd.concat(watched(seasonal(seed, 260), SEASONAL | {"family": family}) for seed in (10, 11)).dropna()
    assert len(weeks) > 400
    assert (weeks["alert"] == "excess").mean() <= 0.01


def test_an_excess_raises_no_later_threshold():
    calm = seasonal(0, 130, amplitude=0)
    outbreak = calm.assign(cases=calm["cases"] + 200 * calm.index.isin(range(80, 90)))
    with_it, without = watched(outbreak, FLAT), watched(calm.drop(range(80, 90)), FLAT)
    assert list(np.flatnonzero(with_it["alert"] == "excess")) == list(range(80, 90))
    np.testing.assert_allclose(with_it[["expected", "upper"]][90:], without[["expected", "upper"]][80:], rtol=1e-6)


def test_a_lasting_rise_is_taken_for_usual_in_the_end():
    frame = seasonal(0, 80, amplitude=0)
    frame.loc[70:, "cases"] += 200
    assert list(watched(frame, FLAT, excess_windows=4)["alert"][70:75]) == ["excess"] * 4 + ["excess_cleared"]


def test_events_among_many_rows_through_a_restart():
    frame = simulate("binomial", 4000)
    frame.loc[3000:3099, "y"] = 1
    stages = Stages(SMALL, window={"rows": 200}).feed(frame[:3200].to_dict("records")).restart()
    assert [(own.kind, own.severity) for own in stages.combined.open_alerts if own.kind == "excess"] == [
        ("excess", "warning")
    ]
    stages.feed(frame[3200:].to_dict("records"))
    alerts = [alert for alert in stages.outputs["alerts"] if alert["kind"].startswith("excess")]
    assert [(alert["kind"], alert["n"]) for alert in alerts] == [("excess", 3200), ("excess_cleared", 3400)]
    assert "excess" not in [own.kind for own in stages.combined.open_alerts]
    totals = frame["y"].groupby(frame.index // 200).sum()
    assert [update["observed"] for update in stages.closed] == [None, *totals[1:]]


def test_a_response_that_is_no_count_has_no_expected_events():
    update = (
        Stages({"formula": "y ~ x0"}, window={"rows": 50}).feed(simulate("gaussian", 100).to_dict("records")).pause()
    )
    assert (update["observed"], update["expected"]) == (None, None)
