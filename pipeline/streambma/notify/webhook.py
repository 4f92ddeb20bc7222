"""Post JSON to one address until it is taken. The address may be a secret, so no message holds any part of it."""

import base64
import hashlib
import json
import logging
import math
import os
import random
import re
import socket
import ssl
import time
from collections.abc import Callable
from email.utils import mktime_tz, parsedate_tz
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import SplitResult, unquote, urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

from streambma.errors import InputError
from streambma.report.text import printable

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 15.0
_FIRST_WAIT, _LONGEST_WAIT, _LONGEST_ASKED = 0.5, 30.0, 86_400.0
_BODY_BYTES, _SHOWN_CHARACTERS, _SHORTEST_SECRET = 65_536, 200, 3
# The statuses below 500 after which the same request may yet succeed.
_TRY_AGAIN = (408, 425, 429)


class _NoRedirects(HTTPRedirectHandler):
    def redirect_request(self, *_: Any) -> None:
        """urllib would follow with a GET, whose success would pass for delivery."""


class Webhook:
    def __init__(self, address: str, sleep: Callable[[float], None] = time.sleep) -> None:
        try:
            parts = urlsplit(address := address.strip())
            sound = parts.scheme in ("http", "https") and parts.port != 0 and (parts.hostname or "").encode("idna")
        except ValueError:
            sound = False
        if not sound or not re.fullmatch(r"[!-~]+", address):
            raise InputError("the webhook must be one http:// or https:// address, with other characters %-encoded")
        self.digest = hashlib.sha256(address.encode()).hexdigest()[:12]
        self._url = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        self._headers = {"Content-Type": "application/json", "User-Agent": "streambma"}
        if parts.username is not None:
            login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
            self._headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        self._opener, self._sleep = build_opener(_NoRedirects), sleep
        self._secrets = _secret_parts(parts, self._headers.get("Authorization", ""))
        self._answered_at = -math.inf
        # How many attempts have failed so far.
        self.failures = 0

    def deliver(self, alert_id: str | None, body: Callable[[], object], spacing: float = 0.0) -> float | None:
        """Post until the receiver accepts, and return the time on its clock, if it gives one.

        `body` is called for each attempt. Attempts are at least `spacing` seconds after the last answer. Raises
        InputError if the receiver's answer means that it will never accept.
        """
        what = f"alert {alert_id}" if alert_id else "the open alerts"
        wait, headers = _FIRST_WAIT, self._headers | ({"Idempotency-Key": alert_id} if alert_id else {})
        while True:
            if (too_early := self._answered_at + spacing - time.monotonic()) > 0:
                self._sleep(too_early)
            request, asked = Request(self._url, json.dumps(body(), allow_nan=False).encode(), headers), 0.0
            try:
                with self._opener.open(request, timeout=_TIMEOUT_SECONDS) as accepted:
                    return _http_date(accepted.headers.get("Date", ""))
            except HTTPError as answer:
                status = f"{answer.code}{self._explanation(answer)}"
                if answer.code < 500 and answer.code not in _TRY_AGAIN:
                    raise InputError(
                        f"the webhook answered {status} to {what}; check its address and --format. "
                        "The next start goes on from there"
                    ) from None
                cause, asked = f"it answered {status}", _retry_after(answer.headers.get("Retry-After", ""))
            except (OSError, HTTPException) as error:
                cause = _cause(error.reason if isinstance(error, URLError) else error)
            finally:
                self._answered_at = time.monotonic()
            self.failures += 1
            # At random, so that clients which failed together do not try again together.
            seconds = max(asked, wait * random.uniform(0.5, 1.0))
            log.warning("the webhook has not taken %s (%s); trying again in %.1f s", what, cause, seconds)
            self._sleep(seconds)
            wait = min(2 * wait, _LONGEST_WAIT)

    def _explanation(self, answer: HTTPError) -> str:
        """The start of an error's body, such as Slack's channel_is_archived, less any part of the address in it."""
        try:
            with answer:
                text = answer.read(_BODY_BYTES).decode(errors="replace")
        except (OSError, HTTPException):
            return ""
        text = " ".join(self._secrets.sub("…", text).split())
        return f' "{printable(text[:_SHOWN_CHARACTERS])}"' if text else ""


def _secret_parts(address: SplitResult, authorization: str) -> re.Pattern[str]:
    """Matches the credentials and each word of the address, since a server may quote them with its own escapes."""
    words = re.findall(rf"[^\W_]{{{_SHORTEST_SECRET},}}", f"{address.geturl()} {unquote(address.geturl())}")
    whole = [address.hostname, address.password, unquote(address.password or ""), authorization.removeprefix("Basic ")]
    longest_first = sorted(filter(None, {*words, *whole}), key=len, reverse=True)
    return re.compile("|".join(map(re.escape, longest_first)), re.IGNORECASE)


def _http_date(text: str) -> float | None:
    """The seconds since 1970 that a header's date stands for, or None if it is no date."""
    try:
        return mktime_tz(date) if (date := parsedate_tz(text)) else None
    except (ValueError, OverflowError):
        return None


def _retry_after(text: str) -> float:
    """The seconds that the header asks for, as a number or as a date; 0 if it is neither."""
    try:
        seconds = date - time.time() if (date := _http_date(text)) else float(text)
    except ValueError:
        return 0.0
    return min(seconds, _LONGEST_ASKED) if seconds > 0 else 0.0


def _cause(error: object) -> str:
    """Why a connection failed. The library's own message is not used, because it may quote the address."""
    match error:
        case ssl.SSLCertVerificationError():
            return "its certificate is not trusted for that host; SSL_CERT_FILE names other authorities"
        case ssl.SSLError():
            return "TLS failed"
        case socket.gaierror():
            return "its host name is not known"
        case TimeoutError():
            return f"no answer in {_TIMEOUT_SECONDS:g} seconds"
        case OSError(errno=int(number)):
            return os.strerror(number).lower()
    return "its answer broke off, or was not HTTP"
