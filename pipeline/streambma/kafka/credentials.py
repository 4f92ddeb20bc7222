"""The SASL user name and password. They come from the environment, and no message quotes them."""

import os

from streambma.errors import InputError

USERNAME, PASSWORD = "STREAMBMA_KAFKA_USERNAME", "STREAMBMA_KAFKA_PASSWORD"


def login() -> tuple[str, str]:
    if missing := [name for name in (USERNAME, PASSWORD) if not os.environ.get(name)]:
        raise InputError(f"kafka.sasl_mechanism needs {' and '.join(missing)} in the environment")
    return os.environ[USERNAME], os.environ[PASSWORD]
