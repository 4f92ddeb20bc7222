"""aiokafka's fetches, whole and with their bounds, from a log in any state that compaction leaves."""

from typing import Any, NamedTuple

from aiokafka.consumer import fetcher
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.structs import ConsumerRecord


class Fetch(NamedTuple):
    """All the records in offsets [start, end). Transactions and compaction may leave few, or none."""

    topic: str
    partition: int
    start: int
    end: int
    records: list[Any]


class WholeFetch(fetcher.FetchResult):  # type: ignore[misc]
    def getall(self, max_records: int | None = None) -> list[Any]:
        place = self._topic_partition
        if not self.has_more() or not self.check_assignment(place):
            return []
        state = self._assignment.state_value(place)
        if place.topic.endswith(".changelog"):
            # Faust would fail at a key that is not text. No worker writes one, so such a record is another's.
            records = [own for own in super().getall(max_records) if own.key and own.key.isascii()]
            if not records or records[-1].offset < state.position - 1:
                # Faust's recovery waits for a record at the log's last offset, which compaction may have removed.
                records.append(ConsumerRecord(*place, state.position - 1, 0, 0, b"compacted", None, None, 0, 0, ()))
            return records
        start = state.position
        # A batch's own records have all that a stage reads; wrapping each would cost more than decoding it.
        self._partition_records._consumer_record = lambda _, record: record
        records = list(self._partition_records._records_iterator)
        self._update_position()
        self._partition_records: Any = None
        return [Fetch(place.topic, place.partition, start, state.position, records)]


class Records(fetcher.PartitionRecords):  # type: ignore[misc]
    def _contains_abort_marker(self, batch: Any) -> bool:
        """The cleaner empties a producer's last control batch, and keeps its header (KAFKA-7467)."""
        marker = next(batch, None)
        return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)
