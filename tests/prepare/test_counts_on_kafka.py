"""Counts on four partitions, through kills and rebalances."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma.config.pipeline import load_config
from streambma.kafka.admin.ranking import live_counts
from streambma.stream.count.units import Units
from support.commands import streambma
from support.events import FORMULA, counted, draw_events, poisson_slopes, tables, write_units
from support.pipeline import JSON

pytestmark = pytest.mark.kafka


def stored_cells(config):
    units = Units(config)
    counts = live_counts(config, units)
    return {
        (units.calendar.start(period), units.names[units.places[unit]]): events
        for period, cells in counts.cells.items()
        for unit, events in cells.as_dict().items()
        if events
    }


def test_counts_are_exact_through_kills_with_late_events_an_idle_partition_and_summer_time(pipeline, tmp_path):
    units, rng = write_units(tmp_path), np.random.default_rng(0)
    kafka = JSON | {"partitions": 4, "checkpoint_interval": 2}
    model = {"formula": FORMULA, "family": "poisson", "prior": "flat"}
    pipeline.configure(model, kafka, **tables(tmp_path, close_after=1))
    events, changed = (
        draw_events(rng, units, 3000),
        draw_events(rng, units, 200).assign(id=rng.integers(3100, size=200)),
    )
    gone = range(0, 300, 7)

    def send(part):
        """The last partition gets nothing."""
        for partition, own in part.groupby(part.id % 3):
            pipeline.produce([(str(row["id"]), row) for row in own.to_dict("records")], int(partition))

    def read_up_to(messages):
        def done():
            updates = pipeline.read("posteriors")
            return updates and sum(own["offset"] for own in updates[-1]["positions"]) == messages and updates[-1]

        return pipeline.wait_until(done)

    send(events[:1000])
    first = pipeline.start_worker()
    read_up_to(1000)
    second = pipeline.start_worker()
    send(events[1000:2000])
    read_up_to(2000)
    send(pd.concat([events[2000:2500], changed[:100]]))
    first.kill()
    read_up_to(2600)
    pipeline.start_worker()
    second.kill()
    send(pd.concat([events[2500:], changed[100:]]))
    for number in gone:
        pipeline.produce([(str(number), None)], number % 3)
    feed = pd.concat([events[:2500], changed[:100], events[2500:], changed[100:]])
    table = counted(feed[~feed.id.isin(gone)], units)
    pipeline.wait_until(lambda: read_up_to(len(feed) + len(gone))["n"] == len(table))
    cells = {(row.period.isoformat(), row.unit): row.events for row in table.itertuples() if row.events}
    ranking = [json.loads(line) for line in streambma("rank", pipeline.path, "--json").stdout.splitlines()]
    replayed = json.loads(streambma("replay", pipeline.path, "--as", f"{pipeline.name}-2", "--json").stdout)
    for update in read_up_to(len(feed) + len(gone)), replayed:
        assert (update["n"], update["rejected"], update["filtered"]) == (len(table), 0, (feed.kind == "test").sum())
        assert_allclose([own["mean"] for own in update["coefficients"]], poisson_slopes(table), atol=1e-6)
    assert stored_cells(pipeline.config) == cells
    assert stored_cells(load_config(pipeline.path).changed(name=f"{pipeline.name}-2")) == cells
    assert {own["site"]: own["observed"] for own in ranking} == table.groupby("unit").events.sum().to_dict()
