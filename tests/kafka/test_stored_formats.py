"""What a released version stored, every later one must read. tests/fixtures/make.py wrote the samples."""

import base64
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import OnlineBMA
from streambma.kafka import checkpoints, messages
from streambma.state import format as state_format
from streambma.stream.stages.state import load_sections
from support.data import ROOT
from support.oracle import figures, simulate
from support.releases import RELEASES
from support.stages import Stages

SAMPLES = sorted((ROOT / "tests/fixtures").glob("v*/*.json"))


def name_of(path):
    return f"{path.parent.name}-{path.stem}"


each_sample = pytest.mark.parametrize("path", SAMPLES, ids=name_of)


def assert_same(update, stored):
    assert (update["n"], update["key"]) == (stored["n"], stored["key"])
    assert_allclose(figures(update), figures(stored), atol=1e-6)


def restore(sample, node, changelog):
    table = {key: base64.b64decode(value) for key, value in sample[changelog].items()}
    return node.stage.restore(load_sections(node.setup, checkpoints.load(table, 0, changelog)[1], changelog))


def test_every_version_has_samples():
    assert {path.parent.name for path in SAMPLES} == {f"v{number + 1}" for number in range(state_format.VERSION)}


@each_sample
def test_state_files(path):
    update = OnlineBMA.load(path.with_suffix(".state")).posterior().to_dict()
    assert_same(update, json.loads(path.read_text())["state_posterior"])


@each_sample
@pytest.mark.parametrize("source", ["windows_changelog", "summaries"])
def test_changelog_and_summary_records(path, source):
    sample = json.loads(path.read_text())
    stages = Stages(sample["model"], window=sample["window"], **sample.get("tables", {}))
    stages.combined = restore(sample, stages.posteriors, "posterior_changelog")
    if source == "summaries":
        for key, value in sample["summaries"]:
            stages.publish("test.summaries", base64.b64decode(value), key=base64.b64decode(key))
    else:
        stages.states[0], stages.ends[0] = restore(sample, stages.windows, source), 120
    assert_same(stages.pause(), sample["last_update"])


def longer_feed(family):
    rows = pd.concat([simulate(family, 120), simulate(family, 880, 1)]).filter(["y", "x0", "g", "time"])
    ids = [*range(100), *range(20), *range(120, 1000)]
    return rows.assign(t=range(1000), k=["north", "south"] * 500, w=(["", 1, 4, 2, 8, 5] * 200)[:1000], id=ids).to_dict(
        "records"
    )


@cache
def never_stopped(settings):
    """Cached, since the versions' samples share their settings."""
    tables = json.loads(settings)
    return Stages(**tables).feed(longer_feed(tables["model"]["family"])).pause()


@pytest.mark.parametrize("path", [path for path in SAMPLES if path.parent.name in RELEASES], ids=name_of)
def test_a_stored_pipeline_goes_on_as_one_that_never_stopped(path):
    """With room for a sample from here on, where the rows that the samples keep are too few for one."""
    sample = json.loads(path.read_text())
    window = sample["window"] | {"rows": sample["window"].get("rows", 50)}
    tables = {"model": sample["model"] | {"keep_rows": 200}, "window": window, **sample.get("tables", {})}
    stages = Stages(**tables)
    stages.combined = restore(sample, stages.posteriors, "posterior_changelog")
    stages.states[0], stages.ends[0] = restore(sample, stages.windows, "windows_changelog"), 120
    update = stages.feed(longer_feed(sample["model"]["family"])[120:], fetch=200).restart().pause()
    expected = never_stopped(json.dumps(tables))
    assert (update["n"], update["windows"]) == (expected["n"], expected["windows"])
    (pip, mean, sd, *_), (their_pip, their_mean, *_) = figures(update).T, figures(expected).T
    assert_allclose(pip, their_pip, atol=0.1)
    assert np.all(np.abs(mean - their_mean) <= 0.5 * sd + 1e-9)


@pytest.mark.parametrize("path", sorted((ROOT / "tests/fixtures").glob("v*/owners/sample.json")))
def test_waiting_updates_shares_and_deltas(path):
    sample = json.loads(path.read_text())
    stages = Stages(**sample["settings"])
    stages.combined = restore(sample, stages.posteriors, "posterior_changelog")

    def waiting():
        return messages.decode("posteriors", stages.combined.held["d"].value, "the state")

    assert (waiting()["n"], stages.combined.overall.shares[1].used) == (100, 100)
    for key, value in sample["summaries"]:
        stages.publish("test.summaries", base64.b64decode(value), key=base64.b64decode(key))
    assert (stages.combined.overall.updates, stages.combined.overall.shares[1].used) == (16, 160)
    assert_same(waiting(), sample["last_update"])


@pytest.mark.parametrize(("name", "unchecked"), [("logit-whole", True), ("poisson-online2", True), ("offline", False)])
def test_rows_that_version_1_folded_are_said_to_be_unchecked(name, unchecked):
    posterior = OnlineBMA.load(ROOT / f"tests/fixtures/v1/{name}.state").posterior()
    assert ("unchecked" in [caveat.kind for caveat in posterior.caveats]) == unchecked
