"""Tokens for SASL's OAUTHBEARER, by the client credentials grant of OAuth 2.0."""

import asyncio
import logging
import ssl
import threading
import time

from aiokafka.abc import AbstractTokenProvider
from authlib.integrations.httpx_client import OAuth2Client, OAuthError

from streambma.config.pipeline import KafkaSpec
from streambma.errors import BrokerError
from streambma.kafka.credentials import PASSWORD, USERNAME

log = logging.getLogger(__name__)

# librdkafka asks again at four fifths of a token's life, and must then be given a new one.
_RENEW_AT = 0.5
_UNSTATED_LIFE_SECONDS = 300.0


class TokenSource(AbstractTokenProvider):  # type: ignore[misc]
    """Serves both client libraries, from any thread. The first token is fetched at once, to fail with the cause."""

    def __init__(self, spec: KafkaSpec, client_id: str, secret: str, tls: ssl.SSLContext) -> None:
        self._spec, self._client_id = spec, client_id
        self._client = OAuth2Client(client_id, secret, scope=spec.oauth_scope, verify=tls, timeout=spec.request_timeout)
        self._lock = threading.Lock()
        self._token, self._expires_at, self._renew_at = "", 0.0, 0.0
        self._fetch()

    def for_librdkafka(self, _config: str | None) -> tuple[str, float, str, dict[str, str]]:
        return *self._current(), self._client_id, self.extensions()

    async def token(self) -> str:
        return (await asyncio.to_thread(self._current))[0]

    def extensions(self) -> dict[str, str]:
        return self._spec.oauth_extensions

    def _current(self) -> tuple[str, float]:
        """The token, and when it expires. While none is to be had the old one serves, for as long as Kafka takes it."""
        with self._lock:
            if time.time() >= self._renew_at:
                try:
                    self._fetch()
                except BrokerError as error:
                    log.warning("%s", error)
                    self._renew_at = time.time() + 1
            return self._token, self._expires_at

    def _fetch(self) -> None:
        url, asked_at = self._spec.oauth_token_url, time.time()
        try:
            answer = self._client.fetch_token(url, grant_type="client_credentials")
            token, life = answer["access_token"], float(answer.get("expires_in") or _UNSTATED_LIFE_SECONDS)
        except OAuthError as error:
            raise BrokerError(
                f"{url} gives no token ({error.error!s:.60}); check {USERNAME}, {PASSWORD} and kafka.oauth_scope"
            ) from None
        except (KeyError, TypeError, ValueError):
            raise BrokerError(f"the answer from {url} holds no token; check kafka.oauth_token_url") from None
        except Exception as error:  # the HTTP library's own types come through
            raise BrokerError(f"cannot get a token from {url} ({error!s:.200}); check kafka.oauth_token_url") from None
        self._token, self._expires_at, self._renew_at = str(token), asked_at + life, asked_at + _RENEW_AT * life
