"""The messages of `<name>.models`, and a reader that follows them.

A model travels in pieces that fit a broker's limit. The first piece's key is the model's key, which is empty without
`group_by`. Each further piece's key adds a zero byte and its number. A value is this header, and then a slice of what
`serving/published.py` describes:

    format version (1 byte), digest of the whole model (16), index (4), pieces (4)
"""

import hashlib
import logging
import struct
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator

from streambma.codecs.base import Record
from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka.checkpoints import CHUNK_BYTES
from streambma.kafka.clients import Outgoing
from streambma.kafka.scan import Scanner
from streambma.serving import published
from streambma.serving.models import Model, ModelSet
from streambma.serving.published import Standing
from streambma.stream.stages.partials import owner_of

log = logging.getLogger(__name__)

VERSION = 1
_HEADER = struct.Struct("<B16sII")
_POLL_SECONDS, _RETRY_SECONDS = 0.1, 1.0


def encode(config: Config, key: str, model: bytes) -> Iterator[Outgoing]:
    """An empty `model` says that the key has none any more, as when all of its rows have been withdrawn."""
    digest, starts = hashlib.sha256(model).digest(), range(0, len(model) or 1, CHUNK_BYTES)
    for index, start in enumerate(starts):
        value = _HEADER.pack(VERSION, digest, index, len(starts)) + model[start : start + CHUNK_BYTES]
        yield Outgoing(config.output_topic("models"), value, (f"{key}\0{index}" if index else key).encode())


class ModelReader:
    """Keeps each key's last model. `current` is replaced whole, so other threads may read it at any time.

    After a `deploy`, a key keeps its old model until its new one comes, if both read the same rows.
    """

    def __init__(self, topic: str) -> None:
        self.current = ModelSet({})
        self._standing: Standing | None = None
        self._topic = topic
        self._models: dict[str, tuple[Standing, Model]] = {}
        self._pieces = defaultdict[str, dict[int, tuple[bytes, bytes]]](dict)

    def read(self, records: Iterable[Record]) -> None:
        whole: dict[str, tuple[int, bytes]] = {}
        try:
            for record in records:
                if found := self._assembled(record):
                    # Only a key's last model is decoded, and in the order of the log.
                    whole.pop(found[0], None)
                    whole[found[0]] = record.offset, found[1]
        finally:
            for key, (offset, data) in whole.items():
                self._take(key, data, f"{self._topic}, offset {offset},")
            if whole and (last := self._standing):
                by_key = {key: own for key, (_, own) in self._models.items()}
                self.current = ModelSet(by_key, last.group_by, last.deployment, last.query)

    def _assembled(self, record: Record) -> tuple[str, bytes] | None:
        name, value = (record.key or b"").decode(errors="replace"), record.value or b""
        if len(value) < _HEADER.size or value[0] != VERSION:
            log.warning("passing over %s, offset %d, which is not a model of this release", self._topic, record.offset)
            return None
        _, digest, index, total = _HEADER.unpack_from(value)
        key = name.rpartition("\0")[0] if index else name
        self._pieces[key][index] = digest, value[_HEADER.size :]
        pieces = [piece for _, (own, piece) in sorted(self._pieces[key].items()) if own == digest]
        if len(pieces) < total:
            return None
        del self._pieces[key]
        return key, b"".join(pieces)

    def _take(self, key: str, data: bytes, place: str) -> None:
        if not data:
            self._models.pop(key, None)
            return
        try:
            standing, model = published.load(data, place)
        except InputError as error:
            log.warning("passing over a record: %s", error)
            return
        known = self._standing or standing
        if standing.deployment < known.deployment:
            return
        if (standing.group_by, standing.query) != (known.group_by, known.query):
            self._models = {}
        self._models[key], self._standing = (standing, model), standing
        if standing.complete and standing.deployment:
            owner, count = owner_of(key, standing.partitions), standing.partitions
            older = [name for name, (own, _) in self._models.items() if own.deployment < standing.deployment]
            for name in older:
                if owner_of(name, count) == owner:
                    del self._models[name]


class ModelFollower(ModelReader):
    """Follows the topic from a thread, until the process ends. While Kafka is away it keeps the models that it has.

    Kafka wants the name of a `group` that the user may read, though nothing joins it.
    """

    def __init__(self, config: Config, group: str | None = None) -> None:
        super().__init__(config.output_topic("models"))
        self._config, self._group = config, group
        # Set once all that the topic held at the start has been read.
        self.caught_up = threading.Event()
        # When the topic was last read to its end, by `time.monotonic`.
        self.read_at = time.monotonic()
        threading.Thread(target=self._follow, name="models", daemon=True).start()

    def _follow(self) -> None:
        failure = ""
        while True:
            try:
                # After any failure the topic is read from its start, since it may have been made anew.
                with Scanner(self._config, self._group) as scanner:
                    position, self._standing, self._models = scanner.bounds(self._topic, 0)[0], None, {}
                    while True:
                        position, failure = self._read_on(scanner, position), ""
                        time.sleep(_POLL_SECONDS)
            except (BrokerError, InputError) as error:
                if str(error) != failure:
                    log.warning("cannot follow %s, and will go on trying: %s", self._topic, failure := str(error))
                time.sleep(_RETRY_SECONDS)

    def _read_on(self, scanner: Scanner, position: int) -> int:
        if (end := scanner.bounds(self._topic, 0)[1]) < position:
            raise BrokerError("it has been made anew")
        self.read(scanner.read(self._topic, 0, position, end))
        self.read_at = time.monotonic()
        self.caught_up.set()
        return end
