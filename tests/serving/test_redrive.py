"""`redrive` and the stages that take its copies, without a broker."""

import json
from types import SimpleNamespace

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from streambma.codecs import codec_for
from streambma.kafka import messages
from streambma.kafka.admin import redrive
from streambma.kafka.scan import Stored
from streambma.kafka.stages.topology import topology
from streambma.stream import ledger
from streambma.stream.stages.base import Source
from streambma.stream.stages.state import dump_section, load_sections
from streambma.stream.steps import run
from support.oracle import figures, simulate
from support.stages import SENT_AT, Stages

STRICT = {"formula": "y ~ x0 + g", "levels": {"g": ["a", "b"]}}
MENDED = STRICT | {"levels": {"g": ["a", "b", "c"]}}


class Cluster:
    """Topics of one partition in memory, a worker's stages on them, and the clients that `redrive` uses."""

    def __init__(self, monkeypatch):
        self.topics, self.states, self.positions = {"t": [], "test.rejected": []}, {}, {}
        monkeypatch.setattr(redrive, "Topics", lambda _: SimpleNamespace(partition_counts=lambda: self.topics))
        monkeypatch.setattr(redrive, "Publisher", lambda _: SimpleNamespace(publish=self.publish, flush=lambda: None))

    def publish(self, topic, value, key=None, partition=0, headers=(), at=SENT_AT):
        log = self.topics.setdefault(topic, [])
        log.append(Stored(len(log), at, key, json.dumps(value).encode() if isinstance(value, dict) else value, headers))

    def bounds(self, topic, partition):
        return 0, len(self.topics[topic])

    def read(self, topic, partition, start, end):
        return iter(self.topics[topic][start:end])

    def work(self, model, rows=(), kafka=None, fetch=10**6, **tables):
        """Start a worker from the stored states, and let it read all that there is. Returns each key's last update."""
        self.config = Stages(model, kafka, **tables).config
        for row in rows:
            self.publish("t", row)
        for node in topology(self.config):
            place, send = Source(node.topics[0], 0), lambda message: self.publish(*message)
            state, records = node.stage.start(place, 1), self.topics.get(place.topic, [])
            if place in self.states:
                state = node.stage.restore(load_sections(node.setup, self.states[place], ""))
            for start in range(self.positions.get(place, 0), len(records), fetch):
                state = run(node.advance(state, place, records[start : start + fetch]), send)
            state = run(node.pause(state, place, len(records)), send) if node.name != "posterior" else state
            self.positions[place] = len(records)
            sections = state.sections().items()
            self.states[place] = {name: b"".join(dump_section(node.setup, name, own)) for name, own in sections}
        return {own["key"]: own for own in self.output("posteriors")}

    def output(self, name):
        return [messages.decode(name, own.value, "") for own in self.topics.get(f"test.{name}", [])]

    def redrive(self, repairs=None):
        """The obstacle of each rejection that was waiting, which is None if it was sent."""
        sender = redrive.Redrive(self.config, self)
        waiting = sender.waiting(repairs or {})
        sender.send(own for own in waiting if not own.obstacle)
        return [own.obstacle for own in waiting]

    def afresh(self):
        self.topics, self.states, self.positions = {"t": self.topics["t"], "test.rejected": []}, {}, {}
        return self


@pytest.fixture
def cluster(monkeypatch):
    return Cluster(monkeypatch)


def counts(update):
    return update["n"], update["rejected"], update["redriven"]


def test_each_row_counts_once_after_a_mended_config_a_repair_a_double_send_and_a_replay(cluster):
    frame = simulate("gaussian", 300)
    rows, unknown = frame.to_dict("records"), int((frame["g"] == "c").sum())
    broken = int(frame.index[frame["g"] == "a"][0])
    rows[broken] = rows[broken] | {"x0": "n/k", "note": "kept"}
    window = {"rows": 40}
    assert counts(cluster.work(STRICT, [*rows, b"{"], window=window)[None]) == (299 - unknown, unknown + 2, 0)
    assert None not in cluster.redrive()
    cluster.work(MENDED, window=window)
    assert cluster.redrive().count(None) == unknown
    (rejection,) = (own for own in cluster.output("rejected") if own["offset"] == broken)
    with pytest.raises(InputError, match="no rejection has the id"):
        cluster.redrive({"mistyped": {"x0": "1"}})
    repairs = {rejection["id"]: {"x0": str(frame.loc[broken, "x0"])}}
    assert cluster.redrive(repairs).count(None) == 1
    assert json.loads(cluster.topics["t"][-1].value)["note"] == "kept"
    assert None not in cluster.redrive(repairs)
    # As if two operators had run it at once.
    for copy in cluster.topics["t"][301:]:
        cluster.publish("t", copy.value, headers=copy.headers)

    expected = figures(OnlineBMA(**MENDED).update(frame).posterior())
    last = cluster.work(MENDED, window=window)[None]
    assert counts(last) == (300, 1, unknown + 1)
    assert [(own["cause"], own["rows"]) for own in last["rejections"]] == [("unreadable", 1)]
    assert_allclose(figures(last), expected, atol=1e-9)
    # Under the mended config the originals count, and so their copies do not.
    replayed = cluster.afresh().work(MENDED, window=window)[None]
    assert counts(replayed) == (300, 1, 1)
    assert_allclose(figures(replayed), expected, atol=1e-9)


@pytest.mark.parametrize("late_by", ["column", "timestamp"])
def test_a_late_row_is_not_late_again_and_no_update_depends_on_the_fetches(cluster, late_by):
    window = {"seconds": 10, "rows": 3} | ({"time_column": "at", "time_unit": "ms"} if late_by == "column" else {})
    rows = simulate("gaussian", 60).to_dict("records")
    for at, row in enumerate(rows):
        time = SENT_AT - 1000 * (100 if at > 20 and at % 5 == 0 else 60 - at)
        cluster.publish("t", row | {"at": time}, at=SENT_AT if late_by == "column" else time)
    assert counts(cluster.work(MENDED, window=window)[None]) == (53, 7, 0)
    assert cluster.redrive() == [None] * 7
    last = cluster.work(MENDED, window=window)[None]
    assert (*counts(last), last["late"]) == (60, 0, 7, 7)
    closed = []
    for fetch in 1, 1000:
        assert counts(cluster.afresh().work(MENDED, fetch=fetch, window=window)[None]) == (60, 0, 7)
        closed.append([(own["id"], *counts(own)) for own in cluster.output("posteriors") if not own["provisional"]])
    assert closed[0] == closed[1]


def test_keys_lose_their_own_rejections(cluster):
    rows = simulate("gaussian", 40).assign(g="a", site=["n", "s"] * 20).to_dict("records")
    # Before its key has begun, after it has, and without a key.
    rows[0]["g"], rows[5]["g"], rows[7]["site"] = "c", "c", None
    window = {"group_by": "site"}
    before = cluster.work(STRICT, rows, window=window)
    assert {key: counts(own) for key, own in before.items()} == {"n": (19, 1, 0), "s": (18, 1, 0), None: (0, 2, 0)}
    cluster.work(MENDED, window=window)
    assert cluster.redrive({cluster.output("rejected")[-1]["id"]: {"site": "s"}}) == [None] * 3
    after = cluster.work(MENDED, window=window)
    assert {key: counts(own) for key, own in after.items()} == {"n": (20, 0, 1), "s": (20, 0, 1), None: (0, 0, 2)}


def test_an_old_version_of_a_record_stays_and_a_needless_copy_withdraws_nothing(cluster):
    rows, records = simulate("gaussian", 20).assign(g="a", id=range(20)).to_dict("records"), {"id": "id"}
    cluster.work(STRICT, [*rows, rows[3] | {"g": "c"}, rows[4] | {"g": "c"}, rows[3] | {"g": "b"}], records=records)
    assert counts(cluster.work(MENDED, records=records)[None]) == (19, 2, 0)
    outdated, sent = cluster.redrive()
    assert ("out of date" in outdated, sent) == (True, None)
    assert counts(cluster.work(MENDED, records=records)[None]) == (20, 1, 1)
    assert counts(cluster.afresh().work(MENDED, records=records)[None]) == (20, 0, 0)


def test_only_the_rejected_rows_of_an_arrow_message_or_of_a_querys_count_again(cluster):
    rows, arrow = simulate("gaussian", 30).assign(g=list("abc") * 10).to_dict("records"), {"format": "arrow"}
    cluster.work(STRICT, [codec_for(Stages(STRICT, arrow).config.kafka).encode(rows)], arrow)
    cluster.work(MENDED, (), arrow)
    assert cluster.redrive() == [None] * 10
    assert counts(cluster.work(MENDED, (), arrow)[None]) == (30, 0, 10)

    cluster.topics["t"] = []
    prepare = {"sql": "select y, x0, unnest(gs) as g from input"}
    nested = [row | {"gs": ["a", "c", "c"]} for row in rows]
    assert counts(cluster.afresh().work(STRICT, nested, prepare=prepare)[None]) == (30, 60, 0)
    cluster.work(MENDED, prepare=prepare)
    assert cluster.redrive() == [None] * 30
    assert counts(cluster.work(MENDED, prepare=prepare)[None]) == (90, 0, 60)


def test_an_event_counts_once_its_unit_is_in_the_table(cluster, tmp_path):
    (roads := tmp_path / "roads.csv").write_text("road\na\n")
    tables = {
        "prepare": {"tables": {"roads": roads}},
        "count": {"by": "road", "over": "roads", "every": "day"},
        "window": {"time_column": "at"},
    }
    days = pd.date_range("2023-01-01", periods=20).strftime("%Y-%m-%d")
    model, daily = {"formula": "count ~ 1", "family": "poisson"}, [{"road": "a", "at": day} for day in days]
    unknown = [{"road": "b", "at": days[9]}] * 5
    assert counts(cluster.work(model, daily[:10] + unknown, **tables)[None])[1:] == (5, 0)
    roads.write_text("road\na\nb\n")
    assert cluster.redrive() == [None] * 5
    last = cluster.work(model, daily[10:], **tables)[None]
    assert counts(last)[1:] == (0, 5)
    # The same, had those events first come after the table was mended.
    cluster.topics["t"] = []
    roads.write_text("road\na\n")
    cluster.afresh().work(model, daily[:10], **tables)
    roads.write_text("road\na\nb\n")
    expected = cluster.work(model, unknown + daily[10:], **tables)[None]
    assert last["n"] == expected["n"] > 20
    assert_allclose(figures(last), figures(expected))


@pytest.mark.parametrize("unknown_to", ["an earlier release", "a full ledger"])
def test_a_rejection_that_the_ledger_lacks_still_counts_once(cluster, monkeypatch, unknown_to):
    rows = simulate("gaussian", 30).assign(g=list("abc") * 10).to_dict("records")
    if unknown_to == "a full ledger":
        monkeypatch.setattr(ledger, "_PAGE_ENTRIES", 3)
        monkeypatch.setattr(ledger, "_PAGES", 2)
    cluster.work(STRICT, rows)
    if unknown_to == "an earlier release":
        stored = cluster.states[Source("t", 0)].items()
        cluster.states[Source("t", 0)] = {name: own for name, own in stored if not name.startswith(("ledger", "rej"))}
    cluster.work(MENDED)
    assert cluster.redrive() == [None] * 10
    for copy in cluster.topics["t"][30:]:
        cluster.publish("t", copy.value, headers=copy.headers)
    last = cluster.work(MENDED)[None]
    assert (*counts(last), last["rejections"]) == (30, 0, 10, [])
