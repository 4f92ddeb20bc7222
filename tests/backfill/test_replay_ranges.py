"""`replay` by ranges of partitions, beside the replay in one process."""

import json
from contextlib import closing

import pytest
from numpy.testing import assert_allclose

from streambma import OnlineBMA
from streambma.kafka.admin import ranges
from streambma.kafka.admin.replay import replay
from support.backfill import IN_PROCESS
from support.commands import refusal, streambma
from support.oracle import figures, simulate
from support.pipeline import JSON, SMALL, Pipeline

pytestmark = pytest.mark.kafka
FRAME = simulate("gaussian", 1500).sort_values("g").reset_index(drop=True)
FRAME = FRAME.assign(id=FRAME.index % 1200, k=["n", "n", "s"] * 500, many=[f"s{row // 6}" for row in range(1500)])
MODEL = SMALL | {"family": "gaussian"}


def test_ranges_give_what_one_process_gives_and_a_worker_goes_on_from_them(pipeline, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(ranges, "_LEAST_ROWS", 130)
    pipeline.configure(MODEL, JSON | {"partitions": 2}, window={"rows": 50})
    for partition in range(2):
        rows = [(str(row["id"]).encode(), row) for row in FRAME[partition::2].to_dict("records")]
        pipeline.produce([*rows[:400], b"bad", *rows[400:]], partition)

    def compare(name, **changes):
        config = pipeline.config.changed(**changes)
        one, many = (
            replay(config.changed(name=f"{pipeline.name}-{name}{end}"), None, None, bool, pool=pool)
            for end, pool in (("1", None), ("", IN_PROCESS))
        )
        same = "key", "n", "rejected", "corrections", "filtered"
        assert [[own[field] for field in same] for own in many] == [[own[field] for field in same] for own in one]
        for ours, theirs in zip(many, one, strict=True):
            assert_allclose(figures(ours), figures(theirs), atol=1e-8)
        return many

    assert [update["n"] for update in compare("keys", window={"rows": 50, "group_by": "k"})] == [0, 1000, 500]
    assert compare("records", records={"id": "id"})[0]["n"] == 1200
    assert compare("query", prepare={"sql": "select * from input where k = 'n'"})[0]["filtered"] == 500
    assert compare("levels", model={"formula": "y ~ x0 + many", "open_factors": ["many"]})[0]["rejected"] > 2
    assert "reading again, in one process" in caplog.text
    assert [place["offset"] for place in compare("plain")[0]["positions"]] == [751, 751]
    compare("growing", window={"rows": "auto", "close_after": 60})

    pipeline.produce(FRAME[:70].to_dict("records"))
    with closing(Pipeline(pipeline.address, tmp_path)) as successor:
        successor.name = f"{pipeline.name}-plain"
        successor.configure(MODEL, JSON | {"topics": [pipeline.topic]}, window={"rows": 50})
        assert [(row["partition"], row["offset"]) for row in successor.read("rejected")] == [(0, 400), (1, 400)]
        successor.start_worker()
        expected = OnlineBMA(**MODEL).update(FRAME).update(FRAME[:70]).posterior()
        assert_allclose(figures(successor.wait_for_rows(1572)), figures(expected), atol=1e-8)

    result = streambma("replay", pipeline.path, "--as", f"{pipeline.name}-jobs", "--jobs", 2, "--json")
    assert_allclose(figures(json.loads(result.stdout)), figures(expected), atol=1e-8)
    pipeline.write_config(SMALL | {"method": "online2"}, JSON)
    assert "online2 learns from one stream" in refusal("replay", pipeline.path, "--as", "other", "--jobs", 2)
