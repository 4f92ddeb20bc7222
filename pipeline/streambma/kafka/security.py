"""TLS and SASL for each client library. Secrets come from the environment, and no message quotes them."""

import os
import ssl
from typing import TYPE_CHECKING, Any

from streambma.config.pipeline import KafkaSpec
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.kafka.oauth import TokenSource

USERNAME, PASSWORD = "STREAMBMA_KAFKA_USERNAME", "STREAMBMA_KAFKA_PASSWORD"
_KEY_PASSWORD = "STREAMBMA_KAFKA_KEY_PASSWORD"

_token_sources: dict[str, "TokenSource"] = {}


def login() -> tuple[str, str]:
    if missing := [name for name in (USERNAME, PASSWORD) if not os.environ.get(name)]:
        raise InputError(f"kafka.sasl_mechanism needs {' and '.join(missing)} in the environment")
    return os.environ[USERNAME], os.environ[PASSWORD]


def tls_context(spec: KafkaSpec) -> ssl.SSLContext:
    """Checks the broker's certificate and host name."""
    setting = "ca_file"
    try:
        context = ssl.create_default_context(cafile=spec.ca_file)
        if spec.cert_file:
            setting = f"cert_file and key_file (an encrypted key needs {_KEY_PASSWORD})"
            # Given no password at all, OpenSSL would prompt for one.
            context.load_cert_chain(spec.cert_file, spec.key_file, os.environ.get(_KEY_PASSWORD, ""))
    except OSError as error:
        raise InputError(f"cannot read kafka.{setting} as PEM: {error.strerror}") from error
    return context


def tls_files(spec: KafkaSpec) -> dict[str, str]:
    """Under the names that both of confluent-kafka's clients use."""
    tls_context(spec)
    settings = {
        "ssl.ca.location": spec.ca_file,
        "ssl.certificate.location": spec.cert_file,
        "ssl.key.location": spec.key_file,
        "ssl.key.password": spec.key_file and os.environ.get(_KEY_PASSWORD),
    }
    return {name: str(value) for name, value in settings.items() if value}


def token_source(spec: KafkaSpec) -> "TokenSource":
    """One for all the clients of a process, so that they share a token. Raises if it can get none."""
    # Its HTTP stack takes half a second to import.
    from streambma.kafka.oauth import TokenSource

    key = repr((spec.oauth_token_url, spec.oauth_scope, spec.oauth_extensions, spec.ca_file, login()))
    if key not in _token_sources:
        tls = tls_context(spec)
        # A private authority for the brokers does not mean that the identity provider has left the public ones.
        tls.load_default_certs()
        _token_sources[key] = TokenSource(spec, *login(), tls)
    return _token_sources[key]


def librdkafka_settings(spec: KafkaSpec) -> dict[str, Any]:
    settings: dict[str, Any] = {"security.protocol": spec.security_protocol} | (tls_files(spec) if spec.tls else {})
    if spec.oauth_token_url:
        settings |= {"sasl.mechanism": "OAUTHBEARER", "oauth_cb": token_source(spec).for_librdkafka}
    elif spec.sasl_mechanism:
        username, password = login()
        settings |= {"sasl.mechanism": spec.sasl_mechanism, "sasl.username": username, "sasl.password": password}
    return settings


def aiokafka_settings(spec: KafkaSpec) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "security_protocol": spec.security_protocol,
        "ssl_context": tls_context(spec) if spec.tls else None,
    }
    if spec.oauth_token_url:
        settings |= {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": token_source(spec)}
    elif spec.sasl_mechanism:
        username, password = login()
        settings |= {
            "sasl_mechanism": spec.sasl_mechanism,
            "sasl_plain_username": username,
            "sasl_plain_password": password,
        }
    return settings
