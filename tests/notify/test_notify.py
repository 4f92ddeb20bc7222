"""Alerts reach a receiver on 127.0.0.1: which, in what form, and through its failures."""

import base64
import time
from datetime import UTC, datetime
from email.utils import formatdate

import pytest

from streambma import InputError
from streambma.notify.payloads import PAYLOADS
from streambma.notify.relay import Selection
from streambma.notify.webhook import Webhook
from support.pipeline import JSON, SMALL
from support.receiver import SECRET, receiver, through_an_outage


def alert(kind, severity, *terms, key=None, message="Something."):
    return {"id": "1", "pipeline": "p", "key": key, "kind": kind, "severity": severity, "terms": list(terms)} | {
        "message": message
    }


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


def test_slack_gets_the_feeds_text_as_text():
    text = "<!channel> *a* & <b|c>\n" + "x" * 4000
    payload = PAYLOADS["slack"](Selection("info").notice(alert("drift", "warning", key="<@U1>", message=text)))
    assert payload["text"].startswith("warning: p [&lt;@U1&gt;]: &lt;!channel&gt; *a* &amp; &lt;b|c&gt;\\nxxx")
    assert (len(payload["text"]), payload["mrkdwn"]) == (3000, False)
    assert payload["blocks"][0]["text"] == {"type": "plain_text", "text": payload["text"], "emoji": False}


def test_an_end_is_posted_with_the_labels_of_the_chosen_alert_that_it_ends():
    selection = Selection("critical")
    notices = [
        selection.notice(each)
        for each in (
            alert("reject_rate", "warning", key="a"),
            alert("reject_rate", "critical", key="b"),
            alert("reject_rate_cleared", "info", key="a"),
            alert("rows_lost", "critical"),
            alert("reject_rate_cleared", "info", key="b"),
        )
    ]
    assert [notice is not None for notice in notices] == [False, True, False, True, True]
    (begun,), (event,), (ended,) = (PAYLOADS["alertmanager"](notice) for notice in notices if notice)
    labels = {"alertname": "reject_rate", "severity": "critical", "pipeline": "p", "key": "b"}
    assert begun["labels"] == ended["labels"] == labels
    hours = [
        (datetime.fromisoformat(own["endsAt"]) - datetime.now(UTC)).total_seconds() / 3600
        for own in (begun, event, ended)
    ]
    assert hours[0] > 24 * 365 and 0 < hours[1] <= 1 and hours[2] <= 0


def test_an_alert_about_several_terms_ends_with_the_last_of_them():
    selection = Selection("warning")
    selection.notice(alert("separated", "warning", "a", "b"))
    assert selection.notice(alert("separated_cleared", "info", "a")) is None
    assert [own.terms for own in selection.notice(alert("separated_cleared", "info", "b")).ends] == [("a", "b")]


@pytest.mark.kafka
def test_every_alert_arrives_through_an_outage_and_a_kill(pipeline):
    pipeline.configure(SMALL, JSON)
    arrived, log = through_an_outage(pipeline, seconds=4)
    assert arrived == list(range(30))
    assert "connection refused" in log
    assert SECRET not in log
