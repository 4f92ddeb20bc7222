"""The checkpoint protocol, on a table that can stop after any one record."""

import asyncio
import os

import pytest

from streambma.errors import BrokerError
from streambma.kafka.checkpoints import Checkpoints

OLD, NEW = [b"head", os.urandom(2_000_000)], [b"next", os.urandom(2_000_000)]


class Table(dict):
    def __init__(self):
        self.written = []
        self.crash_after = None

    def owner(self, partition=0):
        return Checkpoints(dict(self), partition, self.write, "the table")

    async def write(self, records):
        for key, value in records.items():
            if len(self.written) == self.crash_after:
                raise InterruptedError
            self.written.append(value)
            if value is None:
                self.pop(key, None)
            else:
                self[key] = value


def save(owner, position, parts):
    asyncio.run(owner.save(position, parts))


@pytest.mark.parametrize("records", range(10))
def test_a_crash_after_any_record_leaves_one_whole_checkpoint(records):
    table = Table()
    owner = table.owner()
    save(owner, 10, OLD)
    table.crash_after = len(table.written) + records
    with pytest.raises(InterruptedError):
        save(owner, 20, NEW)
    # Four chunks, then the manifest.
    assert table.owner().load() == ((20, b"".join(NEW)) if records >= 5 else (10, b"".join(OLD)))
    table.crash_after = None
    save(table.owner(), 30, [b"small"])
    assert len(table) == 2


def test_a_first_checkpoint_cut_short_is_no_checkpoint():
    table = Table()
    table.crash_after = 2
    with pytest.raises(InterruptedError):
        save(table.owner(), 10, OLD)
    assert table.owner().load() is None


@pytest.mark.parametrize("stale_position", [15, 50])
def test_a_frozen_owner_that_wakes_cannot_spoil_its_successor(stale_position):
    table = Table()
    frozen = table.owner()
    save(frozen, 10, OLD)
    save(table.owner(), 20, NEW)
    save(frozen, stale_position, [b"late", OLD[1]])
    assert table.owner().load() == (20, b"".join(NEW))


def test_only_what_changed_is_written_and_each_record_fits_a_broker():
    table = Table()
    owner = table.owner()
    save(owner, 10, OLD)
    assert max(map(len, table.written)) < 1_000_000
    table.written.clear()
    save(owner, 20, [b"next", OLD[1]])
    assert sum(len(value or b"") for value in table.written) < 1000


def test_partitions_are_apart():
    table = Table()
    save(table.owner(1), 10, [b"one"])
    save(table.owner(11), 20, [b"eleven"])
    assert table.owner(1).load() == (10, b"one")


def test_a_lost_chunk_is_an_error_and_not_a_fresh_start():
    table = Table()
    save(table.owner(), 10, OLD)
    del table[next(iter(table))]
    with pytest.raises(BrokerError, match="no checkpoint in the table is whole"):
        table.owner().load()
