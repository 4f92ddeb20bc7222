"""Repeats, corrections and withdrawals, through both stages."""

import asyncio
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from streambma.kafka.checkpoints import Writer
from streambma.results import progress_of
from streambma.stream.stages.state import dump_section
from support.oracle import figures, simulate
from support.pipeline import SMALL, caveats
from support.revising import FORMS, dealt, errors, remeasured, revised, revised_crashes, wire
from support.stages import Stages
from support.wire import codec

LINEAR = {"formula": "y ~ x0 + x1 + g", "levels": {"g": ["a", "b", "c"]}}
LINE = {"formula": "y ~ x"}
CLOCK = {"time_column": "t", "time_unit": "s"}
BY_ID = {"records": {"id": "id"}}


def run(model, feed, form="plain", folder=None, partitions=2, fetch=97, **tables):
    kafka, messages = wire(feed, form, folder)
    stages, half = Stages(model, kafka, **BY_ID | tables), len(messages) // 2
    for part in slice(half), slice(half, None):
        for partition, own in enumerate(dealt(feed, messages, partitions, part)):
            stages.feed(own, partition, fetch)
        stages.restart().pause()
    return stages


def counts(update):
    return [update[name] for name in ("n", "rejected", "repeats", "corrections", "withdrawals")]


def record(number, y=None, **more):
    return str(number).encode(), {"id": number, "x": number % 7, "y": number % 5 if y is None else y} | more


@pytest.mark.parametrize("form", FORMS)
def test_nig_ends_at_the_posterior_of_the_final_records(form, tmp_path):
    feed = revised(simulate("gaussian", 3000), remeasured)
    update = run(LINEAR, feed, form, tmp_path, window={"rows": 200}).pause()
    assert feed.counts.items() <= update.items()
    assert (update["rejected"], update["caveats"]) == (0, [])
    assert errors(update, LINEAR, feed.final)[0] < 1e-8


def test_adaptive_follows_crash_victims_who_die_later():
    model, feed = revised_crashes()
    update = run(model, feed, partitions=1, fetch=5000, window={"rows": 2000}).pause()
    assert feed.counts.items() <= update.items()
    assert errors(update, model, feed.final)[1] < 0.25


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial", "gamma", "ordinal", "multinomial"])
@pytest.mark.parametrize(("keep_rows", "within"), [(10_000, 1e-3), (400, 0.25)])
def test_every_family_withdraws_rows_that_are_kept_or_folded(family, keep_rows, within):
    frame = simulate(family, 1500)
    model = LINEAR | {"family": family, "keep_rows": keep_rows, "forced": ["x0", "x1", "g"]}
    feed = revised(frame, lambda row, random: {"y": random.choice(frame["y"].tolist()).item(), "x1": random.normal()})
    update = run(model, feed, partitions=1, fetch=1000).pause()
    assert errors(update, model, feed.final)[1] < within


def test_survival_times_and_gaps_can_be_corrected():
    random, frame = np.random.default_rng(0), simulate("gaussian", 1200)[["x0", "x1"]]
    frame = frame.assign(t=random.exponential(np.exp(-0.5 * frame["x0"])), dead=random.integers(2, size=1200))
    model = {"formula": "Surv(t, dead) ~ x0 + x1", "family": "survival", "cut_points": [0.5], "keep_rows": 400}
    model |= {"missing": "indicator", "forced": ["x0", "x1"]}
    feed = revised(frame, lambda row, _: {"t": 1.5 * row["t"], "dead": 1, "x1": None})
    assert errors(run(model, feed, partitions=1).pause(), model, feed.final)[1] < 0.25


def test_the_windows_do_not_depend_on_the_fetches():
    feed = revised(simulate("gaussian", 300), remeasured, shares=(0.3, 0.3, 0.1))
    tables = {"window": {"rows": 20}, "records": {"id": "id", "remember": 150}}
    one, all_ = (run(LINEAR, feed, partitions=1, fetch=fetch, **tables) for fetch in (1, 1000))
    assert [(u["id"], counts(u), caveats(u)) for u in one.closed] == [
        (u["id"], counts(u), caveats(u)) for u in all_.closed
    ]
    assert np.all(np.diff([progress_of(update) for update in one.outputs["posteriors"]]) > 0)
    assert "records_forgotten" not in caveats(one.closed[0])
    assert "raise records.remember" in caveats(one.closed[-1])["records_forgotten"]


@pytest.mark.parametrize("window", [{}, {"seconds": 30, "allowed_lateness": 40}])
def test_a_correction_may_move_a_record_to_another_key_and_time_under_a_half_life(window):
    frame = simulate("gaussian", 600).assign(t=np.arange(600.0), k=["n", "s"] * 300)
    feed = revised(
        frame, lambda row, random: {"k": "n" if row["k"] == "s" else "s", "t": row["t"] * random.random() // 1}
    )
    window |= {"rows": 50, "group_by": "k", "time_column": "t", "time_unit": "s"}
    latest = run(LINEAR | {"half_life": 200}, feed, window=window).latest
    for key, own in feed.final.groupby("k"):
        weights = 0.5 ** (-own["t"] / 200)
        own = own.assign(w=weights * latest[key]["effective_n"] / weights.sum())
        assert (latest[key]["n"], latest[key]["late"]) == (len(own), 0)
        assert_allclose(
            figures(latest[key]), figures(OnlineBMA(**LINEAR, weights="w").update(own).posterior()), atol=1e-8
        )


def test_what_each_odd_message_does():
    stages = Stages(LINE, **BY_ID).feed(map(record, range(10)))
    steps = [
        (record(1, "1.0", unused="new"), [10, 0, 1, 0, 0]),
        (record(2, "?"), [9, 1, 1, 0, 1]),
        (record(2), [10, 1, 1, 0, 1]),
        ((b"3", None), [9, 1, 1, 0, 2]),
        ((b'"3"', None), [9, 1, 2, 0, 2]),
        (record(3, 4.5), [10, 1, 2, 0, 2]),
        ((b"99", None), [10, 2, 2, 0, 2]),
        ((None, None), [10, 3, 2, 0, 2]),
        ((b"\x00\x00\x00\x04", None), [10, 4, 2, 0, 2]),
        ((b"4", b"{"), [10, 5, 2, 0, 2]),
        ((b"4", {"x": 1, "y": 1}), [10, 6, 2, 0, 2]),
    ]
    for message, expected in steps:
        assert counts(stages.feed([message]).pause()) == expected
    words = [
        "y is missing",
        "'99', which has not been seen",
        "no key",
        "holds no id",
        "not valid JSON",
        "id is missing",
    ]
    assert all(part in reason for part, reason in zip(words, stages.reasons.values(), strict=True))


@pytest.mark.parametrize("kind", ["avro", "arrow"])
def test_other_formats_carry_records_too(kind):
    encode = codec(format=kind).encode
    messages = [(key, encode([row])) for key, row in [*map(record, range(9)), record(1), record(2, 9)]]
    update = Stages(LINE, {"format": kind}, **BY_ID).feed([*messages[:5], (b"3", None), *messages[5:]]).pause()
    assert counts(update) == [8, 0, 1, 1, 1]


def test_an_id_may_be_spelled_as_a_float_but_not_rounded():
    ids = [7, "7", " 7.0", 7.0, "007", "7.10", "7.1", "1.23457E+11", 1e16, 2.0**53, "NA"]
    stages = Stages(LINE, **BY_ID).feed({"id": name, "x": 1, "y": 1} for name in ids)
    assert counts(stages.pause()) == [4, 4, 3, 0, 0]


def test_a_late_record_is_not_remembered_as_counted():
    rows = [record(1, t=100), record(2, t=5), (b"2", None), record(2, t=101)]
    update = Stages(LINE, window={"seconds": 10, "time_column": "t", "time_unit": "s"}, **BY_ID).feed(rows).pause()
    assert (counts(update), update["late"]) == ([2, 1, 1, 0, 0], 1)


@pytest.mark.parametrize("model", [LINEAR, LINEAR | {"family": "binomial", "keep_rows": 200}])
def test_a_level_and_then_every_record_can_be_withdrawn(model):
    frame = simulate(model.get("family", "gaussian"), 400).assign(id=range(400))
    rows = [(str(row["id"]).encode(), row) for row in frame.to_dict("records")]
    stages = Stages(model, window={"rows": 30}, **BY_ID).feed(rows)
    update = stages.feed([(key, None) for key, row in rows if row["g"] == "c"]).pause()
    assert [c["status"] for c in update["coefficients"] if c["name"] == "g[c]"] == ["constant"]
    update = stages.feed([(key, None) for key, row in rows if row["g"] != "c"]).pause()
    assert (counts(update), update["coefficients"]) == ([0, 0, 0, 0, 400], [])
    assert all(np.isfinite(figures(each)).all() for each in stages.outputs["posteriors"] if each["n"])
    assert stages.feed(rows[:90]).pause()["n"] == 90


@pytest.mark.parametrize("window", [{"rows": 50}, {"rows": 1}, {"seconds": 9, "allowed_lateness": 20} | CLOCK])
def test_a_corrected_slip_leaves_no_trace(window):
    rows = [record(number, t=number) for number in range(120)]
    stages = Stages(LINE, window=window, **BY_ID).feed([record(0, 1e12, t=0), *rows[1:70], rows[0]])
    for count in 70, 120:
        update = stages.feed(rows[70:count]).pause()
        exact = OnlineBMA(**LINE).update([row for _, row in rows[:count]]).posterior()
        assert_allclose(figures(update), figures(exact), atol=1e-8)


def test_a_slip_that_the_memory_cannot_mend_gives_a_caveat():
    stages = Stages(LINE, records={"id": "id", "remember": 10}).feed(map(record, range(1100)))
    assert "the response" in caveats(stages.feed([record(1100, 1e12), record(1100)]).pause())["imprecise"]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_adaptive_stays_accurate_when_most_records_go_by_their_outcome(family):
    model = LINEAR | {"family": family, "keep_rows": 400, "forced": ["x0", "x1", "g"]}
    frame = simulate(family, 3000).assign(id=range(3000))
    stages = Stages(model, window={"rows": 400}, **BY_ID).feed(frame.to_dict("records"))
    order = frame.iloc[np.argsort(frame["y"] + np.random.default_rng(0).normal(size=3000))]
    for start, end in (0, 1500), (1500, 2500):
        update = stages.feed([(str(number).encode(), None) for number in order["id"][start:end]]).pause()
        assert errors(update, model, order[end:])[1] < 0.25


def test_the_memory_is_bounded_and_a_checkpoint_writes_only_its_end():
    stages, written = Stages(LINE, records={"id": "id", "remember": 10_000}, window={"rows": 5000}), []

    async def write(records):
        written[-1] += sum(map(len, filter(None, records.values())))

    writer = Writer({}, 0, write, partial(dump_section, stages.windows.setup))
    for numbers in range(20_000), range(20_000, 20_100):
        written.append(0)
        asyncio.run(writer.save(numbers.stop, stages.feed(map(record, numbers)).states[0].sections(), confirmed=True))
    assert 10_000 <= sum(len(page.ids) for page in stages.states[0].partition.memory.pages) < 11_024
    assert written[1] < written[0] / 10
    assert counts(stages.restart().feed([record(10_100), record(10_099)]).pause())[:3] == [20_101, 0, 1]


def test_messages_without_keys_on_several_partitions_give_a_caveat():
    stages = Stages(LINE, **BY_ID).feed([record(1)[1]])
    assert "unkeyed_records" not in caveats(stages.pause())
    assert "key the messages by id" in caveats(stages.feed([record(2)[1]], partition=1).pause())["unkeyed_records"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        *(({"method": method}, "cannot withdraw a row") for method in ("online1", "changing", "smc")),
        ({"keep_rows": 0}, "keep_rows of at least 200"),
    ],
)
def test_a_model_that_cannot_withdraw_refuses_records(settings, words):
    with pytest.raises(InputError, match=f"records.id .*{words}"):
        Stages(SMALL | settings, **BY_ID)


def test_a_state_without_ids_cannot_go_on_with_them():
    with pytest.raises(InputError, match=r"its records\.id is unset"):
        Stages(LINE, **BY_ID).restart(Stages(LINE).feed([record(1)]))
