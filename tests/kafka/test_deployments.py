"""The parts of `deploy` that decide something: which model is in force, what is compared, and which alerts end."""

from dataclasses import replace

import numpy as np
import pytest

from streambma.config.deployed import shared_settings, with_settings
from streambma.kafka.admin.deploy.alerts import AlertLedger
from streambma.kafka.admin.deploy.comparison import scored_windows
from streambma.kafka.deployments import DeploymentLog
from streambma.kafka.topics import Topics
from streambma.monitor.alerts.standing import OpenAlert
from streambma.results import Alert, record_of
from support.oracle import sloped
from support.stages import Stages

FIRST, SECOND, THIRD = (f"deploy-{number}-0000{letter}" for number, letter in ("1a", "1b", "2c"))


def changed(config, **model):
    return config.changed(model=config.model.changed(**model))


@pytest.mark.kafka
def test_the_first_record_in_the_log_decides_and_an_old_file_runs_the_deployed_settings(pipeline):
    pipeline.configure({"formula": "y ~ x"}, {"client": {"linger.ms": 7}})
    old = pipeline.config
    failed, new = changed(old, formula="y ~ w"), changed(old, formula="y ~ z")
    pipeline.produce([(b"a", b"junk"), (b"b", b"\x01[]"), (b"c", None)], topic=old.deployments_topic)
    with DeploymentLog(old, Topics(old)) as log:
        log.record_settings(old)
        log.append("pause", FIRST, after=0, settings=shared_settings(failed))
        log.append("resume", FIRST, reason="silent")
        log.append("switch", FIRST)
        assert (log.current.number, log.config_for(failed).model.formula) == (0, "y ~ x")
        log.append("pause", SECOND, after=0, settings=shared_settings(new))
        log.append("switch", SECOND)
        log.append("resume", SECOND, reason="too late")
        # It was built against a model that has been replaced since.
        log.append("pause", THIRD, after=0, settings=shared_settings(old))
    with DeploymentLog(old, Topics(old)) as log:
        assert (log.current.build, log.pending) == (SECOND, None)
        assert "linger" not in str(log.history)
        for file in (old, changed(old, prior="g"), new):
            run = log.config_for(file)
            assert (run.model, run.kafka, run.deployment) == (new.model, old.kafka, 1)
        assert log.config_for(changed(new, prior="g")).model.prior == "g"
        # A formula that was never deployed is left for the worker to refuse.
        assert log.config_for(changed(old, formula="y ~ v")).model.formula == "y ~ v"


def test_each_scored_window_is_traced_to_its_offsets():
    stages = Stages({"formula": "y ~ x"}, {"partitions": 2}, window={"rows": 50})
    for partition, rows in ((0, 70), (1, 120), (0, 90), (1, 5)):
        stages.feed(sloped(1, rows, seed=rows), partition).pause()
    updates = stages.outputs["posteriors"]
    found = [(own.place.partition, own.start, own.end, own.scores.rows) for own in scored_windows(updates)]
    assert sorted(found) == [
        (0, 50, 100, 50),
        (0, 100, 150, 50),
        (0, 150, 160, 10),
        (1, 50, 100, 50),
        (1, 100, 125, 25),
    ]
    # Where an update is missing, no window is made up from what is left.
    for missing in range(len(updates)):
        left = scored_windows(updates[:missing] + updates[missing + 1 :])
        np.testing.assert_equal([own.end - own.start for own in left], [own.scores.rows for own in left])


def test_a_takeover_ends_the_warnings_of_the_old_model_and_begins_those_of_the_new():
    def warning(kind, *terms):
        return record_of(Alert.of(9, kind, "warning", list(terms), f"about {kind}"))

    ledger, stages = AlertLedger(), Stages({"formula": "y ~ x"})
    for record in (warning("drift", "x"), warning("stuck", "x"), warning("excess")):
        ledger.add_published(record)
    ledger.add_published(record_of(Alert.of(9, "excess_cleared", "info", [], "")))
    ledger.add_unpublished(warning("outlier", "z"))
    standing = OpenAlert("stuck", "warning", ("x",)), OpenAlert("outlier", "warning", ("z",))
    overall = stages.combined.overall
    state = replace(stages.combined, overall=replace(overall, monitor=replace(overall.monitor, standing=standing)))
    config = with_settings(stages.config, shared_settings(stages.config), FIRST)
    alerts = ledger.at_takeover(config, [state], 9)
    assert [(own.kind, own.terms) for own in alerts] == [("deployed", []), ("drift_cleared", ["x"]), ("outlier", ["z"])]
    assert alerts[-1].message == "about outlier"
