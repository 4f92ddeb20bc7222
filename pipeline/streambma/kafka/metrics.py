"""A worker's Prometheus metrics, and the HTTP routes that serve them and its health."""

import collections
import logging
import socket
import threading
from collections.abc import Callable, Iterable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from streambma.errors import InputError
from streambma.monitor.alerts.standing import OpenAlert

log = logging.getLogger(__name__)

_REGISTRY = CollectorRegistry()
ROWS = Counter("streambma_rows", "Usable rows read by this process.", ["topic"], registry=_REGISTRY)
REJECTED = Counter("streambma_rejected_rows", "Rows rejected by this process.", ["topic"], registry=_REGISTRY)
LATE = Counter("streambma_late_rows", "Rows read after their event-time window had closed.", registry=_REGISTRY)
LOST = Counter("streambma_lost_offsets", "Offsets deleted before they were read.", registry=_REGISTRY)
SCORED = Counter("streambma_scored_rows", "Rows scored by this process.", ["topic"], registry=_REGISTRY)
UNSCORED = Counter("streambma_unscored_rows", "Rows given a reason, and no score.", ["topic"], registry=_REGISTRY)
WINDOW_SECONDS = Histogram("streambma_window_seconds", "Time spent on one window.", ["agent"], registry=_REGISTRY)


class PartitionStatus(NamedTuple):
    topic: str
    partition: int
    lag: int
    checkpoint_age: float


class _Partitions(Collector):
    def __init__(self, owned: Callable[[], Iterable[PartitionStatus]]) -> None:
        self._owned = owned

    def collect(self) -> Iterable[GaugeMetricFamily]:
        labels = ["topic", "partition"]
        lag = GaugeMetricFamily("streambma_lag", "Offsets waiting in a partition that this worker owns.", labels=labels)
        age = GaugeMetricFamily("streambma_checkpoint_age_seconds", "Age of the oldest work not stored.", labels=labels)
        for status in self._owned():
            lag.add_metric([status.topic, str(status.partition)], status.lag)
            age.add_metric([status.topic, str(status.partition)], status.checkpoint_age)
        return lag, age


class _OpenAlerts(Collector):
    def __init__(self, alerts: Callable[[], Iterable[OpenAlert]]) -> None:
        self._alerts = alerts

    def collect(self) -> Iterable[GaugeMetricFamily]:
        about = "Alerts that have begun and not ended, over the keys that this worker owns."
        gauge = GaugeMetricFamily("streambma_open_alerts", about, labels=["kind", "severity"])
        for labels, count in collections.Counter((own.kind, own.severity) for own in self._alerts()).items():
            gauge.add_metric(labels, count)
        return [gauge]


def serve(
    host: str,
    port: int,
    checks: dict[str, Callable[[], bool]],
    owned: Callable[[], Iterable[PartitionStatus]],
    alerts: Callable[[], Iterable[OpenAlert]],
) -> None:
    """Serve /metrics and a route for each check, from a thread, until the process ends."""
    _REGISTRY.register(_Partitions(owned))
    _REGISTRY.register(_OpenAlerts(alerts))
    ProcessCollector(registry=_REGISTRY)

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            route, kind = self.path.partition("?")[0], "text/plain"
            if route == "/metrics":
                status, body, kind = 200, generate_latest(_REGISTRY), CONTENT_TYPE_LATEST
            elif route in checks:
                status, body = (200, b"ok\n") if checks[route]() else (503, b"unavailable\n")
            else:
                status, body = 404, b"not found\n"
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """Probes would drown the worker's own log."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, request: Any, client_address: Any) -> None:
            log.debug("an HTTP request failed", exc_info=True)

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise InputError(f"cannot listen on {host}:{port} ({error.strerror}); change --http-port") from error
    threading.Thread(target=server.serve_forever, daemon=True).start()
    log.info("serving /metrics, %s on http://%s:%d", ", ".join(checks), host, server.server_port)
