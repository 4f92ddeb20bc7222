"""The messages of the events topic, by which the event stage reaches the count stage. Each is in the stored form."""

import logging
from collections.abc import Sequence

from streambma.codecs.base import Record
from streambma.state import format as state_format
from streambma.stream.count.messages import Events
from streambma.stream.stages.base import Source

log = logging.getLogger(__name__)


def read_events(source: Source, records: Sequence[Record]) -> list[Events]:
    """A foreign record is logged and passed over. It would otherwise stop every worker that comes to it, for good."""
    events = []
    for record in records:
        try:
            events.append(state_format.load(record.value or b"", Events, f"{source.topic}, offset {record.offset},"))
        except state_format.Unreadable as error:
            log.warning("passing over a record that is not this pipeline's: %s", error)
    return events
