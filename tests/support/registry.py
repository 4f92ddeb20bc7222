"""A stand-in for Confluent's Schema Registry on 127.0.0.1, with the few routes that its clients need here."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        entry = {"subject": self.path.split("/")[2], "version": 1} | body
        if entry not in self.server.schemas:
            self.server.schemas.append(entry)
        self._answer(200, entry | {"id": self.server.schemas.index(entry) + 1})

    def do_GET(self):
        self.server.lookups += 1
        route = self.path.partition("?")[0]
        for number, entry in enumerate(self.server.schemas, 1):
            if route in (f"/schemas/ids/{number}", f"/subjects/{entry['subject']}/versions/1"):
                return self._answer(200, entry | {"id": number})
        return self._answer(404, {"error_code": 40403 if route.startswith("/schemas/") else 404, "message": "none"})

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
