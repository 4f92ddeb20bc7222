"""Messages captured from PostgreSQL 15, Kafka Connect 4.4 and Debezium 3.7, which are in the folder `debezium`.

A test sends copies of one with other values, and expects the fit of the table that results.
"""

import json
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import OnlineBMA
from streambma.kafka.scan import Stored
from streambma.stream import unchanged
from streambma.stream.stages.base import Source
from support.oracle import figures
from support.pipeline import caveats
from support.stages import Stages
from support.wire import codec, decode_row

FOLDER = Path(__file__).with_name("debezium")
DEBEZIUM = {"format": "json", "envelope": "debezium"}
PLACEHOLDER = "__debezium_unavailable_value"


def captured(name):
    """The key and the value. A part that has no file was null."""
    paths = FOLDER / f"{name}.key", FOLDER / f"{name}.value"
    return tuple(path.read_bytes() if path.exists() else None for path in paths)


def copy_of(name, **values):
    key, value = map(json.loads, captured(name))
    value["payload"]["after"] |= values
    key["payload"] = {column: value["payload"]["after"][column] for column in key["payload"]}
    return json.dumps(key).encode(), value


def without_schemas(message):
    key, value = message
    return json.dumps(json.loads(key)["payload"]).encode(), value["payload"]


def table(size, first=1):
    random = np.random.default_rng(size)
    frame = pd.DataFrame({"id": np.arange(first, first + size), "r": random.normal(size=size).round(2)})
    return frame.assign(y=frame["r"] + random.normal(size=size))


def events(name, frame):
    return [copy_of(name, **row) for row in frame.to_dict("records")]


def stages(formula, kafka=None, id="id", method="nig", remember=100_000, **window):
    records = {"id": id, "remember": remember}
    model = {"formula": formula, "method": method}
    return Stages(model, DEBEZIUM | (kafka or {}), records=records, window={"rows": 25} | window)


def assert_fits(update, formula, frame, method="nig"):
    assert update["n"] == len(frame)
    assert_allclose(figures(update), figures(OnlineBMA(formula, method=method).update(frame).posterior()), atol=1e-7)


@pytest.mark.parametrize("envelope", ["debezium", "connect", None])
def test_a_flattened_deletion_withdraws_its_record(envelope):
    frame, (key, deletion) = table(40), captured("ers-delete" if envelope else "ers-delete-schemaless")
    rows = frame.to_dict("records")
    messages = [json.loads(deletion) | {"payload": row} for row in rows] if envelope else rows
    update = stages("y ~ r", {"envelope": envelope}).feed([*messages, (key, deletion)]).pause()
    assert_fits(update, "y ~ r", frame[frame["id"] != (13 if envelope else 1)])
    assert (update["rejected"], update["withdrawals"]) == (0, 1)


def test_a_default_that_may_stand_for_a_null_gives_a_caveat_until_a_null_gets_through():
    def caveat(formula, *names, **kafka):
        messages = [copy_of(name, id=number) for number, name in enumerate(names)]
        return caveats(stages(formula, kafka).feed(messages).restart().pause()).get("nulls_as_defaults", "")

    assert "region" in (message := caveat("y ~ speed + factor(region)", "null-as-default"))
    assert "replace.null.with.default=false" in message and "speed" not in message
    assert caveat("y ~ speed", "null-as-default") == ""
    assert caveat("y ~ factor(region)", "null-as-default", "null-kept") == ""
    assert caveat("y ~ factor(region)", "null-as-default", replace_null_with_default=False) == ""


def test_an_id_that_is_part_of_the_primary_key_is_refused_with_the_whole_key():
    frame = table(60).rename(columns={"r": "x"}).drop(columns="id").assign(patient=np.arange(60) // 3)
    messages = events("composite", frame.assign(visit=np.arange(60) % 3))
    refused = stages("y ~ x", id="patient").feed(messages)
    assert (refused.pause()["n"], "wrong_id" in caveats(refused.pause())) == (0, True)
    advised = json.loads(refused.reasons[59].partition("records.id = ")[2])
    update = stages("y ~ x", id=advised[::-1]).feed([*messages, (messages[0][0], None)]).pause()
    assert_fits(update, "y ~ x", frame[1:])
    assert "wrong_id" not in caveats(update)


def test_an_id_outside_the_primary_key_gives_a_caveat():
    update = stages("y ~ r", id="speed").feed([copy_of("null-kept")]).pause()
    assert (update["n"], '["id"]' in caveats(update)["wrong_id"]) == (1, True)


@pytest.mark.parametrize("fetch", [1, 1000])
def test_text_that_an_update_leaves_out_is_put_back(fetch):
    formula, frame = "y ~ grepl('URGENT', note) + I(r * nchar(note))", table(60)
    frame["note"] = [("URGENT" if number % 3 else "") + "x" * (3000 + number) for number in frame["id"]]
    # The first ten have no response until they are updated, so their earlier rows were rejected.
    first = events("toast-update", frame.assign(y=[None] * 10 + [0.0] * 50))
    running = stages(formula).feed(first, fetch=fetch).restart()
    update = running.feed(events("toast-update", frame.assign(note=PLACEHOLDER)), fetch=fetch).pause()
    assert_fits(update, formula, frame)
    assert "unavailable_values" not in caveats(update)


def test_text_that_is_left_out_follows_a_change_of_key():
    (old_key, old), (new_key, new) = copy_of("toast-update", note="x" * 3000), copy_of("toast-update", id=11)
    running = stages("y ~ nchar(note)").feed([(old_key, old), (old_key, None)])
    moved = Stored(2, None, new_key, json.dumps(new).encode(), [("__debezium.oldkey", old_key)])
    running.states[0] = running.run(running.windows.advance(running.states[0], Source("t", 0), [moved]))
    assert (running.pause()["n"], running.pause()["rejected"]) == (1, 0)


def test_text_that_is_left_out_and_forgotten_is_never_read_as_data(monkeypatch):
    monkeypatch.setattr(unchanged, "MOST_CHARACTERS", 300_000)
    frame = table(40).assign(note=["x" * (20_000 + number**2) for number in range(40)])
    running = stages("y ~ nchar(note)").feed(events("toast-update", frame)).feed([captured("toast-update")])
    assert_fits(running.pause(), "y ~ nchar(note)", frame[frame["id"] != 10])
    assert "REPLICA IDENTITY FULL" in caveats(running.pause())["unavailable_values"]


@pytest.mark.parametrize(("method", "fetch"), [("nig", 1000), ("nig", 7), ("adaptive", 1000)])
def test_a_truncation_withdraws_every_record(method, fetch):
    before, after = table(70).eval("y = 1e4 * y"), table(60, first=50)
    running = stages("y ~ r", method=method, remember=100).feed([*events("null-kept", before), captured("truncate")])
    assert running.pause()["n"] == 0
    update = running.restart().feed(events("null-kept", after), fetch=fetch).pause()
    assert_fits(update, "y ~ r", after, method)
    assert (update["withdrawals"], update["rejected"]) == (70, 0)
    assert not {"truncated", "records_forgotten", "imprecise"} & caveats(update).keys()


@pytest.mark.parametrize(
    ("settings", "window", "tolerance"),
    [({"keep_rows": 200}, {}, 0.1), ({"half_life": 1e9}, {}, 1e-6), ({}, {"group_by": "sev"}, 1e-6)],
)
def test_a_truncation_goes_with_summarised_rows_ageing_and_keys(settings, window, tolerance):
    before, after = (frame.assign(y=(frame["y"] * sign > 0) * 1) for frame, sign in ((table(500), -1), (table(300), 1)))
    model = {"formula": "y ~ r", "family": "binomial"}
    running = Stages(model | settings, DEBEZIUM, records={"id": "id"}, window={"rows": 100} | window)
    update = running.feed([*events("null-kept", before), captured("truncate"), *events("null-kept", after)]).pause()
    exact = figures(OnlineBMA(**model, method="offline").update(after).posterior())
    assert update["n"] == 300
    assert np.abs((figures(update) - exact)[:, 1] / exact[:, 2]).max() < tolerance


def test_a_truncation_that_leaves_rows_gives_a_caveat():
    rows, truncation = events("null-kept", table(30)), [captured("truncate")]
    assert "truncated" in caveats(stages("y ~ r", remember=10).feed(rows).feed(truncation).pause())
    elsewhere = caveats(stages("y ~ r", {"partitions": 2}).feed(rows).feed(truncation, partition=1).pause())
    assert "truncated" in elsewhere and "unkeyed_records" not in elsewhere


@pytest.mark.parametrize("unreadable", [2**63 - 1, -(2**63), 2**62])
def test_updates_from_and_to_a_time_that_is_no_date(unreadable):
    frame = table(30).rename(columns={"r": "x"}).assign(discharged=np.arange(30) ** 2 * 86_400 * 10**6)
    messages = [
        *events("after-infinity", frame[:20].assign(discharged=unreadable)),
        *events("before-infinity", frame),
        *events("after-infinity", frame[25:].assign(discharged=unreadable)),
    ]
    update = stages("y ~ x + days(discharged)").feed(messages).pause()
    dated = frame[:25].assign(discharged=pd.to_datetime(frame["discharged"], unit="us"))
    assert_fits(update, "y ~ x + days(discharged)", dated)
    assert "lost_changes" not in caveats(update)


@pytest.mark.parametrize("single_value", [False, True])
@pytest.mark.parametrize(("name", "other"), [("numeric-key-tombstone", "Ag=="), ("date-key-tombstone", 19725)])
def test_a_tombstone_whose_key_is_a_decimal_or_a_date(name, other, single_value):
    key = json.loads(captured(name)[0])
    ((column, deleted),), (field,) = key["payload"].items(), key["schema"]["fields"]
    rows = [key | {"payload": {column: value, "y": 1.0, "r": 2.0}} for value in (deleted, other)]
    key = {"schema": field, "payload": deleted} if single_value else key
    update = stages("y ~ r", id=column).feed([*rows, (json.dumps(key).encode(), None)]).pause()
    assert (update["n"], update["rejected"], update["withdrawals"]) == (1, 0, 1)


def test_a_keyed_event_that_cannot_be_read_gives_a_caveat():
    key, value = captured("null-kept")
    assert "lost_changes" in caveats(stages("y ~ r").feed([(key, value), (key, value[:-9])]).pause())


@pytest.mark.parametrize(
    ("name", "schema"),
    [("null-kept", True), ("isostring", True), ("structured", True), ("isostring", False), ("structured", False)],
)
def test_dates_and_intervals_are_the_same_in_every_mode(name, schema):
    message = json.dumps(copy_of(name)[1] if schema else copy_of(name)[1]["payload"]).encode()
    row = decode_row(codec({"iv": ()}, **DEBEZIUM), message, ["d", "ts", "t", "iv"])
    row["ts"] = datetime.fromisoformat(str(row["ts"]))
    moment = datetime(2023, 3, 8, 10, 43, 26, 180738, UTC)
    assert row == {"d": date(2024, 10, 14), "ts": moment, "t": "07:41:14", "iv": timedelta(days=23)}
    assert decode_row(codec(**DEBEZIUM), message, ["iv"]) == {"iv": 23 * 86_400 * 10**6}


def test_a_time_may_be_negative_or_longer_than_a_day():
    frame = table(20).assign(hours=np.arange(20) * 7.5 - 30)
    messages = events("null-kept", frame.assign(t=(frame["hours"] * 3600 * 10**6).astype(int)))
    assert_fits(stages("y ~ days(t)").feed(messages).pause(), "y ~ I(hours / 24)", frame)


@pytest.mark.parametrize("formula", ["y ~ dose", "y ~ days(d)", "y ~ days(iv)"])
def test_values_that_need_their_schema_are_rejected_with_advice_that_works(formula):
    running = stages(formula).feed([without_schemas(copy_of("null-kept"))])
    assert "decimal.handling.mode=double, time.precision.mode=isostring" in running.reasons[0]
    assert "untyped_values" in caveats(running.pause())
    for advised in (copy_of("null-kept"), without_schemas(copy_of("isostring"))):
        assert stages(formula).feed([advised]).pause()["n"] == 1


@pytest.mark.parametrize(("envelope", "schemas"), [(None, True), (None, False), ("connect", True)])
def test_a_whole_event_read_without_the_envelope_is_rejected_with_its_name(envelope, schemas):
    message = copy_of("null-kept") if schemas else without_schemas(copy_of("null-kept"))
    running = Stages({"formula": "y ~ r"}, {"envelope": envelope}).feed([message])
    assert 'kafka.envelope = "debezium", and records.id' in running.reasons[0]
