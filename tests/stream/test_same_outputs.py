"""A worker on Kafka, `backtest` and `Pipeline` publish the same, and the states that they save serve every command."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
import tomli_w
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA, Pipeline, RejectedRowsWarning
from streambma.results import record_of
from support.commands import fit_json, streambma
from support.oracle import figures, simulate
from support.pipeline import JSON, caveats
from support.stages import Stages

MODEL = {"formula": "y ~ x0 + x1 + g", "family": "poisson", "levels": {"g": ["a", "b", "c"]}}
WINDOW = {"group_by": "k", "seconds": 60, "allowed_lateness": 10, "time_column": "t", "time_unit": "s"}
RECORDS = {"id": ["crash", "person"]}


def revised_feed():
    """Two keys, rows out of order and late, bad rows, repeats and corrections, and an effect that reverses."""
    random, frame = np.random.default_rng(0), simulate("poisson", 1500)[["y", "x0", "x1", "g"]].round(6)
    frame = frame.assign(crash=frame.index // 3, person=frame.index % 3, k=random.choice(["north", "south"], 1500))
    frame["t"] = frame.index // 2 - random.choice([0, 5, 90], 1500, p=[0.8, 0.18, 0.02])
    frame.loc[800:, "x0"] *= -1
    frame.loc[::97, "x1"] = np.nan
    again = frame.sample(150, random_state=0).assign(y=lambda own: own["y"] + own.index % 2)
    return pd.concat([frame, again.set_axis(again.index + 40.5)]).sort_index().reset_index(drop=True)


def without_bytes(messages):
    return [{name: own for name, own in message.items() if name not in ("key", "value")} for message in messages]


@pytest.mark.kafka
def test_a_worker_a_backtest_and_a_pipeline_publish_the_same(pipeline, tmp_path):
    frame, file = revised_feed(), tmp_path / "rows.csv"
    frame.to_csv(file, index=False)
    pipeline.configure(MODEL | {"half_life": 400}, JSON, window=WINDOW | {"idle_seconds": 600}, records=RECORDS)
    streambma("send", pipeline.path, file)
    pipeline.start_worker()

    python = Pipeline(pipeline.path)
    with pytest.warns(RejectedRowsWarning):
        parts = [python.update(frame[start : start + 211]) for start in range(0, len(frame), 211)]
    updates, alerts, rejected = ([record_of(own) for part in parts for own in part[at]] for at in range(3))
    assert min(updates[-1][count] for count in ("corrections", "repeats", "late", "rejected")) > 0
    assert {alert["key"] for alert in alerts if alert["severity"] != "info"} >= {"north", "south"}

    pipeline.wait_until(lambda: len(pipeline.read("rejected")) == len(rejected))
    assert without_bytes(pipeline.read("rejected")) == without_bytes(rejected)
    at_the_end = python.close()
    for topic, expected, more in ("posteriors", updates, at_the_end.updates), ("alerts", alerts, at_the_end.alerts):
        # Batches are cut at different rows, and within a batch the keys take turns. Each key's order is the same.
        def by_key(messages):
            return sorted(messages, key=lambda message: message["key"] or "")

        pipeline.wait_until(lambda topic=topic, count=len(expected): len(pipeline.read(topic)) >= count)  # noqa: B008
        assert by_key(pipeline.read(topic)) == by_key(expected)
        printed = streambma("backtest", pipeline.path, file, "--topic", topic, "--json").stdout
        assert by_key(map(json.loads, printed.splitlines())) == by_key([*expected, *map(record_of, more)])


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    """A file, a state with a model for each key, and each key's own model."""
    folder, frame = tmp_path_factory.mktemp("keyed"), simulate("poisson", 900)[["y", "x0", "x1", "g"]]
    frame = frame.assign(k=["north", "south", "south"] * 300, site=frame.index % 40)
    frame.to_csv(folder / "rows.csv", index=False)
    (folder / "feed.toml").write_text(tomli_w.dumps({"model": MODEL, "window": {"group_by": "k", "rows": 200}}))
    streambma("backtest", folder / "feed.toml", folder / "rows.csv", "--save", folder / "state")
    return folder, frame, {key: OnlineBMA(**MODEL).update(rows) for key, rows in frame.groupby("k")}


def test_predict_and_rank_give_each_row_to_the_model_of_its_key(keyed, tmp_path):
    folder, frame, models = keyed
    frame[:7].assign(k=[*frame["k"][:6], "west"]).to_csv(tmp_path / "new.csv", index=False)
    lines = list(csv.DictReader(streambma("predict", folder / "state", tmp_path / "new.csv").stdout.splitlines()))
    expected = [models[frame["k"][row]].predict(frame[row : row + 1])[0] for row in range(6)]
    assert [float(line["mean"]) for line in lines[:6]] == pytest.approx(expected, rel=1e-4)
    assert "'west', for which no model" in lines[6]["reason"]

    ranked = streambma("rank", folder / "state", folder / "rows.csv", "--by", "site", "--json").stdout
    for site in map(json.loads, ranked.splitlines()):
        rows = frame[(frame["k"] == site["key"]) & (frame["site"] == int(site["site"]))]
        assert site["predicted"] == pytest.approx(models[site["key"]].predict(rows).sum(), rel=1e-4)
    assert len(ranked.splitlines()) == 80


def test_keyed_states_are_analysed_resumed_merged_and_reported(keyed, tmp_path):
    folder, frame, models = keyed
    state, north = folder / "state", figures(models["north"].posterior())
    assert_allclose(figures(OnlineBMA.load(state, "north").posterior()), north, atol=1e-4)
    with pytest.raises(InputError, match="one of: north, south"):
        OnlineBMA.load(state)
    streambma("report", state, "-o", tmp_path / "page.html")
    assert "Of 2 keys" in (tmp_path / "page.html").read_text(encoding="utf-8")

    other = tmp_path / "other"
    flags = "--formula", MODEL["formula"], "--family", "poisson", "--group-by", "k", "--save", other
    streambma("fit", folder / "rows.csv", *flags)
    streambma("merge", state, other, "-o", tmp_path / "merged")
    twice = figures(OnlineBMA(**MODEL).update(pd.concat([frame[frame["k"] == "north"]] * 2)).posterior())
    merged = json.loads(streambma("analyse", tmp_path / "merged", "--key", "north", "--json").stdout)
    resumed = streambma("fit", folder / "rows.csv", "--resume", state, "--json").stdout.splitlines()
    assert [(update["key"], update["n"]) for update in map(json.loads, resumed)] == [("north", 600), ("south", 1200)]
    for update in merged, json.loads(resumed[0]):
        assert_allclose(figures(update), twice, atol=1e-4)


def test_an_id_and_a_cluster_may_have_several_columns(tmp_path):
    """Sampling units are numbered within strata, and people within crashes."""
    import statsmodels.formula.api as smf

    random, stratum, unit = np.random.default_rng(0), np.arange(2400) // 30, np.arange(2400) // 15 % 2
    shared = random.normal(size=(2, 160))[:, 2 * stratum + unit]
    frame = pd.DataFrame({"stratum": stratum, "unit": unit, "person": np.arange(2400) % 15})
    frame = frame.assign(x=shared[0] + random.normal(size=2400), y=shared[1] + random.normal(size=2400))
    pd.concat([frame, frame[:100]]).to_csv(tmp_path / "rows.csv", index=False)
    ids, settings = (
        ("--id", "stratum", "--id", "unit", "--id", "person"),
        ('cluster=["stratum","unit"]', 'forced=["x"]'),
    )
    update = fit_json(tmp_path / "rows.csv", "--formula", "y ~ x", *ids, "--set", settings[0], "--set", settings[1])
    expected = smf.ols("y ~ x", frame).fit(cov_type="cluster", cov_kwds={"groups": 2 * stratum + unit})
    assert (update["n"], update["repeats"], update["diagnostics"]["clusters"]) == (2400, 100, 160)
    assert update["coefficients"][1]["sd"] == pytest.approx(expected.bse["x"], rel=0.05)


def test_a_tombstone_names_every_column_of_the_id():
    rows = [{"crash": number // 2, "person": number % 2, "x": number, "y": number % 3} for number in range(10)]
    stages = Stages({"formula": "y ~ x"}, records=RECORDS).feed(rows)
    update = stages.feed([(b'{"person": 1, "crash": 3}', None), (b'{"crash": 2}', None), (b"2", None)]).pause()
    assert (update["n"], update["withdrawals"], update["rejected"]) == (9, 1, 2)
    assert all("holds no crash and person" in reason for reason in stages.reasons.values())


class TestRecordsFromHistory:
    model, frame = {"formula": "y ~ x0 + x1"}, simulate("gaussian", 300).assign(id=range(300))

    @pytest.fixture
    def history(self, tmp_path):
        pipeline = Pipeline({"model": self.model, "records": {"id": "id"}})
        pipeline.update(self.frame)
        pipeline.save(tmp_path / "history")
        return {"initial_state": tmp_path / "history", "records": {"id": "id"}}

    def test_they_wait_in_the_partitions_that_send_gives_their_corrections_to(self, history):
        from aiokafka.partitioner import DefaultPartitioner

        stages, corrected = Stages(self.model, {"partitions": 3}, **history), self.frame[:100].assign(y=7.0)
        for row in corrected.to_dict("records"):
            key = str(row["id"]).encode()
            stages.feed([(key, row)], DefaultPartitioner()(key, [0, 1, 2], [0, 1, 2]))
        update, expected = (
            stages.restart().pause(),
            OnlineBMA(**self.model).update(pd.concat([corrected, self.frame[100:]])),
        )
        assert (update["n"], update["corrections"], "misplaced_records" in caveats(update)) == (300, 100, False)
        assert_allclose(figures(update), figures(expected.posterior()), atol=1e-8)
        rows = [(b"any", row) for row in self.frame[100:110].to_dict("records")]
        assert "counts twice" in caveats(stages.feed(rows, 1).pause())["misplaced_records"]

    def test_a_history_without_ids_is_used_and_said_to_have_none(self, tmp_path):
        OnlineBMA(**self.model).update(self.frame[:200]).save(tmp_path / "history")
        pipeline = Pipeline({"model": self.model, "records": {"id": "id"}, "initial_state": tmp_path / "history"})
        pipeline.update(self.frame[200:].assign(y=0.0))
        pipeline.update(self.frame[200:])
        update = pipeline.posterior()
        assert "have no ids" in caveats(update.to_dict())["records_forgotten"]
        assert_allclose(figures(update), figures(OnlineBMA(**self.model).update(self.frame).posterior()), atol=1e-8)

    @pytest.mark.parametrize(
        ("change", "words"),
        [
            ({"window": {"group_by": "g"}}, "holds one model, but window.group_by is g"),
            ({"records": {"id": "x3"}}, "by another id"),
            ({"model": model | {"forgetting": 0.9}}, "its forgetting is 1.0, not 0.9"),
        ],
    )
    def test_a_history_that_was_kept_otherwise_is_refused(self, history, change, words):
        with pytest.raises(InputError, match=words):
            Pipeline({"model": self.model} | history | change)


def test_a_backtest_names_the_lines_that_it_rejects_and_needs_a_time_column_for_event_time(tmp_path):
    (file := tmp_path / "rows.csv").write_text("x,y\n1,2\n2,oops\n3,5\n4,5,6\n5,9\n")
    (config := tmp_path / "feed.toml").write_text('[model]\nformula = "y ~ x"\n')
    result = streambma("backtest", config, file, "--json")
    assert [(update["n"], update["rejected"]) for update in map(json.loads, result.stdout.splitlines())] == [(3, 2)]
    assert all(f"rows.csv, line {line}:" in result.stderr for line in (3, 5))
    with pytest.raises(InputError, match=r"name the column in window\.time_column"):
        Pipeline({"model": {"formula": "y ~ x"}, "window": {"seconds": 60}})
