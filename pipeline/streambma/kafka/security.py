"""TLS and SASL for each client library."""

from typing import TYPE_CHECKING, Any

from streambma.config.pipeline import KafkaSpec
from streambma.kafka.credentials import login
from streambma.tls import tls_context, tls_files

if TYPE_CHECKING:
    from streambma.kafka.oauth import TokenSource

_token_sources: dict[str, "TokenSource"] = {}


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
