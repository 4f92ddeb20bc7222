"""Real Alertmanager, PostgreSQL and Kafka Connect with Debezium, on 127.0.0.1 and without Docker."""

import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import urlopen

from support.broker import ROOT, launch, require_launcher, unavailable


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
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(30)
        guard.communicate()
        server.wait()


def manuals_settings(page):
    """Each block of Java properties on a page of the manual."""
    blocks = re.findall(r"```properties\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    return [dict(line.split("=", 1) for line in block.splitlines()) for block in blocks]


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


class Postgres:
    def __init__(self, programs):
        self._programs, self.port = programs, launch.free_port()

    def sql(self, statements):
        """What psql prints."""
        command = [self._programs / "psql", "-XqAt", "-v", "ON_ERROR_STOP=1", *self._login]
        result = subprocess.run(command, input=statements, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def is_ready(self):
        return subprocess.run([self._programs / "pg_isready", "-q", *self._login]).returncode == 0

    @property
    def _login(self):
        return ["-h", launch.HOST, "-p", str(self.port), "-U", "postgres"]


@contextmanager
def postgres():
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not found:
        unavailable("install PostgreSQL's server (Debian: postgresql)")
    programs = Path(found).resolve().parent
    database = Postgres(programs)
    with tempfile.TemporaryDirectory() as folder:
        # PostgreSQL refuses to run as root.
        options = {"cwd": folder, "user": "postgres" if os.geteuid() == 0 else None}
        shutil.chown(folder, options["user"] or os.geteuid())
        initdb = [programs / "initdb", "-D", "data", "-U", "postgres", "-A", "trust", "--no-sync"]
        subprocess.run(initdb, check=True, capture_output=True, **options)
        settings = {"listen_addresses": launch.HOST, "port": database.port, "unix_socket_directories": ""}
        settings |= {"wal_level": "logical", "fsync": "off", "timezone": "UTC"}
        command = [programs / "postgres", "-D", "data", *(f"--{name}={value}" for name, value in settings.items())]
        with running(command, Path(folder, "log"), database.is_ready, **options):
            yield database


@contextmanager
def connect(broker, folder, connectors):
    """A standalone Kafka Connect that runs these connectors. Returns once each of Debezium's has taken its snapshot."""
    require_launcher()
    (folder / "plugins").mkdir()
    (folder / "plugins/all").symlink_to(Path(launch.resolve_classpath(launch.POM.with_name("debezium.pom.xml"))).parent)
    worker = {
        "bootstrap.servers": broker,
        "listeners": f"http://{launch.HOST}:{launch.free_port()}",
        "key.converter": "org.apache.kafka.connect.json.JsonConverter",
        "value.converter": "org.apache.kafka.connect.json.JsonConverter",
        "offset.storage.file.filename": folder / "offsets",
        "plugin.path": folder / "plugins",
        "plugin.discovery": "service_load",
    }
    files = [folder / f"{number}.properties" for number in range(len(connectors) + 1)]
    for file, settings in zip(files, [worker, *connectors], strict=True):
        file.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    java = ["java", "-Xmx500m", *launch.JVM_OPTIONS, "-Dorg.slf4j.simpleLogger.log.io.debezium=info"]
    command = [*java, "-cp", launch.resolve_classpath(), "org.apache.kafka.connect.cli.ConnectStandalone", *files]
    log, sources = folder / "log", sum("slot.name" in settings for settings in connectors)
    with running(command, log, lambda: log.read_text().count("Processing messages") >= sources):
        yield
