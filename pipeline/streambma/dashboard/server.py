"""The dashboard's web server. It answers GET alone, and serves a fixed set of paths."""

import ipaddress
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import orjson

from streambma.dashboard.board import Board
from streambma.errors import InputError
from streambma.report import html

_STATIC = Path(__file__).parent / "static"
_SCRIPTS = {"/chart.js": "chart.umd.min.js", "/dashboard.js": "dashboard.js"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


@contextmanager
def serve(board: Board, host: str, port: int) -> Iterator[str]:
    """Serve in the background, and yield the page's address. Port 0 takes any free one."""
    try:
        server = _Server(board, host, port)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {error.strerror}; choose another --port or --host"
        ) from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{f'[{host}]' if ':' in host else host}:{server.server_address[1]}/"
        finally:
            server.shutdown()


class _Server(ThreadingTCPServer):
    allow_reuse_address = sys.platform != "win32"
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, board: Board, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.board = board
        self.local = _is_local(str(self.server_address[0]))

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def do_GET(self) -> None:
        try:
            address, host = urlsplit(self.path), urlsplit(f"//{self.headers.get('Host', '')}").hostname
        except ValueError:
            self.send_error(HTTPStatus.BAD_REQUEST)
            return
        # Another site can point its own name at 127.0.0.1, and its pages could then read this one.
        if self.server.local and not _is_local(host or ""):
            self.send_error(HTTPStatus.FORBIDDEN, "Open the dashboard as localhost or 127.0.0.1")
        elif found := self._content(address.path, dict(parse_qsl(address.query, keep_blank_values=True))):
            kind, body = found
            self.send_response(HTTPStatus.OK)
            described = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
            for name, value in (_HEADERS | described).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _content(self, path: str, query: dict[str, str]) -> tuple[str, bytes] | None:
        board, key = self.server.board, query.get("key") or None
        if path == "/":
            return "text/html", html.render("dashboard.html", name=board.name).encode()
        if path in _SCRIPTS:
            return "text/javascript", (_STATIC / _SCRIPTS[path]).read_bytes()
        if path == "/view.json":
            answer = {"status": board.status(key)._asdict(), "view": board.view(key, query.get("revision", ""))}
            return "application/json", orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY)
        if path == "/coefficients.csv" and (table := board.csv(key)):
            return "text/csv", table
        return None

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing: an open page makes a request every second."""


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
