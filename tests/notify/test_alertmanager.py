"""Alerts fire and resolve in a real Alertmanager, whatever the clocks say and whichever side restarts."""

import sys
import time
from datetime import datetime

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from streambma.notify import alertmanager
from streambma.notify.selection import Notice, Selection
from streambma.notify.webhook import Webhook
from support.pipeline import JSON, SMALL
from support.receiver import alert, publish_alerts, receiver, start_notify
from support.services import Alertmanager

pytestmark = pytest.mark.slow


@pytest.fixture
def server(tmp_path):
    with receiver() as people:
        server = Alertmanager(tmp_path, people.url)
        server.told = lambda: {
            (told["labels"]["alertname"], told["status"]) for post in people.taken for told in post["alerts"]
        }
        yield server


def now(*arguments, **fields):
    return alert(*arguments, **{"time": round(time.time() * 1000)} | fields)


def poster(server, ahead=0):
    client, selection = (
        alertmanager.Alertmanager(Webhook(server.url), lambda: time.time() + ahead),
        Selection("warning"),
    )

    def post(record):
        notice = selection.notice(record)
        client.post(record["id"], lambda: notice)

    return client, post


def minutes_left(firing):
    return (datetime.fromisoformat(firing["endsAt"]).timestamp() - time.time()) / 60


def with_clock_ahead(seconds):
    shift = f"import runpy, time; real = time.time; time.time = lambda: real() + {seconds}"
    return [sys.executable, "-c", f"{shift}; runpy.run_module('streambma', run_name='__main__')"]


def test_alerts_fire_and_resolve_however_far_apart_the_clocks_are(server):
    with server.running():
        for ahead in (0.02, 1, -1, 4.5, 3600, -3600):
            _, post = poster(server, ahead)
            for key in "abc":
                post(now("drift", "warning", "x", key=key))
                firing = server.firing()["drift"]
                labels = {"alertname": "drift", "severity": "warning", "pipeline": "p", "key": key, "terms": "x"}
                assert firing["labels"] == labels
                assert minutes_left(firing) > 4
                post(now("drift_cleared", "info", "x", key=key))
                assert server.firing() == {}


def test_a_restarted_alertmanager_is_told_again_and_no_alert_fires_for_ever(server, monkeypatch):
    client, post = poster(server)
    with server.running():
        for kind in ("drift", "drift_unwatched", "feed_quiet"):
            post(now(kind, "warning"))
        post(now("feed_resumed", "info"))
    monkeypatch.setattr(alertmanager, "RESEND_SECONDS", 0)
    with server.running():
        assert server.firing() == {}
        client.tick()
        left = {kind: minutes_left(firing) for kind, firing in server.firing().items()}
        assert left == pytest.approx({"drift": 5, "drift_unwatched": 60}, abs=0.5)
    real = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: real() + 3601)
    with server.running():
        client.tick()
        assert list(server.firing()) == ["drift"]


def test_a_replays_history_wakes_nobody_unless_it_is_open_or_recent_and_critical(server):
    client, _ = poster(server)
    old = {"time": 1_706_702_400_000}
    history = [
        (now("drift", "warning", **old), True, None),
        (now("sign_flipped", "warning", **old), False, None),
        (now("degenerate", "critical", **old), True, now("degenerate_cleared", "info", **old)),
        (now("unstable", "warning"), True, now("settled", "info")),
        (now("row_limit", "critical"), True, now("row_limit_cleared", "info")),
    ]
    with server.running():
        for record, lasting, end in history:
            notice = Notice(record, lasting, ended_by=end, from_history=True)
            client.post(record["id"], lambda notice=notice: notice)
        firing = server.firing()
    assert firing.keys() == {"drift", "row_limit"}
    assert firing["drift"]["startsAt"].startswith("2024-01-31T12:00")


@pytest.mark.kafka
def test_alerts_survive_a_restart_of_notify_and_of_alertmanager_and_the_loss_of_their_beginning(server, pipeline):
    def start(ahead):
        return start_notify(pipeline, server.url, "--format", "alertmanager", command=with_clock_ahead(ahead))

    pipeline.configure(SMALL, JSON)
    with server.running():
        first = start(1)
        publish_alerts(pipeline, *(alert(kind, "warning") for kind in ("drift", "unstable", "feed_quiet")))
        pipeline.wait_until(lambda: len(server.told()) == 3)
        publish_alerts(pipeline, alert("feed_resumed", "info"))
        pipeline.wait_until(lambda: ("feed_quiet", "resolved") in server.told())
        pipeline.wait_until(lambda: first.log.read_text().count("posted alert") == 4)
        first.kill()
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    (deletion,) = admin.delete_records([TopicPartition(f"{pipeline.name}.alerts", 0, 4)]).values()
    deletion.result()
    publish_alerts(pipeline, alert("row_limit", "critical"), alert("row_limit_cleared", "info"))
    with server.running():
        start(-1)
        pipeline.wait_until(lambda: ("row_limit", "firing") in server.told() and "drift" in server.firing())
        firing = server.firing()
        assert firing.keys() == {"drift", "unstable", "row_limit"}
        assert firing["drift"]["annotations"]["summary"] == "Something."
        assert firing["row_limit"]["labels"]["ended"] == "true"
        publish_alerts(pipeline, alert("drift_cleared", "info"))
        pipeline.wait_until(lambda: ("drift", "resolved") in server.told())
        assert server.firing().keys() == {"unstable", "row_limit"}
