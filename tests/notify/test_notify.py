"""Alerts reach a receiver on 127.0.0.1: which, in what form, and through its failures."""

import base64
import re
import time
import uuid
from email.utils import formatdate

import pytest

from streambma import InputError
from streambma.monitor.alerts.standing import WITHOUT_END
from streambma.notify.bookmark import Remembered, from_metadata, to_metadata
from streambma.notify.receivers import Slack
from streambma.notify.selection import Notice, Selection
from streambma.notify.webhook import Webhook
from support.broker import ROOT
from support.pipeline import JSON, SMALL
from support.receiver import SECRET, alert, publish_alerts, receiver, start_notify, through_an_outage


def dated(*arguments, **fields):
    return alert(*arguments, **{"time": 1_706_702_400_000} | fields)


def test_waits_double_and_retry_after_is_honoured(caplog):
    asked = [{"Retry-After": text} for text in ("120", formatdate(time.time() + 600, usegmt=True), "soon", "nan")]
    waits = []
    with receiver([(503, {})] * 8 + [(429, headers) for headers in asked]) as server:
        Webhook(server.url.replace("//", "//me:p%40ss@"), waits.append).deliver("abc", lambda: {"n": 1})
    assert server.taken == [{"n": 1}]
    for wait, most in zip(waits[:8] + waits[10:], [0.5, 1, 2, 4, 8, 16, 30, 30, 30, 30], strict=True):
        assert most / 2 <= wait <= most
    assert waits[8] == 120
    assert 500 < waits[9] <= 600
    path, headers = server.requests[-1]
    assert (path, headers["Idempotency-Key"]) == (f"/hooks/{SECRET}", "abc")
    assert base64.b64decode(headers["Authorization"].split()[1]) == b"me:p@ss"
    assert caplog.text.count("has not taken") == 12
    assert SECRET not in caplog.text


@pytest.mark.parametrize("status", [302, 400, 404])
def test_a_refusal_or_a_redirect_is_never_taken_for_delivery(status):
    with receiver([(status, {"Location": "/elsewhere"})]) as server, pytest.raises(InputError) as refusal:
        Webhook(server.url).deliver("abc", dict)
    assert f"answered {status}" in str(refusal.value)
    assert SECRET not in str(refusal.value)
    assert len(server.requests) == 1


@pytest.mark.parametrize("start", ["", "ftp://127.0.0.1/", "http://", "http://127.0.0.1:x/", "http://127.0.0.1/a b/"])
def test_a_malformed_address_is_refused_without_being_quoted(start):
    with pytest.raises(InputError, match=rf"^(?!.*{SECRET}).*http:// or https://"):
        Webhook(f"{start}/{SECRET}")


def test_an_errors_body_is_shown_without_the_address(caplog):
    answers = [(503, {}, "try\x1b[2J later"), (410, {}, f"channel_is_archived: POST %2Fhooks%2F{SECRET} as pw")]
    with receiver(answers) as server, pytest.raises(InputError, match=r'410 "channel_is_archived') as refusal:
        Webhook(server.url.replace("//", "//me:pw@"), lambda _: None).deliver("abc", dict)
    assert not re.search("T0KEN|s3cret|pw", str(refusal.value))
    assert r'503 "try\x1b[2J later"' in caplog.text


def test_slack_gets_the_feeds_text_as_text():
    text = "<!channel> *a* & <b|c>\n" + "x" * 4000
    payload = Slack(None).body(Notice(dated("drift", "warning", key="<@U1>", message=text)))
    assert payload["text"].startswith("warning: p [&lt;@U1&gt;]: &lt;!channel&gt; *a* &amp; &lt;b|c&gt;\\nxxx")
    assert payload["text"].endswith("x… (2024-01-31 12:00 UTC)")
    assert (len(payload["text"]), payload["mrkdwn"]) == (3000, False)
    assert payload["blocks"][0]["text"] == {"type": "plain_text", "text": payload["text"], "emoji": False}


def test_slack_gets_one_post_a_second_even_when_one_is_tried_again():
    with receiver([(500, {})]) as server:
        slack = Slack(Webhook(server.url))
        for _ in range(2):
            slack.post("1", lambda: Notice(dated("drift", "warning")))
    first, second, third = server.times
    assert min(second - first, third - second) >= 1


def test_an_end_is_selected_only_if_the_alert_that_it_ends_was():
    selection = Selection("critical")
    alerts = [
        alert("reject_rate", "warning", key="a"),
        alert("reject_rate", "critical", key="b"),
        alert("reject_rate_cleared", "info", key="a"),
        alert("rows_lost", "critical"),
        alert("reject_rate_cleared", "info", key="b"),
    ]
    assert list(map(selection.notice, alerts)) == [
        None,
        Notice(alerts[1], lasting=True, ends=[]),
        None,
        Notice(alerts[3]),
        Notice(alerts[4], ends=[alerts[1]]),
    ]


def test_every_alert_that_the_manual_gives_no_end_is_known_to_have_none():
    """Otherwise Alertmanager would be reminded of it for ever."""
    listed = re.findall(
        r"^\| `(\w+)` \| \| (?:warning|critical)", (ROOT / "docs/reference/alerts.md").read_text(), re.M
    )
    assert set(listed) == WITHOUT_END


@pytest.mark.parametrize(
    ("keys", "messages_kept", "complete"), [(3, True, True), (100, False, True), (5000, False, False)]
)
def test_an_end_is_posted_after_a_restart_however_many_alerts_were_open(keys, messages_kept, complete):
    before, names = Selection("warning"), [uuid.uuid4().hex[:10] for _ in range(keys)]
    for name in names:
        before.notice(dated("separated", "warning", "a", "b", key=name, message=uuid.uuid4().hex))
    before.notice(dated("separated_cleared", "info", "a", key=names[0]))
    metadata = to_metadata(Remembered(open_alerts=before.open_alerts()))
    assert len(metadata) <= 4096
    stored = from_metadata(metadata, "p")
    assert stored.incomplete != complete
    assert (stored.open_alerts[0]["message"] == before.open_alerts()[0]["message"]) == messages_kept
    after = Selection("warning", stored.open_alerts, incomplete=stored.incomplete)
    for name, terms in ((names[0], ["b"]), (names[-1], ["a", "b"])):
        (ended, *_) = after.notice(dated("separated_cleared", "info", *terms, key=name)).ends
        assert (ended["kind"], ended["severity"], ended["terms"]) == ("separated", "warning", ["a", "b"])


def test_an_alert_about_several_terms_ends_with_the_last_of_them():
    selection = Selection("warning")
    selection.notice(alert("separated", "warning", "a", "b"))
    assert selection.notice(alert("separated_cleared", "info", "a")) is None
    assert [own["terms"] for own in selection.notice(alert("separated_cleared", "info", "b")).ends] == [["a", "b"]]


@pytest.mark.kafka
def test_every_alert_arrives_through_an_outage_and_a_kill(pipeline):
    pipeline.configure(SMALL, JSON)
    arrived, log = through_an_outage(pipeline, seconds=4)
    assert arrived == list(range(30))
    assert "connection refused" in log
    assert SECRET not in log


@pytest.mark.kafka
def test_an_alert_that_is_over_before_it_is_posted_says_so_with_its_dates(pipeline):
    def lines(server, count):
        pipeline.wait_until(lambda: len(server.taken) == count)
        return [post["text"] for post in server.taken]

    pipeline.configure(SMALL, JSON)
    day = 86_400_000
    start = int(time.time() * 1000) // day * day - 2 * day
    first, second = (time.strftime("%F 00:00 UTC", time.gmtime(at / 1000)) for at in (start, start + day))
    publish_alerts(pipeline, alert("drift", "warning", message="Moved."), timestamp=start)
    publish_alerts(pipeline, alert("drift_cleared", "info", message="Steady."), timestamp=start + day)
    with receiver() as server:
        start_notify(pipeline, server.url, "--format", "slack")
        assert lines(server, 2) == [
            f"warning, already ended: p: Moved. ({first} to {second})",
            f"info: p: Steady. ({second})",
        ]
    publish_alerts(pipeline, alert("row_limit", "critical"))
    pipeline.wait_until(lambda: "has not taken" in pipeline.workers[0].log.read_text())
    publish_alerts(pipeline, alert("row_limit_cleared", "info"))
    pipeline.wait_until(lambda: pipeline.workers[0].log.read_text().count("has not taken") > 1)
    with receiver(port=server.server_port) as server:
        assert lines(server, 2)[0].startswith("critical, already ended")
