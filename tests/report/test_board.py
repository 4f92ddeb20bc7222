"""What the dashboard keeps, and what its server answers."""

import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from streambma.dashboard.board import Board
from streambma.dashboard.server import serve
from streambma.errors import InputError
from streambma.report.history import MAX_ALERTS, MAX_CHARTED_KEYS, MAX_POINTS, History


def update(rows, key=None, provisional=False):
    counts = {"n": rows, "rejected": 0, "key": key, "provisional": provisional}
    return counts | {"coefficients": [], "stability": None, "scores": {}}


def alert(kind, *terms, key=None):
    return {"kind": kind, "terms": list(terms), "key": key}


def test_a_long_run_stays_in_view_in_bounded_memory():
    history = History()
    for window in range(1, 10_001):
        history.add("posteriors", update(window))
        history.add("alerts", alert("drift"))
    rows = [point.rows for point in history.track(None).points]
    assert MAX_POINTS / 2 <= len(rows) <= MAX_POINTS + 1
    assert rows == [*range(1, 10_000, 32), 10_000]
    assert len(history.alerts(None)) == MAX_ALERTS
    for key in range(2 * MAX_CHARTED_KEYS):
        history.add("posteriors", update(1, str(key)))
        history.add("posteriors", update(2, str(key)))
    charted = [len(history.track(key).points) for key in history.keys]
    assert (charted.count(1), charted.count(2)) == (MAX_CHARTED_KEYS - 1, MAX_CHARTED_KEYS + 1)


def test_only_the_latest_provisional_update_is_drawn():
    history = History()
    for record in (update(500), update(600, provisional=True), update(1000), update(700, provisional=True)):
        history.add("posteriors", record)
    history.add("posteriors", update(1100, provisional=True))
    assert [point.rows for point in history.track(None).points] == [500, 1000, 1100]


def test_a_key_shows_its_own_alerts_and_the_pipelines_and_marks_those_that_ended():
    history = History()
    for record in (
        alert("separated", "a", "b", key="north"),
        alert("feed_quiet"),
        alert("drift", "a", key="south"),
        alert("separated_cleared", "a", key="north"),
        alert("feed_resumed"),
        alert("feed_quiet"),
    ):
        history.add("alerts", record)
    assert [(shown["kind"], shown["cleared"]) for shown in history.alerts("north")] == [
        ("feed_quiet", False),
        ("feed_resumed", False),
        ("separated_cleared", False),
        ("feed_quiet", True),
        ("separated", False),
    ]


def test_the_server_only_reads_and_only_its_own_paths():
    with serve(Board("feed"), "127.0.0.1", 0) as address:
        port = urlsplit(address).port

        def status(method, path, **headers):
            connection = HTTPConnection("127.0.0.1", port)
            connection.request(method, path, headers=headers)
            with connection.getresponse() as response:
                return response.status

        assert status("GET", "/") == status("GET", "/view.json?key=unknown", Host=f"localhost:{port}") == 200
        assert status("GET", "/../server.py") == status("GET", "/coefficients.csv") == 404
        assert status("POST", "/") == 501
        assert status("GET", "/view.json", Host="elsewhere.example") == 403
        with pytest.raises(InputError, match="choose another --port"), serve(Board("feed"), "127.0.0.1", port):
            pass


def test_live_needs_a_worker_seen_just_now_and_a_new_row(monkeypatch):
    board, now = Board("feed"), time.time()

    def state_at(seconds, workers=None):
        monkeypatch.setattr(time, "time", lambda: now + seconds)
        if workers is not None:
            board.liveness.saw_workers(workers)
        return board.status(None).state

    board.add("posteriors", update(500))
    assert [state_at(0), state_at(1, workers=0), state_at(2, workers=1), state_at(15)] == [
        "idle",
        "lost",
        "live",
        "idle",
    ]
    assert state_at(60, workers=1) == "idle"
    # A restart under a new prior publishes the same rows again.
    board.add("posteriors", update(500))
    assert state_at(61) == "idle"
    board.add("posteriors", update(501))
    assert state_at(62) == "live"
