"""Follow the tutorial on raw events, and compare its figures with R's."""

import json
import re
import urllib.request

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from docs.test_tutorials import Reader
from streambma.config.pipeline import load_config
from support.data import ROOT
from support.events import tutorial_counts
from support.forking import Forked

EXPECTED = json.loads((ROOT / "tests/reference/raw_events.json").read_text())


@pytest.mark.kafka
def test_the_tutorial_matches_pandas_and_r(pipeline, tmp_path):
    reader = Reader(tmp_path, {"127.0.0.1:9092": pipeline.address, "road-safety": pipeline.name})

    def shell(command):
        if command.startswith("streambma run"):
            pipeline.config = load_config(pipeline.path)
            pipeline.start_worker()
            return
        reader.run(command)
        if command.startswith("streambma send"):
            pipeline.wait_until(lambda: [own for own in pipeline.read("posteriors") if own["n"] == EXPECTED["rows"]])

    reader.follow("tutorials/raw-events.md", shell)
    assert "More events than expected" in reader.printed.strip().splitlines()[-1]
    update, crashes = pipeline.read("posteriors")[-1], pd.read_csv(tmp_path / "crashes.csv")
    assert (update["rejected"], update["filtered"]) == (0, (crashes.severity == "damage only").sum())
    # R's standard errors take theta as known.
    assert_allclose([own["sd"] for own in update["coefficients"]], EXPECTED["sds"], rtol=0.02)
    assert_allclose(
        [own["mean"] for own in update["coefficients"]], EXPECTED["means"], atol=0.01 * min(EXPECTED["sds"])
    )
    assert update["parameters"][0]["mean"] == pytest.approx(EXPECTED["theta"], rel=0.01)
    ranked = pd.read_csv(tmp_path / "ranked.csv", index_col="site")
    assert ranked.observed.to_dict() == tutorial_counts(tmp_path).groupby("segment").crashes.sum().to_dict()
    assert list(ranked.index[:10]) == EXPECTED["sites"]
    assert_allclose(ranked.excess[:10], EXPECTED["excess"], rtol=0.01)
    log = tmp_path / "dashboard.log"
    pipeline.workers.append(Forked(["dashboard", pipeline.path, "--port", "0"], log, log))
    pipeline.workers[-1].log = log
    (page,) = pipeline.wait_until(lambda: log.exists() and re.findall(r"http://\S+", log.read_text()))
    pipeline.wait_until(
        lambda: f"<td>{EXPECTED['sites'][0]}<".encode() in urllib.request.urlopen(f"{page}view.json").read()
    )
