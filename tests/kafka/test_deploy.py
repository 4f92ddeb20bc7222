"""`deploy` and `delete`, on a real broker."""

import json
import re
import signal
from itertools import product

import numpy as np
import pandas as pd
import pytest
from confluent_kafka.admin import AdminClient

from streambma import OnlineBMA
from streambma.kafka.admin.export import backup
from streambma.kafka.admin.replay import replay
from streambma.kafka.deployments import DeploymentLog, in_force
from streambma.kafka.topics import Topics
from support import events
from support.commands import refusal, streambma
from support.deploying import Feed, assert_least_squares, consumed, deploy_until
from support.oracle import sloped
from support.pipeline import JSON, caveats

pytestmark = pytest.mark.kafka


def line(*terms):
    return {"formula": f"y ~ {' + '.join(terms)}", "prior": "flat"}


def stored(pipeline):
    """The models that a worker with this config would go on from."""
    return backup(in_force(pipeline.config), print)[0]


def topics_of(pipeline):
    return {name for name in Topics(pipeline.config).partition_counts() if name.startswith(pipeline.name)}


def test_a_consumer_reads_on_through_a_killed_deploy_a_deploy_and_its_undoing(pipeline):
    kafka, scored = JSON | {"partitions": 2, "guarantee": "exactly-once"}, [pipeline.topic, f"{pipeline.name}.asked"]
    tables = {"window": {"rows": 100}, "score": {"topics": scored, "intervals": False}}
    pipeline.configure(line("x"), kafka, **tables)
    feed = Feed(pipeline, 2)
    feed.send(1000)
    worker = pipeline.start_worker()
    pipeline.wait_for_rows(1000)

    def update_after(rows, deployment):
        def found():
            updates = [own for own in pipeline.read("posteriors") if own["n"] + own["rejected"] >= rows]
            return next((own for own in updates if own["deployment"] == deployment), None)

        return pipeline.wait_until(found)

    # The worker's own file is edited, as an operator would.
    pipeline.write_config(line("x", "z"), kafka, **tables)
    with feed:
        assert deploy_until(pipeline.path, "pause") == -signal.SIGKILL
        pipeline.wait_until(lambda: "gone silent" in worker.log.read_text())
        assert update_after(len(feed.rows), 0)["formula"] == "y ~ x"
        shown = streambma("deploy", pipeline.path, "--yes").stdout
        deployed = update_after(len(feed.rows), 1)
        streambma("deploy", pipeline.path, "--undo", "--yes")
    assert_least_squares(update_after(len(feed.rows), 2), feed.rows, "x")
    ends = [own["offset"] for own in deployed["positions"]]
    counted = [row for own, end in zip(feed.sent, ends, strict=True) for row in own[:end]]
    assert_least_squares(deployed, counted, "x", "z")
    assert worker.poll() is None
    assert json.loads(streambma("status", pipeline.path, "--json").stdout)["status"] == "ok"

    pipeline.wait_until(lambda: len(pipeline.read("scores")) == 2 * len(feed.rows))
    updates, alerts, rejected, scores = consumed(pipeline, "posteriors", "alerts", "rejected", "scores")
    for topic, (partition, rows) in product(scored, enumerate(feed.sent)):
        offsets = [own["offset"] for own in scores if (own["topic"], own["partition"]) == (topic, partition)]
        assert offsets == list(range(len(rows)))
    assert {own["update_id"] for own in scores} & {own["id"] for own in updates if own["deployment"] == 1}
    for messages in (updates, alerts, rejected):
        assert len({own["id"] for own in messages}) == len(messages)
    for order in ([own["deployment"] for own in updates], [own["n"] for own in updates]):
        assert order == sorted(order)
    assert sorted((own["partition"], own["offset"]) for own in rejected) == feed.bad
    assert [own["evidence"]["deployment"] for own in alerts if own["kind"] == "deployed"] == [1, 2]
    # The noise's sd is 1 given both terms, and the root of 1.25 given x alone.
    rows, errors = (re.search(rf"{name} +(\S+) +(\S+)", shown).groups() for name in ("rows scored", "RMSE"))
    assert rows[0] == rows[1]
    np.testing.assert_allclose(np.array(errors, float), [1.25**0.5, 1], atol=0.1)

    assert "stop them first" in refusal("delete", pipeline.path, "--yes")
    worker.terminate()
    assert worker.wait(30) == 0
    assert f"group {pipeline.name}\n" in streambma("delete", pipeline.path, "--yes").stdout
    assert topics_of(pipeline) == set(scored)
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    assert pipeline.name not in [own.group_id for own in admin.list_consumer_groups().result().valid]


def test_a_backup_and_the_topic_less_its_bad_rows_restore_each_key(pipeline, tmp_path):
    pipeline.write_config(line("x"), JSON, window={"rows": 50, "group_by": "k"})
    Topics(pipeline.config).ensure_inputs()
    good = sloped(1, 700, k=list("aab" * 234)[:700])
    pipeline.produce(good[:400])
    replay(pipeline.config, None, None, id)
    streambma("export", pipeline.path, "-o", state := tmp_path / "backup.state")
    pipeline.produce([*good[400:500], *sloped(-9, 100, k="a"), *good[500:]])
    pipeline.delete_records(300)

    before = topics_of(pipeline)
    error = refusal("deploy", pipeline.path, "--yes")
    assert "has lost its start" in error
    shown = streambma("deploy", pipeline.path, "--dry-run", *error.split()[-2:]).stdout
    assert sum(map(int, re.findall(r"(\d+) rows used", shown))) == 100
    assert "was not yes" in streambma("deploy", pipeline.path, "--state", state, input="n\n", code=2).stderr
    assert topics_of(pipeline) == before

    streambma("deploy", pipeline.path, "--state", state, "--skip", "500..600", "--yes")
    pipeline.start_worker()

    def latest():
        return {own["key"]: own for own in pipeline.read("posteriors") if own["deployment"]}

    pipeline.wait_until(lambda: sum(own["n"] for own in latest().values()) >= 700)
    for key in "ab":
        assert_least_squares(latest()[key], [row for row in good if row["k"] == key], "x")
        assert "rows_expired" not in caveats(latest()[key])


def test_a_pipeline_starts_from_history_and_is_deleted_without_its_neighbours(pipeline, tmp_path):
    pipeline.write_config(line("x"), JSON)
    assert "does not exist" in refusal("deploy", pipeline.path, "--yes")
    assert "no pipeline named" in refusal("delete", pipeline.path, "--yes")
    Topics(pipeline.config).ensure_inputs()
    rows = sloped(1, 500)
    pd.DataFrame(rows[:300]).to_csv(history := tmp_path / "history.csv", index=False)
    pipeline.produce(rows[200:])
    streambma("deploy", pipeline.path, "--history", history, "--from", 100, "--yes")
    assert_least_squares(stored(pipeline).posterior().to_dict(), rows, "x")

    OnlineBMA("y ~ x").update(pd.DataFrame(rows[:300])).save(state := tmp_path / "fit.state")
    assert "none may count twice" in refusal("deploy", pipeline.path, "--state", state)
    assert "FROM..TO" in refusal("deploy", pipeline.path, "--skip", "7")
    pipeline.write_config(line("w"), JSON)
    assert "could use none of its 300 rows" in refusal("deploy", pipeline.path, "--yes")

    # The third deploy deletes the first one's state, and keeps the second's for --undo.
    pipeline.write_config(line("x"), JSON)
    pipeline.delete_records(100)
    for _ in range(2):
        streambma("deploy", pipeline.path, "--from", "earliest", "--yes")
    assert {found[1] for name in topics_of(pipeline) if (found := re.search(r"deploy-(\d)", name))} == {"2", "3"}

    replay(pipeline.config.changed(name=f"{pipeline.name}.again"), "100", None, id)
    others = {name for name in topics_of(pipeline) if ".again." in name} | {pipeline.topic}
    listed = streambma("delete", pipeline.path, input="", code=2).stdout
    assert set(re.findall("topic (.*)", listed)) == topics_of(pipeline) - others
    streambma("delete", pipeline.path, input="y\n")
    assert topics_of(pipeline) == others


def test_counts_go_on_through_a_deploy_and_its_undoing(pipeline, tmp_path):
    units, counting = events.write_units(tmp_path), events.tables(tmp_path)
    model = {"formula": events.FORMULA, "family": "poisson", "prior": "flat"}
    pipeline.write_config(model, JSON | {"partitions": 2}, **counting)
    Topics(pipeline.config).ensure_inputs()
    feed = events.draw_events(np.random.default_rng(0), units, 1500)
    messages = [(str(row["id"]), row) for row in feed.to_dict("records")]
    pipeline.produce(messages[:1000])
    replay(pipeline.config, None, None, id)
    with DeploymentLog(pipeline.config, Topics(pipeline.config)) as log:
        log.record_settings(pipeline.config)
    pipeline.write_config(model | {"formula": "events ~ 1"}, JSON, **counting)
    assert "How each predicted" in streambma("deploy", pipeline.path, "--yes").stdout
    pipeline.produce(messages[1000:])
    streambma("deploy", pipeline.path, "--undo", "--yes")
    pipeline.start_worker()
    # The last period is still open.
    table = events.counted(feed, units)[: -len(units)]
    update = pipeline.wait_for_rows(len(table))
    assert (update["deployment"], update["n"]) == (2, len(table))
    np.testing.assert_allclose([own["mean"] for own in update["coefficients"]], events.poisson_slopes(table), atol=1e-6)
