"""The scoring stage: the messages of `[score] topics` to their scores, by the models in `<name>.models`."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from streambma.codecs import codec_for
from streambma.codecs.base import Block, Record
from streambma.config.pipeline import Config
from streambma.kafka import metrics
from streambma.kafka.clients import Outgoing
from streambma.kafka.models import ModelFollower
from streambma.kafka.scores import Place, ScoreEncoder
from streambma.kafka.stages.writer import MessageWriter
from streambma.monitor.alerts.standing import OpenAlert
from streambma.serving.messages import MessageScorer
from streambma.serving.models import ModelSet
from streambma.serving.scoring import Question
from streambma.stream.batch import Batch
from streambma.stream.stages.base import Internal, Output, Source
from streambma.stream.steps import Step

# A worker that has just started, and has no model, waits so many seconds for one: its own may be on its way.
_FIRST_MODEL_SECONDS = 10.0


class NoState:
    @property
    def open_alerts(self) -> list[OpenAlert]:
        return []

    def sections(self) -> dict[str, object]:
        return {}


class PositionStage:
    """For a topic that is only scored. Scoring remembers nothing, so the checkpoint holds just the position."""

    idle_after = pause_every = close_after = math.inf

    def start(self, source: Source, partitions: int) -> NoState:
        return NoState()

    def restore(self, sections: Mapping[str, Any]) -> NoState:
        return NoState()

    def resume(self, state: NoState, *_: object) -> Step[Output, NoState]:
        yield from ()
        return state

    advance = pause = close = resume

    def open_windows(self, state: NoState) -> Sequence[Any]:
        return ()


class ScoringWriter(MessageWriter):
    def internal(self, event: Internal) -> Iterator[Outgoing]:
        """The posterior stage is not told if this topic loses messages, since the model lacks no row for that."""
        return iter(())


class TopicScorer:
    """Scores the records of these topics. `follower` is shared with the worker's other scorers."""

    def __init__(self, config: Config, topics: Iterable[str], follower: "LazyFollower") -> None:
        self._codecs = {topic: codec_for(config.kafka_for(topic), topic, config.label_columns) for topic in topics}
        self._scorer, self._encoder, self._follower = MessageScorer(config), ScoreEncoder(config), follower
        self._question = Question(None, config.score.time, config.score.explain, config.score.intervals)
        self._topic = config.output_topic("scores")

    def scores(self, source: Source, records: Sequence[Record]) -> Iterator[Outgoing]:
        if not (codec := self._codecs.get(source.topic)):
            return
        models, topic = self._follower.models(source), self._topic
        for block in codec.decode(codec.messages(records), self._scorer.fields(models)):
            deleted = dict.fromkeys(block.deleted, "the message deletes a record, and so has no row")
            batch = Batch(block.columns, {**deleted, **block.faults})
            answers = self._scorer.score(models, batch, self._question)
            owners = _owners(block, records, batch.size)
            if answers.messages is not None:
                owners = [owners[row] for row in answers.messages.tolist()]
            values = self._encoder.encode(answers, Place(*source, [own.offset for own in owners], bool(block.sizes)))
            yield from (Outgoing(topic, value, own.key) for value, own in zip(values, owners, strict=True))
            metrics.SCORED.labels(source.topic).inc(answers.count - len(answers.reasons))
            metrics.UNSCORED.labels(source.topic).inc(len(answers.reasons))


def _owners(block: Block, records: Sequence[Record], rows: int) -> Sequence[Record]:
    """The record that each of the block's rows came from."""
    if not block.sizes:
        return records[block.first : block.first + rows]
    return [records[at] for at, size in enumerate(block.sizes, block.first) for _ in range(size)]


class LazyFollower:
    """Connects when the first message is to be scored, by which time the models' topic exists."""

    def __init__(self, config: Config) -> None:
        self._config = config

    @cached_property
    def _started(self) -> tuple[ModelFollower, float]:
        return ModelFollower(self._config, group=self._config.name), time.monotonic()

    def models(self, source: Source) -> ModelSet:
        """The current ones, unless they have learned from other rows than this worker's config prepares."""
        config, (follower, started) = self._config, self._started
        follower.caught_up.wait(config.kafka.stall_timeout)
        # An input's own messages do not wait, since the first model may have to come from them.
        deadline = started + _FIRST_MODEL_SECONDS * (source.topic not in config.kafka.topics)
        while True:
            if (models := follower.current).query != config.prepare.sql:
                models = ModelSet({})
            if models.by_key or time.monotonic() >= deadline:
                return models
            time.sleep(0.05)
