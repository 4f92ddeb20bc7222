"""The HTTP server of `serve`: POST /predict, and routes for its health and metrics."""

import asyncio
import logging
import signal
import time
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from typing import NamedTuple, Protocol

import orjson
from aiohttp import web
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from streambma.errors import InputError
from streambma.serving.models import ModelSet
from streambma.serving.requests import Refusal, RequestScorer, question_of, rows_of
from streambma.serving.scoring import NO_MODEL

log = logging.getLogger(__name__)

# A client has so many seconds to send its body. Beyond so many requests in hand, further ones are turned away.
_BODY_SECONDS, _MOST_IN_HAND = 30.0, 256
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 10.0)
_ROUTES = "the routes are POST /predict, and GET /health, /ready and /metrics"


class Limits(NamedTuple):
    rows: int
    size: int


class ModelSource(Protocol):
    """Where the models come from. Another thread may replace them at any time."""

    @property
    def models(self) -> ModelSet: ...

    @property
    def checked_at(self) -> float:
        """When it last saw that there was no newer model, by `time.monotonic`."""

    def scorer(self) -> tuple[ModelSet, RequestScorer]:
        """The current models, and what prepares rows for them."""


class Server:
    """Rows are scored in one thread, so that the other routes answer while a large request is at work."""

    def __init__(self, source: ModelSource, limits: Limits) -> None:
        self._source, self._limits, self._in_hand = source, limits, 0
        self._thread = ThreadPoolExecutor(1, "score")
        self._registry = own = CollectorRegistry()
        self._requests = Counter("streambma_requests", "Requests to /predict, by status.", ["status"], registry=own)
        self._rows = Counter("streambma_served_rows", "Rows answered.", ["scored"], registry=own)
        self._seconds = Histogram("streambma_request_seconds", "Time to answer.", buckets=_SECONDS, registry=own)
        models = Gauge("streambma_models", "Keys that have a model.", registry=own)
        models.set_function(lambda: len(source.models.by_key))
        age = Gauge("streambma_models_unchecked_seconds", "Time since the last look for a newer model.", registry=own)
        age.set_function(lambda: time.monotonic() - source.checked_at)
        ProcessCollector(registry=own)

    async def run(self, host: str, port: int, on_listening: Callable[[str], None]) -> None:
        """Until SIGTERM or SIGINT, after which the requests in hand are still answered."""
        app = web.Application(client_max_size=self._limits.size + 1, middlewares=[_refusals_as_json])
        checks = [web.get("/health", self._health), web.get("/ready", self._ready), web.get("/metrics", self._metrics)]
        app.add_routes([web.post("/predict", self._predict), *checks])
        # A compressed body could be far larger than the limit says.
        runner, stopped = (
            web.AppRunner(app, access_log=None, auto_decompress=False, shutdown_timeout=10),
            asyncio.Event(),
        )
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, host, port).start()
            except OSError as error:
                raise InputError(
                    f"cannot listen on {host}:{port}: {error.strerror}; choose another --port or --host"
                ) from error
            on_listening(f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}")
            await stopped.wait()
        finally:
            await runner.cleanup()

    async def _predict(self, request: web.Request) -> web.Response:
        self._in_hand, status = self._in_hand + 1, HTTPStatus.INTERNAL_SERVER_ERROR
        try:
            if self._in_hand > _MOST_IN_HAND:
                raise Refusal(HTTPStatus.TOO_MANY_REQUESTS, f"{_MOST_IN_HAND} requests are waiting; try again soon")
            body = await self._body(request)
            with self._seconds.time():
                response = await asyncio.get_running_loop().run_in_executor(
                    self._thread, self._answer, request.query, body
                )
            status = HTTPStatus.OK
            return response
        except Refusal as refusal:
            status = refusal.status
            raise
        finally:
            self._in_hand -= 1
            self._requests.labels(status.value).inc()

    async def _body(self, request: web.Request) -> bytes:
        if request.headers.get("Content-Encoding", "identity").lower() != "identity":
            raise Refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "the body is compressed; send it as plain JSON")
        try:
            if (request.content_length or 0) <= self._limits.size:
                async with asyncio.timeout(_BODY_SECONDS):
                    if len(body := await request.read()) <= self._limits.size:
                        return body
        except TimeoutError:
            raise Refusal(HTTPStatus.REQUEST_TIMEOUT, f"the body did not come in {_BODY_SECONDS:g} seconds") from None
        except (ConnectionError, web.RequestPayloadError):
            raise Refusal(HTTPStatus.BAD_REQUEST, "the body was cut short") from None
        except web.HTTPRequestEntityTooLarge:
            pass
        raise Refusal(
            HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            f"the body has more than {self._limits.size:,} bytes; send fewer rows at once, or raise --max-bytes",
        )

    def _answer(self, parameters: Mapping[str, str], body: bytes) -> web.Response:
        question, rows = question_of(parameters), rows_of(body, self._limits.rows)
        models, scorer = self._source.scorer()
        if not models.by_key:
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, NO_MODEL)
        answers = scorer.score(models, rows, question)
        self._rows.labels("true").inc(answers.count - len(answers.reasons))
        self._rows.labels("false").inc(len(answers.reasons))
        records = answers.records(models.figure_names, explained="explain" in parameters)
        response = web.Response(body=orjson.dumps(records), content_type="application/json")
        if len(answers.scored) == 1 and (update_id := answers.scored[0].model.update_id):
            response.headers["Streambma-Update"] = update_id
        return response

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _ready(self, request: web.Request) -> web.Response:
        if not self._source.models.by_key:
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, NO_MODEL)
        return await self._health(request)

    async def _metrics(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_LATEST})


@web.middleware
async def _refusals_as_json(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refusal as refusal:
        return web.json_response({"error": str(refusal)}, status=refusal.status)
    except (web.HTTPNotFound, web.HTTPMethodNotAllowed) as error:
        allowed = {"Allow": error.headers["Allow"]} if "Allow" in error.headers else None
        return web.json_response({"error": _ROUTES}, status=error.status, headers=allowed)
    except Exception:
        log.exception("a request failed")
        return web.json_response({"error": "the server failed; its log says why"}, status=500)
