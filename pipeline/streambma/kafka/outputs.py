"""The messages of a pipeline's output topics."""

from functools import cache

from streambma.codecs.avro import header
from streambma.config.pipeline import Config
from streambma.kafka import messages
from streambma.kafka.clients import Outgoing
from streambma.results import Alert, Rejection, Update
from streambma.stream.stages.base import EncodedUpdate


class Outputs:
    """A message's key is its id, which a repeat of it shares."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._header = cache(self._make_header)

    def message(self, output: Update | EncodedUpdate | Alert | Rejection) -> Outgoing:
        if isinstance(output, EncodedUpdate):
            return Outgoing(self._config.output_topic("posteriors"), output.value, output.id.encode())
        name = messages.topic_of(output)
        value = self._header(name) + messages.encode(name, output, self._config.kafka.output_format)
        return Outgoing(self._config.output_topic(name), value, output.id.encode())

    def encoded_update(self, update: Update) -> EncodedUpdate:
        return EncodedUpdate(update.id, self.message(update).value or b"")

    def _make_header(self, name: str) -> bytes:
        kafka, text = self._config.kafka, messages.schema_text(messages.SCHEMA_OF_OUTPUT[name])
        return header(kafka, kafka.output_framing, self._config.output_topic(name), text)
