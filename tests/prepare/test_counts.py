"""Counts for each unit and period, against pandas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import Pipeline
from streambma.config.pipeline import Config, without_broker
from streambma.errors import InputError
from streambma.stream.batch import Batch
from streambma.stream.count import messages, stage
from streambma.stream.count.counter import Closed, Corrected
from streambma.stream.count.local import CountingPipeline
from streambma.stream.count.messages import IDLE, QUIET
from streambma.stream.stages.base import Source
from streambma.stream.stages.state import dump_section, load_sections
from support.events import FORMULA, ZONE, counted, draw_events, poisson_slopes, tables, write_units

pytestmark = pytest.mark.filterwarnings("ignore::streambma.errors.RejectedRowsWarning")
MODEL = {"formula": FORMULA, "family": "poisson", "prior": "flat"}


class Counting(CountingPipeline):
    """Keeps the latest count of each unit and period, and learns nothing."""

    def __init__(self, settings, partitions=1):
        self.table, self.corrections, self.refused, self.offsets = {}, 0, [], [0] * partitions
        super().__init__(Config.checked(without_broker(settings | {"model": MODEL})), {"rows": partitions}, print)
        self.counter = self.counts.counter(self.count_state.counts)

    def route(self, output):
        if hasattr(output, "reason"):
            self.refused.append(output.reason)
        units = self.counts.units
        for news in self.counter.read(output) if isinstance(output, messages.Events) else ():
            if isinstance(news, Closed | Corrected):
                start, self.corrections = (
                    units.calendar.start(news.period),
                    self.corrections + (type(news) is Corrected),
                )
                for place, count in zip(*map(np.atleast_1d, news[1:]), strict=True):
                    self.table[start, units.names[place]] = count
            elif getattr(news, "source", ""):
                self.refused.append(news.reason)

    def feed(self, events, partition=0):
        first, self.offsets[partition] = self.offsets[partition], self.offsets[partition] + len(events)
        columns = {name: list(events.get(name, [None] * len(events))) for name in self.config.columns}
        self.advance(Source("rows", partition), [Batch(columns, offset_of=lambda row: first + row)])

    def silent(self, kind=messages.ENDED, partitions=None):
        for number in partitions or range(len(self.offsets)):
            source = Source("rows", number)
            self.route(self.windows.silence(self.window_states[source], source, self.offsets[number], kind))
        return self.table

    @property
    def periods(self):
        return sorted({start[:10] for start, _ in self.table})


def as_dict(table):
    return {(row.period.isoformat(), row.unit): row.events for row in table.itertuples()}


def at(*times):
    return pd.DataFrame({"id": times, "unit": "u0", "at": times, "kind": "real"})


@pytest.mark.parametrize(
    ("every", "frequency", "start", "days"),
    [
        ("hour", "h", "2024-10-26", 3),
        ("day", "D", "2024-03-25", 12),
        ("week", "W-MON", "2024-02-20", 70),
        ("month", "MS", "2023-08-10", 400),
        ("year", "YS", "2015-08-10", 2000),
    ],
)
@pytest.mark.parametrize("order", ["sorted", "shuffled", "reversed"])
def test_counts_are_those_of_pandas_in_any_order(every, frequency, start, days, order, tmp_path):
    units, rng = write_units(tmp_path), np.random.default_rng(0)
    events, run = draw_events(rng, units, 500, start, days), Counting(tables(tmp_path, every))
    run.feed({"sorted": events, "shuffled": events.sample(frac=1, random_state=0), "reversed": events[::-1]}[order])
    assert run.silent() == as_dict(counted(events, units, frequency))
    assert run.refused == []
    assert order != "sorted" or run.corrections == 0


def test_a_time_without_an_offset_is_local(tmp_path):
    write_units(tmp_path, 1)
    run = Counting(tables(tmp_path))
    run.feed(at("2024-03-31 23:30", "2024-03-31T22:30:00Z", "2024-04-01", "2024-03-31"))
    assert run.silent() == {("2024-03-31T00:00:00+01:00", "u0"): 2, ("2024-04-01T00:00:00+02:00", "u0"): 2}


@pytest.mark.parametrize("wild", ["1970-01-01", "2019-04-01", "2025-04-01"])
@pytest.mark.parametrize("place", [0, 1, 60, 100])
def test_a_wild_date_adds_no_periods_and_closes_none(wild, place, tmp_path):
    units = write_units(tmp_path)
    events, run = draw_events(np.random.default_rng(1), units, 100), Counting(tables(tmp_path))
    run.feed(pd.concat([events[:place], at(wild, wild, wild).assign(id=list("abc")), events[place:]]))
    assert (run.silent(), run.corrections) == (as_dict(counted(events, units)), 0)
    assert ["far from" in reason for reason in run.refused] == [True] * 3


def test_a_few_events_from_a_reset_clock_are_strays_but_a_feed_may_resume_after_years(tmp_path):
    units, rng = write_units(tmp_path), np.random.default_rng(1)
    events, run = draw_events(rng, units, 300, days=90), Counting(tables(tmp_path, "month"))
    later = draw_events(rng, units, 200, "2026-01-01", 60).assign(id=range(300, 500))
    run.feed(pd.concat([events[:100], at(*(f"1970-01-01 00:0{minute}" for minute in range(9))), events[100:], later]))
    assert run.silent() == as_dict(counted(pd.concat([events, later]), units, "MS"))
    assert len(run.refused) == 9


def test_a_period_waits_for_every_partition_that_has_something_to_read(tmp_path):
    write_units(tmp_path)
    run = Counting(tables(tmp_path, allowed_lateness=3600), partitions=3)
    run.silent(QUIET)
    run.feed(at("2024-05-01 10:00", "2024-05-01 11:00", "2024-05-02 10:00", "2024-05-03 00:30"), 0)
    run.feed(at("2024-05-01 12:00", "2024-05-02 12:00", "2024-05-03 12:00"), 1)
    assert run.periods == []
    run.silent(IDLE, [2])
    assert run.periods == ["2024-05-01"]
    run.silent(QUIET)
    assert run.periods == ["2024-05-01", "2024-05-02", "2024-05-03"]


def test_the_clock_closes_the_empty_periods_of_a_live_feed_but_not_the_present_one(tmp_path):
    write_units(tmp_path)
    today, run = pd.Timestamp.now(ZONE).date(), Counting(tables(tmp_path))
    days = [str(today - pd.Timedelta(days=back)) for back in (4, 3, 2, 1, 0)]
    run.feed(at(days[0]))
    run.silent(QUIET)
    # Midnight may have passed meanwhile.
    assert run.periods == days[:4] or pd.Timestamp.now(ZONE).date() > today


def test_entries_that_are_sent_again_count_once_however_they_are_cut(tmp_path, monkeypatch):
    monkeypatch.setattr(messages, "ENTRIES_A_MESSAGE", 7)
    units = write_units(tmp_path)
    events, run = draw_events(np.random.default_rng(2), units, 200), Counting(tables(tmp_path))
    run.feed(events[:50])
    checkpoint = dict(run.window_states)
    run.feed(events[50:120])
    run.window_states, run.offsets = checkpoint, [50]
    run.feed(events[50:])
    assert run.silent() == as_dict(counted(events, units))


def revised_feed(rng, units):
    """Events, then new versions of some with another unit, time or kind, late ones, and one at no unit."""
    events = draw_events(rng, units, 400)
    changed = draw_events(rng, units, 60).assign(id=rng.integers(450, size=60))
    return pd.concat([events[:300], changed[:30], events[300:], changed[30:], events[:5], events[5:6].assign(unit="x")])


@pytest.mark.parametrize("seed", range(2))
def test_the_model_and_the_ranking_follow_corrections_whatever_the_fetches(seed, tmp_path):
    units, rng = write_units(tmp_path), np.random.default_rng(seed)
    feed, outputs = revised_feed(rng, units), []
    for cuts in [], np.unique(rng.integers(1, len(feed), 12)):
        pipeline = Pipeline(tables(tmp_path) | {"model": MODEL})
        steps = [pipeline.update(feed.iloc[own]) for own in np.split(np.arange(len(feed)), cuts)]
        steps += [pipeline.withdraw({"id": range(100, 120)}), pipeline.close()]
        outputs.append([[each for step in steps for each in step[part]] for part in range(3)])
    assert outputs[0] == outputs[1]
    table, update = counted(feed[~feed.id.between(100, 119)], units), pipeline.posterior()
    assert (update.n, update.filtered) == (len(table), (feed.kind == "test").sum())
    assert_allclose([own.mean for own in update.coefficients], poisson_slopes(table), atol=1e-6)
    assert {own["site"]: own["observed"] for own in pipeline.ranking()} == table.groupby("unit").events.sum().to_dict()
    assert [own.reason for own in outputs[0][2]] == ["unknown unit: the table units has no unit 'x'"]
    assert [(own.cause, own.rows) for own in update.rejections] == [("unknown_unit", 1)]


def test_an_event_too_late_to_correct_is_rejected_and_old_periods_still_rank(tmp_path, monkeypatch):
    monkeypatch.setattr(stage, "_ROWS_REMEMBERED", 1)
    units = write_units(tmp_path)
    events = draw_events(np.random.default_rng(3), units, 600, days=30)
    pipeline = Pipeline(tables(tmp_path) | {"model": MODEL, "records": {"remember": 1}})
    pipeline.update(events)
    (rejection,) = pipeline.update(at("2024-03-26", "2024-04-21")).rejected
    assert (rejection.offset, rejection.reason[:4]) == (600, "late")
    pipeline.close()
    table = counted(pd.concat([events, at("2024-04-21T00:00:00Z")]), units)
    assert_allclose([own.mean for own in pipeline.posterior().coefficients], poisson_slopes(table), atol=1e-6)
    assert {own["site"]: own["observed"] for own in pipeline.ranking()} == table.groupby("unit").events.sum().to_dict()
    assert "records_forgotten" not in [own.kind for own in pipeline.posterior().caveats]


def test_units_of_two_columns_with_a_model_for_each_region(tmp_path):
    units = write_units(tmp_path).merge(pd.DataFrame({"region": ["north", "south"]}), how="cross")
    units.to_csv(tmp_path / "units.csv", index=False)
    rng = np.random.default_rng(4)
    events = draw_events(rng, units, 600).assign(region=rng.choice(["north", "south"], 600))
    settings = tables(tmp_path, group_by="region")
    settings["count"]["by"] = ["unit", "region"]
    pipeline = Pipeline(settings | {"model": MODEL})
    pipeline.update(events)
    pipeline.close()
    for region, own in events.groupby("region"):
        expected = poisson_slopes(counted(own, units[units.region == region]))
        assert_allclose([own.mean for own in pipeline.posterior(region).coefficients], expected, atol=1e-6)
    assert sum(own["observed"] for own in pipeline.ranking()) == (events.kind == "real").sum()


@pytest.mark.parametrize(
    ("table", "change", "words"),
    [
        ("unit,x\na,1\na,2\n", {}, "2 rows with unit = 'a'"),
        ("unit,x\na,1\n,2\n", {}, "no usable unit in its row 2"),
        ("unit,z\na,1\n", {}, "no column 'x'"),
        ("unit,x\na,1\n", {"over": "roads"}, "name its file"),
        ("unit,x\na,1\n", {"into": "n"}, "count.into"),
        ("unit,x\na,1\n", {"time_zone": "Berlin"}, "no time zone"),
    ],
)
def test_settings_that_cannot_count_are_refused(table, change, words, tmp_path):
    (tmp_path / "units.csv").write_text(table)
    settings = tables(tmp_path)
    with pytest.raises(InputError, match=words):
        Pipeline(settings | {"model": MODEL, "count": settings["count"] | change})


def test_the_table_may_be_replaced_at_a_restart(tmp_path):
    """One unit goes and one comes. The rows of the closed periods stay as they were."""
    units, rng = write_units(tmp_path), np.random.default_rng(5)
    events = draw_events(rng, units, 600, "2024-04-01")
    early = events["at"] < "2024-04-06T22"
    config, updates = Config.checked(without_broker(tables(tmp_path) | {"model": MODEL})), []

    def started(table, part, earlier=None):
        table.to_csv(tmp_path / "units.csv", index=False)
        run, source = CountingPipeline(config, {"rows": 1}, updates.append), Source("rows", 0)
        if earlier:
            setup, sections = run.windows.setup, earlier.count_state.sections()
            stored = {name: b"".join(dump_section(setup, name, own)) for name, own in sections.items()}
            run.count_state = run.counts.restore(load_sections(setup, stored, "the state"))
            run.posterior_states = earlier.posterior_states
        columns = {name: list(part.get(name, [None] * len(part))) for name in config.columns}
        run.advance(source, [Batch(columns, offset_of=lambda row: int(part.index[row]))])
        run.close(source, int(part.index[-1]) + 1)
        return run

    last = started(units[1:], events[~early], started(units[:-1], events[early])).latest[""]
    table = pd.concat([counted(events[early], units[:-1]), counted(events[~early], units[1:])])
    assert last.n == len(table)
    assert_allclose([own.mean for own in last.coefficients], poisson_slopes(table), atol=1e-6)


def test_a_method_that_cannot_withdraw_rejects_late_events(tmp_path):
    units = write_units(tmp_path)
    events = draw_events(np.random.default_rng(6), units, 300)
    model = {"formula": FORMULA, "family": "poisson", "method": "online2"}
    pipeline = Pipeline(tables(tmp_path) | {"model": model, "records": {}})
    (rejection,) = pipeline.update(pd.concat([events, at("2024-03-26")])).rejected
    pipeline.close()
    assert (rejection.reason[:4], pipeline.posterior().n) == ("late", len(counted(events, units)))
    assert sum(own["observed"] for own in pipeline.ranking()) == (events.kind == "real").sum()
