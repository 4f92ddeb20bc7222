"""The dashboard and the report, in Chromium."""

import csv
import re
import subprocess

import numpy as np
import pytest
from scipy.special import expit

from streambma import OnlineBMA
from streambma.dashboard.board import Board
from streambma.dashboard.server import serve
from streambma.kafka.clients import Publisher
from support.commands import COMMAND, streambma
from support.pipeline import JSON

SCRIPT, SUM, ODD_KEY = "<script>alert(1)</script>", "=1+1", '"><img src=x onerror=alert(2)> & ü'
MODEL = {"formula": "y ~ x + noise + g", "family": "binomial", "levels": {"g": ["plain", SCRIPT, SUM]}}


def rows(site, count, slope, seed):
    random = np.random.default_rng(seed)
    x, noise = random.normal(size=(2, count))
    group = random.choice(MODEL["levels"]["g"], count)
    y = random.binomial(1, expit(slope * x + (group == SCRIPT)))
    return [
        dict(zip(("y", "x", "noise", "g"), row, strict=True), site=site)
        for row in zip(y.tolist(), x.tolist(), noise.tolist(), group.tolist(), strict=True)
    ]


def check_page(page, update):
    """What both pages must do."""
    odds_ratio = page.value("document.querySelector('.effects [data-name=x] b').innerText")
    assert float(odds_ratio) == pytest.approx(np.exp(update["coefficients"][1]["mean"]), rel=0.005)
    assert f"{SCRIPT} against plain" in page.text(".effects")
    assert "the effect of x fell" in page.text(".alerts")
    assert page.value("document.querySelectorAll('main script, img[onerror]').length") == 0
    with page.download("#csv").open(encoding="utf-8-sig", newline="") as file:
        table = list(csv.DictReader(file))
    assert [row["level"] for row in table[-2:]] == [SCRIPT, f"'{SUM}"]
    assert [float(row["mean"]) for row in table] == [row["mean"] for row in update["coefficients"]]
    for width in (1280, 360):
        page.resize(width)
        page.wait_until(page.fits)
    assert page.errors() == []


def chart(page, figure, dataset=0):
    canvas = f"document.querySelector('#{figure} canvas')"
    return page.value(f"Chart.getChart({canvas}).data.datasets[{dataset}].data.map(point => point.y)")


@pytest.mark.kafka
def test_both_pages_follow_a_running_pipeline(pipeline, browser, tmp_path):
    pipeline.configure(MODEL, JSON, window={"rows": 250, "group_by": "site"})
    pipeline.start_worker()
    dashboard = subprocess.Popen(
        [*COMMAND, "dashboard", pipeline.path, "--port", "0"], stderr=subprocess.PIPE, text=True
    )
    try:
        (address,) = re.findall(r"http://127\.0\.0\.1:\d+/", dashboard.stderr.readline())
        browser.open(address)
        browser.wait_until(lambda: "Waiting for the first update" in browser.text())

        pipeline.produce(rows("north", 1000, 1.5, seed=0))
        browser.wait_until(lambda: "1,000" in browser.text("main"))
        pipeline.produce([*rows(ODD_KEY, 1500, 1.5, seed=1), *rows(ODD_KEY, 500, -0.5, seed=2)])
        browser.wait_until(lambda: browser.value("document.querySelectorAll('#key option').length") == 3)
        browser.driver.find_element("css selector", "#key option:nth-child(2)").click()
        browser.wait_until(lambda: "From 2,000 rows" in browser.text() and "fell" in browser.text(".alerts"))

        pipeline.wait_for_rows(2000)
        updates = [update for update in pipeline.read("posteriors") if update["key"] == ODD_KEY]
        closed = [update for update in updates if not update["provisional"]]
        pips = [update["coefficients"][2]["pip"] for update in closed]
        assert chart(browser, "inclusion-0", 1) == pytest.approx(pips, abs=0.003)
        assert chart(browser, "progress-0") == [update["stability"] for update in closed]
        assert chart(browser, "progress-1")[1:] == [update["scores"]["log_score"] for update in closed[1:]]
        for dataset, field in enumerate(("observed", "expected", "expected_upper")):
            assert chart(browser, "events-0", dataset) == [own[field] for own in closed if own["observed"] is not None]
        assert "Observed against expected" in browser.text()
        means, steps = (np.log(chart(browser, "effects-0", dataset)) for dataset in (0, 3))
        assert means == pytest.approx([update["coefficients"][1]["mean"] for update in closed])
        (change,) = (change for change in closed[-1]["changes"] if change["name"] == "x")
        assert steps == pytest.approx([change["before"], change["before"], change["after"], change["after"]])
        loaded = browser.value("performance.getEntriesByType('resource').map(entry => entry.name)")
        assert {name[: len(address)] for name in loaded} == {address}
        check_page(browser, closed[-1])

        foreign = Publisher(pipeline.config.kafka)
        foreign.publish(pipeline.config.output_topic("alerts"), b"not ours")
        foreign.flush()
        assert "is not a streambma alert message" in dashboard.stderr.readline()
    finally:
        dashboard.terminate()
        dashboard.communicate()
    assert dashboard.returncode == 0
    browser.wait_until(lambda: "not connected" in browser.text("#status"))

    report = tmp_path / "report.html"
    streambma("report", "--config", pipeline.path, "--key", ODD_KEY, "-o", report)
    browser.open(report.as_uri())
    assert ODD_KEY in browser.text("h1")
    assert set(browser.value("[...document.images].map(image => image.naturalWidth > 0)")) == {True}
    assert browser.value("performance.getEntriesByType('resource').length") == 0
    check_page(browser, closed[-1])


def test_both_pages_show_smooths_and_groups(browser, tmp_path):
    random = np.random.default_rng(0)
    x, group = random.uniform(0, 6, 300), random.choice([SCRIPT, SUM, "$a_1$", "東京"], 300)
    frame = {"x": x, "g": group, "y": np.sin(x) + (group == SUM) + random.normal(0, 0.3, 300)}
    model = OnlineBMA("y ~ s(x) + (1 | g)", particles=200, warmup_rows=100, validation_rows=50)
    update = model.update(frame, batch_size=50).posterior().to_dict()
    board = Board("curves")
    board.add("posteriors", update)
    with serve(board, "127.0.0.1", 0) as address:
        browser.open(address)
        browser.wait_until(lambda: SCRIPT in browser.text())
        for dataset, part in enumerate(("mean", "lower", "upper")):
            assert chart(browser, "smooths-0", dataset) == update["smooths"][0][part]
        model.report(tmp_path / "report.html")
        browser.open((tmp_path / "report.html").as_uri(), width=360)
    assert SCRIPT in browser.text()
    assert "Frequency polygons" in browser.text("#densities")
    for section in ("smooths", "densities", "validation"):
        assert set(browser.value(f"[...document.querySelectorAll('#{section} img')].map(i => i.naturalWidth > 0)")) == {
            True
        }
    assert browser.fits()
    assert browser.errors() == []
