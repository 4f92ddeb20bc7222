"""The dashboard and the report of a pipeline on Kafka, in Chromium."""

import re
import signal
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from streambma import OnlineBMA
from streambma.kafka import messages
from streambma.kafka.clients import Publisher
from support.broker import LocalKafka, require_launcher
from support.commands import refusal, streambma
from support.forking import Forked
from support.pages import chart, downloaded, figures
from support.pipeline import JSON, Pipeline

pytestmark = pytest.mark.kafka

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


@contextmanager
def dashboard_of(pipeline, browser):
    """The command's process, with its page open."""
    log = pipeline.path.with_name("dashboard.log")
    process = Forked(["dashboard", pipeline.path, "--port", "0"], log, log)
    process.log = log
    try:
        (process.address,) = browser.wait_until(lambda: re.findall(r"http://127\.0\.0\.1:\d+/", log.read_text()))
        browser.open(process.address)
        yield process
        process.terminate()
        assert process.wait(60) == 0
    finally:
        process.kill()


def wait_for_status(browser, start):
    browser.wait_until(lambda: browser.text("#status").startswith(start))


def check_page(page, update):
    """What both pages must do."""
    assert [np.exp(update["coefficients"][1]["mean"])] == figures(page.text(".effects [data-name=x] b"))
    assert f"{SCRIPT} against plain" in page.text(".effects")
    assert "the effect of x fell" in page.text(".alerts")
    (change,) = (change for change in update["changes"] if change["name"] == "x")
    told = re.search(r"Around .* UTC, the odds ratio for x \(per 1\) fell from (.*?)\. The", page.text("#changed"))
    assert np.exp([change["before"], change["after"]]).tolist() == figures(told[1])
    assert "300 rows were rejected before reaching any key's model" in page.text("#keyless")
    assert page.value("document.querySelectorAll('main script, img[onerror]').length") == 0
    table = downloaded(page)
    assert [row["level"] for row in table[-2:]] == [SCRIPT, f"'{SUM}"]
    assert [(row["key"], float(row["mean"])) for row in table] == [
        (ODD_KEY, row["mean"]) for row in update["coefficients"]
    ]
    for width in (1280, 360):
        page.resize(width)
        page.wait_until(page.fits)
    assert page.errors() == []


def test_both_pages_follow_a_running_pipeline(pipeline, browser, tmp_path):
    pipeline.configure(MODEL, JSON, window={"rows": 250, "group_by": "site"})
    worker = pipeline.start_worker()
    with dashboard_of(pipeline, browser) as dashboard:
        browser.wait_until(lambda: "Waiting for the first update" in browser.text())
        pipeline.produce([*rows(None, 300, 0, seed=0), *rows("north", 2000, 1.5, seed=0)])
        browser.wait_until(lambda: "Of 1 key, with 2,000 rows" in browser.text())
        pipeline.produce([*rows(ODD_KEY, 1500, 1.5, seed=1), *rows(ODD_KEY, 500, -0.5, seed=2)])
        wait_for_status(browser, "live")
        browser.wait_until(lambda: "Of 2 keys, with 4,000 rows in all, 1 needs attention" in browser.text())
        browser.driver.find_element("css selector", ".keys a").click()
        browser.wait_until(lambda: "From 2,000 rows" in browser.text() and "fell" in browser.text(".alerts"))

        closed = [own for own in pipeline.read("posteriors") if own["key"] == ODD_KEY and not own["provisional"]]
        pips = [update["coefficients"][2]["pip"] for update in closed]
        assert chart(browser, "inclusion-0", 1) == pytest.approx(pips, abs=0.003)
        assert chart(browser, "progress-0") == [update["stability"] for update in closed]
        assert chart(browser, "progress-1")[1:] == [update["scores"]["log_score"] for update in closed[1:]]
        for dataset, field in enumerate(("observed", "expected", "expected_upper")):
            assert chart(browser, "events-0", dataset) == [own[field] for own in closed if own["observed"] is not None]
        means, steps = (np.log(chart(browser, "newest-change", dataset)) for dataset in (0, 3))
        assert means == pytest.approx([update["coefficients"][1]["mean"] for update in closed])
        (change,) = (change for change in closed[-1]["changes"] if change["name"] == "x")
        assert steps == pytest.approx([change["before"], change["before"], change["after"], change["after"]])
        loaded = browser.value("performance.getEntriesByType('resource').map(entry => entry.name)")
        assert {name[: len(dashboard.address)] for name in loaded} == {dashboard.address}
        check_page(browser, closed[-1])

        foreign = Publisher(pipeline.config.kafka)
        foreign.publish(pipeline.config.output_topic("alerts"), b"not ours")
        foreign.flush()
        browser.wait_until(lambda: "is not a streambma alert message" in dashboard.log.read_text())

        worker.kill()
        dashboard.send_signal(signal.SIGSTOP)
        wait_for_status(browser, "not connected")
        dashboard.send_signal(signal.SIGCONT)
        wait_for_status(browser, "no worker is running")

    report, state = tmp_path / "report.html", tmp_path / "state"
    streambma("export", pipeline.path, "--key", ODD_KEY, "-o", state)
    arguments = "report", state, "--config", pipeline.path, "-o", report
    assert "does not match any update of the key 'north'" in refusal(*arguments, "--key", "north")
    streambma(*arguments, "--key", ODD_KEY)
    browser.open(report.as_uri())
    assert ODD_KEY in browser.text("h1")
    assert set(browser.value("[...document.images].map(image => image.naturalWidth > 0)")) == {True}
    assert browser.value("performance.getEntriesByType('resource').length") == 0
    check_page(browser, closed[-1])


def test_the_dashboard_outlives_a_restart_of_the_broker(browser, tmp_path):
    require_launcher()
    with LocalKafka() as kafka:
        pipeline, model = Pipeline(kafka.address, tmp_path), OnlineBMA("y ~ x")
        pipeline.configure({"formula": "y ~ x"}, JSON | {"broker_timeout": 5})

        def publish():
            posterior = model.update({"x": [1, 2, 3, 4], "y": [2.1, 3.9, 6.2, 7.8]}).posterior()
            publisher, update = Publisher(pipeline.config.kafka), replace(posterior, id=str(posterior.n))
            publisher.publish(pipeline.config.output_topic("posteriors"), messages.encode("posteriors", update, "json"))
            publisher.flush()

        publish()
        with dashboard_of(pipeline, browser):
            # The update is fresh, but nothing stands behind it.
            wait_for_status(browser, "no worker is running")
            kafka.stop()
            wait_for_status(browser, "cannot read from Kafka")
            assert "From 4 rows" in browser.text()
            kafka.start()
            wait_for_status(browser, "no worker is running")
            publish()
            browser.wait_until(lambda: "From 8 rows" in browser.text())
