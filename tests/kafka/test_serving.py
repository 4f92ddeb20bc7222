"""A worker's models, `serve`, `[score]` and `redrive` on a real broker."""

import json

import pytest
from confluent_kafka.admin import AdminClient, ConfigResource

from streambma.kafka.scan import Scanner
from support.commands import streambma
from support.oracle import simulate
from support.pipeline import SMALL
from support.serving import assert_same_answers, figures_of, predicted, served

pytestmark = pytest.mark.kafka


def test_served_and_streamed_scores_follow_a_pipelines_models_and_a_repaired_row_counts(pipeline, tmp_path):
    frame = simulate("binomial", 1300)
    rows, events = frame.assign(site=["n", "s"] * 650).to_dict("records"), f"{pipeline.name}.events"
    pipeline.configure(
        SMALL,
        {"format": "json", "partitions": 2},
        window={"group_by": "site"},
        score={"topics": [events, pipeline.topic]},
    )
    new = [{name: row[name] for name in ("x0", "x1", "g", "site")} for row in rows[:8]]
    new += [new[0] | {"x0": "fast"}, new[0] | {"site": "west"}]

    def update_ids(rows_a_site):
        found = {own["key"]: own["id"] for own in pipeline.read("posteriors") if own["n"] == rows_a_site}
        return len(found) == 2 and [found[row["site"]] for row in new[:8]] + [None, None]

    def scores(topic):
        return [own for own in pipeline.read("scores") if own["topic"] == topic]

    with served(pipeline.path) as server:
        assert [server.request(*asked)[0] for asked in [("GET", "/ready"), ("POST", "/predict", "[{}]")]] == [503, 503]
        worker = pipeline.start_worker()
        for start, end in (0, 600), (600, 1300):
            pipeline.produce(rows[start:end])
            ids = pipeline.wait_until(lambda end=end: update_ids(end // 2))
            pipeline.wait_until(lambda: server.request("GET", "/ready")[0] == 200)
            pipeline.wait_until(lambda ids=ids: [own["update_id"] for own in server.predict(new, "?explain=3")] == ids)
        streambma("export", pipeline.path, "-o", tmp_path / "state")
        expected = predicted(tmp_path / "state", new, "--explain", 3)
        assert_same_answers(server.predict(new, "?explain=3"), expected)
        assert server.request("POST", "/predict", '[{"site": "n"}]')[2]["Streambma-Update"] == ids[0]

    pipeline.produce([(f"event-{at}", row) for at, row in enumerate(new)], 1, topic=events)
    pipeline.wait_until(lambda: len(scores(events)) == len(new))
    assert [own["update_id"] for own in scores(events)] == ids
    assert_same_answers(map(figures_of, scores(events)), expected)
    # An input that is scored too has each row scored before it is learned.
    assert [own["offset"] for own in scores(pipeline.topic)] == list(range(1300))
    assert (bool(scores(pipeline.topic)[0]["reason"]), bool(scores(pipeline.topic)[-1]["reason"])) == (True, False)

    frame[:3].drop(columns="y").assign(site="n").to_csv(tmp_path / "new.csv", index=False)
    streambma("send", pipeline.path, tmp_path / "new.csv", "--topic", events, "--partition", 0)
    pipeline.wait_until(lambda: len(scores(events)) == len(new) + 3)
    last = streambma("tail", pipeline.path, "--topic", "scores", "--no-follow").stdout.splitlines()[-1]
    assert json.loads(last)["mean"] == pytest.approx(expected[2]["mean"])

    pipeline.produce([rows[0] | {"x0": "n/k"}, b"{"])
    pipeline.wait_until(lambda: len(pipeline.read("rejected")) == 2)
    listing = streambma("redrive", pipeline.path, "--list")
    assert "would send 0 again" in listing.stderr
    (tmp_path / "repairs.csv").write_text(listing.stdout.replace(",n/k,", ",0.25,"))
    sent = streambma("redrive", pipeline.path, "--repairs", tmp_path / "repairs.csv").stderr
    assert "sent 1 again, 1 of them repaired; 1 stay rejected" in sent
    assert "1 were sent before" in streambma("redrive", pipeline.path, "--repairs", tmp_path / "repairs.csv").stderr
    mended = pipeline.wait_until(lambda: [own for own in pipeline.read("posteriors") if own["n"] == 651])[-1]
    assert (mended["key"], mended["rejected"], mended["redriven"]) == ("n", 0, 1)

    worker.terminate()
    assert worker.wait(60) == 0
    assert [line for line in worker.log.read_text().splitlines() if " INFO " not in line] == []
    with Scanner(pipeline.config, group=pipeline.name) as scanner:
        keys = [own.key for own in scanner.read(f"{pipeline.name}.scores", 0, 1300, 1310)]
        assert (keys, scanner.committed(events, 1)) == ([f"event-{at}".encode() for at in range(10)], 10)
    admin, topic = (
        AdminClient({"bootstrap.servers": pipeline.address}),
        ConfigResource("topic", f"{pipeline.name}.models"),
    )
    assert admin.describe_configs([topic])[topic].result()["cleanup.policy"].value == "compact"
