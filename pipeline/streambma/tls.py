"""The TLS files that the clients of Kafka, of the schema registry and of the identity provider share."""

import os
import ssl
from pathlib import Path

from streambma.errors import InputError
from streambma.settings import Settings

_KEY_PASSWORD = "STREAMBMA_KAFKA_KEY_PASSWORD"


class TlsSpec(Settings):
    """The keys of the config's [kafka] table that name TLS files."""

    ca_file: Path | None = None
    """The certificate authorities to trust, in PEM. Without it, the system's are trusted."""
    cert_file: Path | None = None
    """A client certificate, in PEM."""
    key_file: Path | None = None
    """That certificate's private key, in PEM."""


def tls_context(spec: TlsSpec) -> ssl.SSLContext:
    """A context that checks the server's certificate and host name. Raises InputError if a file cannot be read."""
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


def tls_files(spec: TlsSpec) -> dict[str, str]:
    """The files as settings for confluent-kafka, whose Kafka and registry clients use the same names."""
    tls_context(spec)
    settings = {
        "ssl.ca.location": spec.ca_file,
        "ssl.certificate.location": spec.cert_file,
        "ssl.key.location": spec.key_file,
        "ssl.key.password": spec.key_file and os.environ.get(_KEY_PASSWORD),
    }
    return {name: str(value) for name, value in settings.items() if value}
