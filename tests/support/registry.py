"""Schema registries on 127.0.0.1: Apicurio, and a stand-in for Confluent's with the few routes needed here."""

import json
import subprocess
import tarfile
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote
from urllib.request import urlopen

from support.broker import launch, require_launcher


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        entry = {"subject": unquote(self.path.partition("?")[0].split("/")[2]), "version": 1} | body
        if entry not in self.server.schemas:
            self.server.schemas.append(entry)
        self._answer(200, entry | {"id": self.server.schemas.index(entry) + 1})

    def do_GET(self):
        """An entry may have its own `id`, in the context of its subject, a `guid`, and a mark that it is `deleted`."""
        self.server.lookups += 1
        route, _, query = unquote(self.path).partition("?")
        asked = dict(parse_qsl(query))
        entries = [{"id": number, "version": 1} | entry for number, entry in enumerate(self.server.schemas, 1)]
        for entry in sorted(entries, key=lambda entry: entry["subject"] != asked.get("subject")):
            routes = [f"/schemas/ids/{entry['id']}", f"/schemas/guids/{entry.get('guid')}"]
            if not entry.get("deleted") or asked.get("deleted", "").lower() == "true":
                routes.append(f"/subjects/{entry['subject']}/versions/1")
            if route in routes:
                return self._answer(200, entry)
        code = {"schemas": 40403, "subjects": 40401}.get(route.split("/")[1], 404)
        return self._answer(404, {"error_code": code, "message": "none"})

    def _answer(self, status, body):
        if self.headers["Authorization"] != self.server.authorization:
            status, body = 401, {"error_code": 401, "message": "Unauthorized"}
        data = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


@contextmanager
def mock_registry():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.schemas, server.lookups, server.authorization = [], 0, None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@contextmanager
def apicurio(folder):
    """Yields the address of its Confluent API."""
    require_launcher()
    (archive,) = Path(launch.resolve_classpath(launch.POM.with_name("apicurio.pom.xml"))).parent.glob("*.tar.gz")
    with tarfile.open(archive) as files:
        files.extractall(folder)
    port, (jar,) = launch.free_port(), folder.glob("*-runner.jar")
    listen = [f"-Dquarkus.http.host={launch.HOST}", f"-Dquarkus.http.port={port}"]
    url = f"http://{launch.HOST}:{port}/apis/ccompat/v6"
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(
            ["java", "-Xmx300m", *launch.JVM_OPTIONS, *listen, "-jar", jar], stdout=log, stderr=log
        )
    try:
        deadline = time.monotonic() + 300
        while not _answers(url):
            assert server.poll() is None and time.monotonic() < deadline, (folder / "log").read_text()
            time.sleep(0.2)
        yield url
    finally:
        server.kill()
        server.wait()


def _answers(url):
    with suppress(OSError), urlopen(f"{url}/subjects", timeout=30):
        return True
    return False
