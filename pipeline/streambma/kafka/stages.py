"""What the two agents compute. Each turns its state and a fetch's records into a new state, and publishes.

Given the same state and records they publish the same messages, which is what makes a replay safe.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from streambma.engine.core import Engine, Stream, Summary
from streambma.engine.monitor import Monitor, observe
from streambma.engine.parts import Combiner, Parts
from streambma.engine.spec import ModelSpec
from streambma.errors import InputError
from streambma.features.rows import Rows
from streambma.kafka import messages
from streambma.kafka.clients import Publisher
from streambma.kafka.config import Config
from streambma.kafka.handoff import Handoff, Inbox
from streambma.kafka.messages import Rejection
from streambma.kafka.observations import codec_for, decode_columns
from streambma.results import Alert, Position, Posterior

# A rejected message's bytes, even as Base64, must leave its report under a broker's default limit.
_REPORTED_VALUE_BYTES = 700_000
_REPORTED_KEY_BYTES = 10_000

State = TypeVar("State")


class Record(Protocol):
    offset: int
    key: bytes | None
    value: bytes | None


class Stage(Protocol[State]):
    @property
    def state_type(self) -> type[State]: ...

    def start(self) -> State: ...

    def adopt(self, stored: State, place: str) -> State:
        """A stored state under today's config, or an InputError if they conflict."""

    def advance(self, state: State, topic: str, partition: int, records: Sequence[Record]) -> State: ...

    def pause(self, state: State, topic: str, partition: int, position: int) -> None:
        """The partition has gone quiet."""


@dataclass(frozen=True)
class WindowState:
    spec: ModelSpec
    stream: Stream


@dataclass(frozen=True)
class PosteriorState:
    spec: ModelSpec
    inbox: Inbox
    parts: Parts
    monitor: Monitor


class _Publishing:
    def __init__(self, config: Config, publisher: Publisher) -> None:
        self.config = config
        self.publisher = publisher
        self.engine = Engine(config.model)

    def _publish(self, output: str, message: Posterior | Alert | Rejection) -> None:
        value = messages.encode(output, message, self.config.kafka.output_format)
        self.publisher.publish(self.config.output_topic(output), value, key=message.id.encode())

    def _require_same_model(self, stored: ModelSpec, place: str) -> None:
        if stored != self.config.model and (conflict := self.config.model.conflict(stored)):
            raise InputError(
                f"{place} was built for another model: {conflict}. Restore that setting, "
                "or give the config a new name to start afresh from the input topics"
            )


class WindowStage(_Publishing):
    """Observations to summaries, for one input partition at a time."""

    state_type = WindowState

    def __init__(self, config: Config, publisher: Publisher) -> None:
        super().__init__(config, publisher)
        self.engine = Engine(config.model, relay=not self.engine.method.partitioned)
        self._codec = codec_for(config.kafka)

    def start(self) -> WindowState:
        return WindowState(self.config.model, self.engine.start())

    def adopt(self, stored: WindowState, place: str) -> WindowState:
        self._require_same_model(stored.spec, place)
        return WindowState(self.config.model, self.engine.adopt(stored.stream))

    def advance(self, state: WindowState, topic: str, partition: int, records: Sequence[Record]) -> WindowState:
        def hand_off(summary: Summary, rows: Rows, last_row: int) -> None:
            self._hand_off(Handoff(state.spec, topic, partition, records[last_row].offset + 1, False, summary, rows))

        values = [record.value for record in records]
        columns, faults = decode_columns(self._codec, values, self.engine.coding.columns)
        stream, rejections = self.engine.step(state.stream, columns, self.config.window.rows, faults, hand_off)
        for row, reason in rejections.items():
            self._reject(topic, partition, records[row], reason)
        return replace(state, stream=stream)

    def pause(self, state: WindowState, topic: str, partition: int, position: int) -> None:
        if state.stream.pending:
            self._hand_off(
                Handoff(
                    state.spec,
                    topic,
                    partition,
                    position,
                    True,
                    self.engine.provisional(state.stream),
                    state.stream.open,
                )
            )

    def _hand_off(self, handoff: Handoff) -> None:
        for piece in handoff.pieces():
            self.publisher.publish(self.config.summaries_topic, piece, key=handoff.source.encode())

    def _reject(self, topic: str, partition: int, record: Record, reason: str) -> None:
        key = record.key and record.key[:_REPORTED_KEY_BYTES]
        value = record.value and record.value[:_REPORTED_VALUE_BYTES]
        rejection = Rejection(
            id=messages.message_id(self.config.name, topic, partition, record.offset),
            pipeline=self.config.name,
            topic=topic,
            partition=partition,
            offset=record.offset,
            reason=reason,
            key=key,
            value=value,
            truncated=(key, value) != (record.key, record.value),
        )
        self._publish("rejected", rejection)


class PosteriorStage(_Publishing):
    """Summaries to posterior updates and alerts."""

    state_type = PosteriorState

    def __init__(self, config: Config, publisher: Publisher) -> None:
        super().__init__(config, publisher)
        self._combiner = Combiner(self.engine)

    def start(self) -> PosteriorState:
        return PosteriorState(self.config.model, Inbox(), Parts(), Monitor())

    def adopt(self, stored: PosteriorState, place: str) -> PosteriorState:
        self._require_same_model(stored.spec, place)
        return replace(stored, spec=self.config.model)

    def advance(self, state: PosteriorState, topic: str, partition: int, records: Sequence[Record]) -> PosteriorState:
        for record in records:
            place = f"{topic}, offset {record.offset},"
            source = (record.key or b"").decode(errors="replace")
            inbox, handoff = state.inbox.receive(source, record.value or b"", place)
            state = replace(state, inbox=inbox)
            if handoff:
                self._require_same_model(handoff.spec, place)
                state = self._update(state, handoff)
        return state

    def pause(self, state: PosteriorState, topic: str, partition: int, position: int) -> None:
        """Nothing is held back here."""

    def _update(self, state: PosteriorState, handoff: Handoff) -> PosteriorState:
        name = self.config.name
        combined, arrival = self._combiner.receive(
            state.parts, handoff.source, handoff.summary, handoff.rows, provisional=handoff.provisional
        )
        monitor, posterior, alerts = observe(state.monitor, arrival, self.config.alerts)
        parts = sorted(state.inbox.latest.values(), key=lambda part: (part.topic, part.partition))
        update_id = messages.message_id(name, [(part.topic, part.partition, part.progress) for part in parts])
        positions = [Position(topic=part.topic, partition=part.partition, offset=part.offset) for part in parts]
        self._publish("posteriors", replace(posterior, id=update_id, pipeline=name, positions=positions))
        for alert in alerts:
            alert_id = messages.message_id(update_id, alert.kind, alert.terms)
            self._publish("alerts", replace(alert, id=alert_id, pipeline=name, update_id=update_id))
        return replace(state, parts=combined, monitor=monitor)
