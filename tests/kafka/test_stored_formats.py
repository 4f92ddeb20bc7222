"""What a released version stored, every later one must read. tests/fixtures/make.py wrote the samples."""

import base64
import json

import pytest
from numpy.testing import assert_allclose

from streambma import OnlineBMA
from streambma.engine import serial
from streambma.kafka import checkpoints
from streambma.kafka.state import load_sections
from support.data import ROOT
from support.oracle import figures
from support.stages import Stages

SAMPLES = sorted((ROOT / "tests/fixtures").glob("v*/*.json"))
each_sample = pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")


def assert_same(update, stored):
    assert (update["n"], update["key"]) == (stored["n"], stored["key"])
    assert_allclose(figures(update), figures(stored), atol=1e-6)


def test_every_version_has_samples():
    assert {path.parent.name for path in SAMPLES} == {f"v{number + 1}" for number in range(serial.VERSION)}


@each_sample
def test_state_files(path):
    update = OnlineBMA.load(path.with_suffix(".state")).posterior().to_dict()
    assert_same(update, json.loads(path.read_text())["state_posterior"])


@each_sample
@pytest.mark.parametrize("source", ["windows_changelog", "summaries"])
def test_changelog_and_summary_records(path, source):
    sample = json.loads(path.read_text())
    stages = Stages(sample["model"], window=sample["window"])

    def restore(stage, changelog):
        table = {key: base64.b64decode(value) for key, value in sample[changelog].items()}
        return stage.restore(load_sections(stage.setup, checkpoints.load(table, 0, changelog)[1], changelog))

    stages.combined = restore(stages.posteriors, "posterior_changelog")
    if source == "summaries":
        for key, value in sample["summaries"]:
            stages.publish("test.summaries", base64.b64decode(value), key=base64.b64decode(key))
    else:
        stages.states[0] = restore(stages.windows, source)
    assert_same(stages.pause(), sample["last_update"])
