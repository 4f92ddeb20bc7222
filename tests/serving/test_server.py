"""`serve` on a state file."""

import json
import socket

import pytest

from streambma import OnlineBMA
from support.commands import refusal
from support.oracle import simulate
from support.serving import assert_same_answers, predicted, served, wait_for

ROW = {"x0": 0.5, "g": "b"}
# The method, the path, the body and any headers; and the status, and part of the error.
BAD_REQUESTS = [
    (("POST", "/predict", b""), 400, "not valid JSON"),
    (("POST", "/predict", b'[{"x0": 1'), 400, "not valid JSON"),
    (("POST", "/predict", b"\xff\xfe\xfd"), 400, "not valid JSON"),
    (("POST", "/predict", b"x0,g\n1,b\n"), 400, "a JSON list of rows"),
    (("POST", "/predict", json.dumps(ROW)), 400, "a JSON list of rows"),
    (("POST", "/predict", b"[[1, 2]]"), 400, "a JSON list of rows"),
    (("POST", "/predict", b"[" * 50_000), 400, "nested too deep"),
    (("POST", "/predict", json.dumps([{}] * 101)), 413, "--max-rows"),
    (("POST", "/predict", b" " * 100_001), 413, "--max-bytes"),
    (("POST", "/predict", [b" " * 60_000] * 3), 413, "--max-bytes"),
    (("POST", "/predict", None, {"Content-Length": str(10**12)}), 413, "--max-bytes"),
    (("POST", "/predict", b"[]", {"Content-Encoding": "gzip"}), 415, "compressed"),
    (("POST", "/predict?level=95", b"[]"), 400, "between 0 and 1"),
    (("POST", "/predict?explain=nan", b"[]"), 400, "whole number"),
    (("POST", "/predict?time=3", b"[]"), 400, "family survival"),
    (("POST", "/predict?levle=0.9", b"[]"), 400, "unknown parameter"),
    (("GET", "/predict"), 405, "POST /predict"),
    (("GET", "/"), 404, "POST /predict"),
]


def test_it_answers_as_predict_does_refuses_bad_requests_and_follows_its_file(tmp_path):
    frame, state = simulate("poisson", 600), tmp_path / "model"
    model = OnlineBMA("y ~ x0 + g", "poisson").update(frame[:300])
    model.save(state)
    rows = [ROW, {"x0": "fast", "g": "a"}, {"x0": "2", "g": "c", "other": [1]}, {"x0": 1, "g": "z"}, {"g": "a"}]
    with served(state, "--max-rows", 100, "--max-bytes", 100_000) as server:
        assert server.predict(rows) == predicted(state, rows)
        explained = predicted(state, rows, "--level", 0.5, "--explain", 1)
        assert_same_answers(server.predict(rows, "?level=0.5&explain=1"), explained)
        assert (server.predict([]), len(server.predict([ROW] * 100))) == ([], 100)
        odd = [7, {"x0": float("nan"), "g": "a"}, {"x0": 10**400, "g": "a"}, {"x0": 1, "g": "\ud800"}, {"x0": {"a": 1}}]
        *refused, last = server.predict([*odd, ROW])
        assert all(own["reason"] and own["mean"] is None for own in refused)
        assert last["mean"] == pytest.approx(explained[0]["mean"])

        for request, status, cause in BAD_REQUESTS:
            found, body, _ = server.request(*request)
            assert (found, cause in json.loads(body)["error"]) == (status, True), request[:2]
        with socket.create_connection(("127.0.0.1", server.port)) as slow:
            slow.sendall(b"POST /predict HTTP/1.1\r\nHost: x\r\nContent-Length: 50\r\n\r\n[{")
            assert [server.request("GET", path)[:2] for path in ("/health", "/ready")] == [(200, "ok\n")] * 2
        assert 'streambma_requests_total{status="413"} 4.0' in server.request("GET", "/metrics")[1]
        assert "choose another --port" in refusal("serve", state, "--port", server.port)

        state.write_bytes(b"damaged")
        wait_for(lambda: "still being served" in server.log.read_text())
        assert server.predict([ROW])[0]["mean"] == pytest.approx(last["mean"])
        expected = model.update(frame[300:]).predict([ROW])[0]
        model.save(state)
        wait_for(lambda: server.predict([ROW])[0]["mean"] == pytest.approx(expected))
        server.process.terminate()
        assert server.process.wait(60) == 0
        assert "Traceback" not in server.log.read_text()
    assert "cannot read" in refusal("serve", tmp_path / "absent")
