"""`[kafka.client]`: further settings for the clients, under librdkafka's names."""

from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any

ClientValue = bool | int | float | str

_EXACT = "the pipeline's own value is needed to count each row once"
# By pattern. A setting with a key of its own must go through that, or a worker's consumer would not follow it.
_REFUSED = {
    "acks request.required.acks enable.idempotence enable.gapless.guarantee retries message.send.max.retries "
    "queuing.strategy transaction* delivery.report.only.error isolation.level auto.offset.reset *auto.commit* "
    "enable.auto.offset.store offset.store.* enable.partition.eof allow.auto.create.topics group.* "
    "partition.assignment.strategy": _EXACT,
    "bootstrap.servers metadata.broker.list": "set kafka.brokers",
    "compression.type compression.codec": "set kafka.compression",
    "session.timeout.ms heartbeat.interval.ms max.poll.interval.ms": "set kafka.session_timeout",
    "delivery.timeout.ms message.timeout.ms": "set kafka.stall_timeout",
    "security.protocol sasl.* ssl.* https.* enable.ssl.* enable.sasl.*": (
        "use kafka.security_protocol and the settings that go with it; secrets come from the environment"
    ),
    "plugin.library.paths test.* *_cb on_delivery logger default.topic.config*": "it is no setting of a connection",
}
# The arguments of aiokafka's consumer that have a counterpart in librdkafka.
_FETCH_SETTINGS = {
    "client.rack": ("client_rack", str),
    "fetch.min.bytes": ("fetch_min_bytes", int),
    "fetch.max.bytes": ("fetch_max_bytes", int),
    "fetch.wait.max.ms": ("fetch_max_wait_ms", int),
    "fetch.message.max.bytes": ("max_partition_fetch_bytes", int),
    "max.partition.fetch.bytes": ("max_partition_fetch_bytes", int),
}


def checked_client_table(table: Any) -> dict[str, ClientValue]:
    """Validate the [kafka.client] table. No error quotes a value, since it may be a secret."""
    if not isinstance(table, Mapping):
        raise ValueError("write a table of client settings, such as linger.ms = 20")
    settings = dict(_flattened(table, ""))
    for name, value in settings.items():
        # librdkafka also takes a topic's settings with this prefix.
        plain = name.removeprefix("topic.")
        for patterns, reason in _REFUSED.items():
            if any(fnmatchcase(plain, pattern) for pattern in patterns.split()):
                raise ValueError(f"{name} cannot be set here: {reason}")
        if not isinstance(value, ClientValue):
            raise ValueError(f"{name} takes a number, text, true or false")
        if name.endswith((".ms", ".bytes")) and not isinstance(value, int | float) and not value.isdecimal():
            raise ValueError(f"{name} takes a number")
    return settings


def fetch_settings(client: Mapping[str, ClientValue]) -> dict[str, Any]:
    return {own: kind(client[name]) for name, (own, kind) in _FETCH_SETTINGS.items() if name in client}


def _flattened(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """TOML reads linger.ms, unquoted, as the key ms of a table."""
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
