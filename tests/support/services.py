"""Real Alertmanager, PostgreSQL and Kafka Connect with Debezium, on 127.0.0.1 and without Docker."""

import json
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress
from urllib.request import urlopen

from support.broker import launch, unavailable


@contextmanager
def running(command, log, is_ready, **options):
    """Run a server until the block ends, or the test process dies. Returns once `is_ready()` is true."""
    guard = subprocess.Popen(launch.node.GUARD, stdin=subprocess.PIPE, process_group=0)
    with log.open("a") as output:
        server = subprocess.Popen(command, stdout=output, stderr=output, process_group=guard.pid, **options)
    try:
        deadline = time.monotonic() + 600
        while not is_ready():
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()[-5000:]
            time.sleep(0.1)
        yield
    finally:
        guard.communicate()
        server.wait()


def get(url):
    """The body of the answer, or None if the server gives none yet."""
    with suppress(OSError), urlopen(url, timeout=30) as answer:
        return answer.read()
    return None


class Alertmanager:
    """Tells the webhook at `notified` of each alert that has fired for a second, and of its resolution."""

    def __init__(self, folder, notified):
        self._program = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
        if not self._program:
            unavailable("install Alertmanager (Debian: prometheus-alertmanager)")
        self._folder, self._address = folder, f"{launch.HOST}:{launch.free_port()}"
        self.url = f"http://{self._address}/api/v2/alerts"
        route = {"receiver": "people", "group_by": ["..."], "group_wait": "1s", "group_interval": "1s"}
        config = {"route": route, "receivers": [{"name": "people", "webhook_configs": [{"url": notified}]}]}
        (folder / "alertmanager.yml").write_text(json.dumps(config))

    def running(self):
        flags = [
            f"--config.file={self._folder}/alertmanager.yml",
            f"--storage.path={self._folder}/data",
            f"--web.listen-address={self._address}",
            "--cluster.listen-address=",
        ]
        return running([self._program, *flags], self._folder / "log", lambda: get(f"http://{self._address}/-/ready"))

    def firing(self):
        """By their `alertname`."""
        return {alert["labels"]["alertname"]: alert for alert in json.loads(get(self.url))}
