"""The checkpoint protocol, on a table that can stop after any one record."""

import asyncio
import os

import pytest

from streambma.errors import BrokerError, InputError
from streambma.kafka import checkpoints

OLD, NEW = {"a": [b"head", os.urandom(2_000_000)]}, {"a": [b"next", os.urandom(2_000_000)]}


class Table(dict):
    def __init__(self):
        self.written = []
        self.dumped = []
        self.crash_after = None

    def owner(self, partition=0):
        return checkpoints.Writer(dict(self), partition, self.write, self.dump)

    def load(self, partition=0):
        return checkpoints.load(self, partition, "the table")

    def dump(self, name, parts):
        self.dumped.append(name)
        return parts

    async def write(self, records):
        for key, value in records.items():
            if len(self.written) == self.crash_after:
                raise InterruptedError
            self.written.append(value)
            if value is None:
                self.pop(key, None)
            else:
                self[key] = value


def save(owner, position, sections, confirmed=True):
    asyncio.run(owner.save(position, sections, confirmed=confirmed))


def joined(sections):
    return {name: b"".join(parts) for name, parts in sections.items()}


@pytest.mark.parametrize("records", range(12))
def test_a_crash_after_any_record_leaves_one_whole_checkpoint(records):
    table = Table()
    owner = table.owner()
    save(owner, 10, OLD)
    table.crash_after = len(table.written) + records
    with pytest.raises(InterruptedError):
        save(owner, 20, NEW)
    # Four chunks, a page, then the manifest.
    assert table.load() == ((20, joined(NEW)) if records >= 6 else (10, joined(OLD)))
    table.crash_after = None
    save(table.owner(), 30, {"a": [b"small"]})
    assert len(table) == 3


def test_a_first_checkpoint_cut_short_is_no_checkpoint():
    table = Table()
    table.crash_after = 2
    with pytest.raises(InterruptedError):
        save(table.owner(), 10, OLD)
    assert table.load() is None


@pytest.mark.parametrize("stale_position", [15, 50])
def test_a_frozen_owner_that_wakes_cannot_spoil_its_successor(stale_position):
    table = Table()
    frozen = table.owner()
    save(frozen, 10, OLD)
    save(table.owner(), 20, NEW)
    save(frozen, stale_position, {"a": [b"late", OLD["a"][1]]})
    assert table.load() == (20, joined(NEW))


def test_a_worker_that_loads_after_losing_its_partition_deletes_nothing():
    table = Table()
    owner = table.owner()
    save(owner, 10, OLD)
    save(table.owner(), 11, NEW, confirmed=False)
    save(owner, 20, OLD)
    assert table.load() == (20, joined(OLD))


def test_only_what_changed_is_written_and_each_record_fits_a_broker():
    table = Table()
    owner = table.owner()
    sections = OLD | {f"key {number}": [os.urandom(500)] for number in range(30_000)}
    save(owner, 10, sections)
    assert max(map(len, table.written)) < 1_000_000
    table.written.clear()
    table.dumped.clear()
    sections |= {"a": [b"next", OLD["a"][1]], "key 7": [b"new"]}
    save(owner, 20, sections)
    assert table.dumped == ["a", "key 7"]
    assert sum(len(value or b"") for value in table.written) < 30_000
    assert table.load() == (20, joined(sections))


def test_a_section_that_changes_little_is_patched_and_leaves_no_chunk_behind():
    table, rows = Table(), os.urandom(600_000)
    owner = table.owner()
    save(owner, 0, {"a": [b"0", rows]})
    for position in range(1, 151):
        table.written.clear()
        rows = rows[:1000] + os.urandom(50) + rows[1000:]
        save(owner, position, {"a": [b"%d" % position, rows]})
        assert table.load() == (position, {"a": b"%d" % position + rows})
        assert (sum(len(value or b"") for value in table.written) < 1000) == bool(position % 65)
    # A manifest, a page, two chunks, and the patches since position 130.
    assert len(table) == 24


@pytest.mark.parametrize("records", range(5))
def test_a_crash_among_patches_leaves_one_whole_checkpoint(records):
    table, rows = Table(), os.urandom(50_000)
    owner = table.owner()
    for position in range(3):
        save(owner, position, {"a": [rows + bytes(position)]})
    table.crash_after = len(table.written) + records
    with pytest.raises(InterruptedError):
        save(owner, 3, {"a": [rows + bytes(3)]})
    reached = 3 if records >= 3 else 2
    assert table.load() == (reached, {"a": rows + bytes(reached)})


def test_partitions_are_apart():
    table = Table()
    save(table.owner(1), 10, {"a": [b"one"]})
    save(table.owner(11), 20, {"a": [b"eleven"]})
    assert table.load(1) == (10, {"a": b"one"})


def test_a_lost_chunk_is_an_error_and_not_a_fresh_start():
    table = Table()
    save(table.owner(), 10, OLD)
    del table[next(iter(table))]
    with pytest.raises(BrokerError, match="no checkpoint in the table is whole"):
        table.load()


def test_a_later_format_is_refused():
    with pytest.raises(InputError, match="format version 3"):
        checkpoints.load({"0/writer/manifest/5": b"\x03?"}, 0, "the table")
