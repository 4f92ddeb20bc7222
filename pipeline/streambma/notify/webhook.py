"""Post JSON to one address until it is taken. The address may be a secret, so no message holds any part of it."""

import base64
import hashlib
import json
import logging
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
from urllib.parse import unquote, urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

from streambma.errors import InputError

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 15.0
_FIRST_WAIT, _LONGEST_WAIT, _LONGEST_ASKED = 0.5, 30.0, 86_400.0
# Beside these, and a server's own errors, the same request would get the same answer.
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

    def deliver(self, alert_id: str, payload: Callable[[], object]) -> None:
        """Returns once the receiver has taken it. Raises InputError if it never will."""
        wait, headers = _FIRST_WAIT, self._headers | {"Idempotency-Key": alert_id}
        while True:
            request, asked = Request(self._url, json.dumps(payload(), allow_nan=False).encode(), headers), 0.0
            try:
                self._opener.open(request, timeout=_TIMEOUT_SECONDS).close()
                return
            except HTTPError as answer:
                answer.close()
                if answer.code < 500 and answer.code not in _TRY_AGAIN:
                    raise InputError(
                        f"the webhook answered {answer.code} to alert {alert_id}; check its address and --format. "
                        "The next start goes on from that alert"
                    ) from None
                cause, asked = f"it answered {answer.code}", _retry_after(answer.headers.get("Retry-After", ""))
            except (OSError, HTTPException) as error:
                cause = _cause(error.reason if isinstance(error, URLError) else error)
            # At random, so that those who failed together do not try again together.
            seconds = max(asked, wait * random.uniform(0.5, 1.0))
            log.warning("the webhook has not taken alert %s (%s); trying again in %.1f s", alert_id, cause, seconds)
            self._sleep(seconds)
            wait = min(2 * wait, _LONGEST_WAIT)


def _retry_after(text: str) -> float:
    """The seconds that the header asks for, as a number or as a date; 0 if it is neither."""
    try:
        date = parsedate_tz(text)
        seconds = mktime_tz(date) - time.time() if date else float(text)
    except (ValueError, OverflowError):
        return 0.0
    return min(seconds, _LONGEST_ASKED) if seconds > 0 else 0.0


def _cause(error: object) -> str:
    """In words of our own, since the library's may quote the address."""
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
