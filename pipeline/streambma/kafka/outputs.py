"""Publish to a pipeline's output topics, with ids that a repeat shares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import orjson

from streambma.codecs.avro import header
from streambma.codecs.base import Block, Record
from streambma.config.pipeline import Config
from streambma.kafka import messages
from streambma.kafka.clients import Outlet
from streambma.kafka.messages import Rejection
from streambma.monitor.alerts.monitor import Monitor
from streambma.monitor.alerts.standing import follow
from streambma.results import Alert, Update
from streambma.values import cells

# A rejected message's bytes, even as Base64, must leave its report under a broker's default limit.
_REPORTED_VALUE_BYTES = 700_000
_REPORTED_KEY_BYTES = 10_000


@dataclass(frozen=True)
class Encoded:
    id: str
    value: bytes


class Outputs:
    def __init__(self, config: Config, outlet: Outlet) -> None:
        self._config = config
        self._outlet = outlet
        self._header = cache(self._make_header)

    def publish(self, output: str, message: Update | Alert | Rejection) -> None:
        self.send(output, self.encoded(output, message))

    def encoded(self, output: str, message: Update | Alert | Rejection) -> Encoded:
        body = messages.encode(output, message, self._config.kafka.output_format)
        return Encoded(message.id, self._header(output) + body)

    def send(self, output: str, message: Encoded) -> None:
        self._outlet.publish(self._config.output_topic(output), message.value, key=message.id.encode())

    def alert(self, alert: Alert, update_id: str, key: str | None = None) -> None:
        name = self._config.name
        alert_id = messages.message_id(name, update_id, key, alert.kind, alert.terms)
        self.publish("alerts", replace(alert, id=alert_id, pipeline=name, key=key, update_id=update_id))

    def announce(self, monitor: Monitor, alerts: Sequence[Alert], update_id: str, key: str | None = None) -> Monitor:
        """Publish alerts, and keep track of those that are open."""
        standing = monitor.standing
        for alert in alerts:
            self.alert(alert, update_id, key)
            standing, _ = follow(standing, alert.kind, alert.severity, alert.terms)
        return replace(monitor, standing=standing) if alerts else monitor

    def rows_lost(self, topic: str, partition: int, start: int, end: int) -> None:
        name = self._config.name
        alert = Alert(
            id=messages.message_id(name, "rows_lost", topic, partition, start, end),
            pipeline=name,
            n=0,
            kind="rows_lost",
            severity="critical",
            terms=[],
            message=f"Offsets {start} to {end - 1} of {topic}, partition {partition}, were deleted unread.",
            evidence={"partition": float(partition), "first_offset": float(start), "offsets": float(end - start)},
        )
        self.publish("alerts", alert)

    def reject(self, topic: str, partition: int, record: Record, block: Block, row: int, reason: str) -> None:
        whole, place = record.value, None
        if block.sizes:
            # Repeating the message for each bad row in it would multiply its size.
            values = {name: cells.cell(column, row) for name, column in block.columns.items()}
            whole, place = (
                orjson.dumps(values, default=str, option=orjson.OPT_PASSTHROUGH_DATETIME),
                block.row_in_message(row),
            )
        key = record.key and record.key[:_REPORTED_KEY_BYTES]
        value = whole and whole[:_REPORTED_VALUE_BYTES]
        rejection = Rejection(
            id=messages.message_id(self._config.name, topic, partition, record.offset, place),
            pipeline=self._config.name,
            topic=topic,
            partition=partition,
            offset=record.offset,
            reason=reason,
            key=key,
            value=value,
            truncated=(key, value) != (record.key, whole),
            row=place,
        )
        self.publish("rejected", rejection)

    def _make_header(self, output: str) -> bytes:
        kafka, text = self._config.kafka, messages.schema_text(messages.SCHEMA_OF_OUTPUT[output])
        return header(kafka, kafka.output_framing, self._config.output_topic(output), text)
