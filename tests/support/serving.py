"""A server under test, and what `predict --json` prints for comparison."""

import json
import re
import time
from contextlib import contextmanager
from http.client import HTTPConnection

import pytest

from support.commands import streambma
from support.forking import Forked


class Served:
    def __init__(self, process, log):
        self.process, self.log = process, log
        found = wait_for(lambda: re.search(r"http://127\.0\.0\.1:(\d+)", log.read_text()) or process.poll() is not None)
        assert found is not True, log.read_text()
        self.port = int(found[1])

    def request(self, method, path, body=None, headers=None):
        """The status, the body and the headers."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=120)
        try:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read().decode(), response.headers
        finally:
            connection.close()

    def predict(self, rows, query=""):
        status, body, _ = self.request("POST", f"/predict{query}", json.dumps(rows))
        assert status == 200, body
        return json.loads(body)


def wait_for(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


@contextmanager
def served(source, *flags, **options):
    log = source.with_name(f"{source.name}.serve.log")
    log.write_text("")
    process = Forked(["serve", source, "--port", 0, *flags], log, log, **options)
    try:
        yield Served(process, log)
    finally:
        process.kill()
        process.wait()


def predicted(state, rows, *flags):
    path = state.with_name("to-predict.jsonl")
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return [json.loads(line) for line in streambma("predict", state, path, "--json", *flags).stdout.splitlines()]


def figures_of(score):
    """A message of <name>.scores under the names that `predict` prints."""
    names = "mean", "survival", "lower", "upper", "predictive_lower", "predictive_upper"
    figures = {name: score[name] for name in names if score[name] is not None}
    for own in score["outcomes"]:
        figures |= {f"{kind}[{own['outcome']}]": own[kind] for kind in ("probability", "lower", "upper")}
    return figures | {"reason": score["reason"], "contributions": score["contributions"] or None}


def assert_same_answers(answers, expected):
    """But for `row` and `update_id`. A figure that is null may be absent."""

    def flat(answer):
        own = {name: value for name, value in answer.items() if value is not None and name not in ("row", "update_id")}
        listed = enumerate(own.pop("contributions", ()))
        return own | {f"{rank} {part['term']}": part["value"] for rank, part in listed}

    for ours, theirs in zip(map(flat, answers), map(flat, expected), strict=True):
        assert ours.pop("reason", None) == theirs.pop("reason", None)
        assert ours == pytest.approx(theirs, rel=1e-9, abs=1e-12)
