"""A webhook's receiver on 127.0.0.1, and an outage that `notify` must come through."""

import json
import os
import subprocess
import threading
import time
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from streambma.kafka.clients import Publisher
from streambma.kafka.outputs import Outputs
from streambma.results import Alert, record_of
from streambma.stream.stages.overall import identified
from support.commands import COMMAND

SECRET = "T0KEN-s3cret"


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status, headers, *text = self.server.answers.pop(0) if self.server.answers else (200, {})
        content = "".join(text).encode()
        self.server.times.append(time.monotonic())
        self.server.requests.append((self.path, dict(self.headers)))
        if status == 200:
            self.server.taken.append(body)
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(content))}).items():
            self.send_header(name, value)
        self.end_headers()
        if content:
            self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextmanager
def receiver(answers=(), port=0):
    """It gives these answers, each a status, headers and perhaps a body, and 200 from then on."""
    with ThreadingHTTPServer(("127.0.0.1", port), _Handler) as server:
        server.answers, server.requests, server.taken, server.times = list(answers), [], [], []
        server.url = f"http://127.0.0.1:{server.server_port}/hooks/{SECRET}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def start_notify(pipeline, url, *flags, command=COMMAND):
    log = pipeline.path.with_suffix(".notify")
    with log.open("a") as errors:
        environment = os.environ | {"STREAMBMA_WEBHOOK": url}
        process = subprocess.Popen([*command, "notify", str(pipeline.path), *flags], stderr=errors, env=environment)
    process.log = log
    pipeline.workers.append(process)
    return process


def publish_alerts(pipeline, *alerts, **options):
    """Write records made by `alert` to the pipeline's alerts topic, as JSON."""
    pipeline.produce(alerts, topic=f"{pipeline.name}.alerts", **options)


def alert(kind, severity, *terms, key=None, message="Something.", **fields):
    record = record_of(Alert.of(0, kind, severity, list(terms), message))
    return record | {"id": uuid.uuid4().hex, "pipeline": "p", "key": key} | fields


def through_an_outage(pipeline, seconds):
    """Publish 30 warnings: before, during and after an outage, halfway through which `notify` is killed.

    Returns the numbers of those that arrived, in order, and the log.
    """
    publisher, log = Publisher(pipeline.config.kafka), pipeline.path.with_suffix(".notify")
    outputs = Outputs(pipeline.config)

    def publish(numbers):
        for number in numbers:
            for kind, severity, message in (
                ("sign_flipped", "warning", "It flipped."),
                ("term_entered", "info", "It entered."),
            ):
                alert = identified(Alert.of(number, kind, severity, ["x"], message), pipeline.name, f"update {number}")
                publisher.send(outputs.message(alert))
        publisher.flush()

    with receiver() as before:
        publish(range(10))
        first = start_notify(pipeline, before.url)
        pipeline.wait_until(lambda: log.read_text().count("posted alert") == 10)
    publish(range(10, 15))
    pipeline.wait_until(lambda: "has not taken" in log.read_text())
    time.sleep(seconds / 2)
    first.kill()
    first.wait()
    # A worker that restarts publishes some again.
    publish(range(8, 20))
    second = start_notify(pipeline, before.url)
    time.sleep(seconds / 2)
    with receiver(port=before.server_port) as after:
        publish(range(20, 30))
        pipeline.wait_until(lambda: after.taken and after.taken[-1]["n"] == 29)
        second.terminate()
        assert second.wait(60) == 0
    return [alert["n"] for alert in before.taken + after.taken], log.read_text()
