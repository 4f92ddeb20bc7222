"""What the releases' own code left behind goes on under this code. tests/fixtures/capture.py ran them."""

import base64
import gzip
import json
import pickle
from dataclasses import fields

import numpy as np
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from streambma import OnlineBMA, Pipeline, Posterior
from support.data import ROOT, dataset
from support.oracle import figures
from support.releases import PIPELINES, RELEASES, ROWS_BEFORE, feed_of, produce

CASES = [(version, name) for name, (_, versions, _) in PIPELINES.items() for version in versions]


def sample(version, name):
    return ROOT / "tests/fixtures" / version / "release" / name


def assert_near_an_exact_fit(update, model, rows, tolerance):
    exact = figures(OnlineBMA(**model | {"keep_rows": 10_000}).update(rows).posterior())
    assert np.all(np.abs(figures(update)[:, 1:3] - exact[:, 1:3]) <= tolerance * exact[:, [2]] + 1e-12)


@pytest.mark.parametrize(("version", "name"), CASES)
def test_pickles_open_and_a_pickled_model_goes_on(version, name):
    (tables, _, tolerance), frame = PIPELINES[name], feed_of(PIPELINES[name][0])
    stored = pickle.loads(sample(version, f"{name}.pickle").read_bytes())
    assert_near_an_exact_fit(stored["posterior"], tables["model"], frame[:ROWS_BEFORE], tolerance)
    assert stored["posterior"].to_dict().keys() == {field.name for field in fields(Posterior)}
    assert "1,000 rows used" in str(stored["posterior"])
    if stored["summary"]:
        today = OnlineBMA(**tables["model"]).update(frame[:ROWS_BEFORE]).summary()
        assert (stored["summary"] + today).mean == pytest.approx(today.mean)
    if version != "v1":
        posterior = stored["model"].update(frame[ROWS_BEFORE:], batch_size=70).posterior()
        assert_near_an_exact_fit(posterior, tables["model"], frame, tolerance)


@pytest.mark.parametrize("version", RELEASES)
@pytest.mark.parametrize("name", ["init.toml", "every-key.toml"])
def test_a_config_means_what_it_did(version, name):
    crashes, pipeline = dataset("nassCDS")[:3000], Pipeline(sample(version, name))
    assert [update.n for update in pipeline.update(crashes).updates] == list(range(500, 3001, 500))
    model = {"formula": "dead ~ dvcat + seatbelt + ageOFocc", "family": "binomial"}
    assert_near_an_exact_fit(pipeline.posterior(), model, crashes, 1e-3)


def restore_topics(pipeline, topics):
    """Every record gets the offset that it had, since checkpoints refer to offsets."""
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    for topic, partitions in {pipeline.topic: [{"first": 0, "records": []}] * 2, **topics}.items():
        policy = {"cleanup.policy": "compact" if topic.endswith(".changelog") else "delete"}
        admin.create_topics([NewTopic(topic, len(partitions), 1, config=policy)])[topic].result()
        for partition, stored in enumerate(partitions):
            records = [tuple(part and base64.b64decode(part) for part in record) for record in stored["records"]]
            pipeline.produce([b"trimmed"] * stored["first"] + records, partition, topic=topic)
            if stored["first"]:
                (trimming,) = admin.delete_records([TopicPartition(topic, partition, stored["first"])]).values()
                trimming.result()


@pytest.mark.kafka
@pytest.mark.parametrize(("version", "name"), CASES)
def test_a_pipeline_whose_worker_was_killed_is_upgraded(pipeline, version, name):
    (tables, _, tolerance), frame = PIPELINES[name], feed_of(PIPELINES[name][0])
    captured = json.loads(gzip.decompress(sample(version, f"{name}.topics.gz").read_bytes()))
    pipeline.name, pipeline.topic = captured["name"], f"{captured['name']}.observations"
    restore_topics(pipeline, captured["topics"])
    pipeline.write_config(kafka={"format": "json", "partitions": 2}, **tables)
    # The release has read these already. With other values, they would show if this worker read them again.
    produce(pipeline, frame[:ROWS_BEFORE].assign(x0=1000.0))
    produce(pipeline, frame[ROWS_BEFORE:])
    pipeline.start_worker()
    final = frame.drop_duplicates("id", keep="last") if "records" in tables else frame
    expected = dict(list(final.groupby("k"))) if "group_by" in tables["window"] else {None: final}

    def finished():
        latest = {update["key"]: update for update in pipeline.read("posteriors")}
        read = sum(update["n"] + update["corrections"] for update in latest.values())
        return read == len(frame) and all(latest[key]["n"] == len(rows) for key, rows in expected.items()) and latest

    for key, update in pipeline.wait_until(finished).items():
        assert_near_an_exact_fit(update, tables["model"], expected[key], tolerance)
