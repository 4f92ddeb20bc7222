"""The updates that a pipeline published last."""

from collections.abc import Callable
from typing import Any, NamedTuple

from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka import messages
from streambma.kafka.scan import Scanner
from streambma.results import order_of
from streambma.stream.state import NO_KEY

# The very last message will not do: after a restart it may repeat one that others have overtaken.
_LOOK_BACK = 200


class Published(NamedTuple):
    """`timestamp` is in milliseconds since 1970."""

    update: dict[str, Any]
    timestamp: int


def latest_updates(
    config: Config, warn: Callable[[str], None], *, every_key: bool = True, at: int | None = None
) -> dict[str, Published]:
    """Each key's last update. The whole topic is read only if `every_key` is wanted of a keyed pipeline.

    Given a time to look `at`, updates whose last row came after it are passed over, as are those with no time.
    A message that is not streambma's is skipped, with a warning.
    """
    topic, latest = config.output_topic("posteriors"), dict[str, Published]()
    with Scanner(config) as scanner:
        first, end = scanner.bounds(topic, 0)
        while end > first and not latest:
            start = first if every_key and config.window.group_by else max(first, end - _LOOK_BACK)
            for record in scanner.read(topic, 0, start, end):
                try:
                    update = messages.decode("posteriors", record.value or b"", f"{topic}, offset {record.offset},")
                except InputError as error:
                    warn(f"warning: {error}")
                    continue
                if at is not None and (update["time"] is None or update["time"] > at):
                    continue
                key = update["key"] or NO_KEY
                if key not in latest or order_of(update) >= order_of(latest[key].update):
                    latest[key] = Published(update, record.timestamp or 0)
            end = start
    # A key that the model in force lacks is no longer the pipeline's.
    newest = max((own.update["deployment"] for own in latest.values()), default=0)
    return {key: own for key, own in latest.items() if own.update["deployment"] == newest}
