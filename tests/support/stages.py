"""A worker's two stages, joined without a broker."""

import json
from collections import defaultdict

import numpy as np

from streambma.config.pipeline import Config
from streambma.config.stream import RecordSpec, WindowSpec
from streambma.kafka import messages
from streambma.kafka.scan import Stored
from streambma.kafka.stages.topology import topology
from streambma.stream.batch import Batch
from streambma.stream.driver import Driver
from streambma.stream.stages.base import Source
from streambma.stream.stages.state import dump_section, load_sections
from streambma.stream.state import Partition
from streambma.stream.steps import run
from streambma.stream.windows import CountWindows

SENT_AT = 1_700_000_000_000


def closed_windows(engine, batches, rows=None):
    """The windows that the driver closes in these batches of columns: of so many `rows`, or one for each batch."""
    driver, partition = Driver(engine, WindowSpec(), RecordSpec(), {}, CountWindows(rows)), Partition({})
    for columns in batches:
        partition, *_ = yield from driver.advance(partition, Batch(columns))


class Stages:
    """`combined` is the posterior stage's first partition, and `others` are its further ones."""

    def __init__(self, model, kafka=None, **tables):
        settings = {"name": "test", "kafka": {"topics": ["t"], "format": "json"} | (kafka or {}), "model": model}
        self.config = Config.checked(settings | tables)
        self.windows, self.posteriors, *_ = topology(self.config)
        count = self.config.kafka.summary_partitions
        self.combined, *others = (self.posteriors.stage.start(self.owner(number), count) for number in range(count))
        self.states, self.others = {}, dict(enumerate(others, 1))
        self.ends = defaultdict(int)
        self.summaries = []
        self.outputs = defaultdict(list)

    def owner(self, partition=0):
        return Source("test.summaries", partition)

    def run(self, step):
        return run(step, lambda message: self.publish(*message))

    def publish(self, topic, value, key=None, partition=0):
        output, record = topic.removeprefix("test."), Stored(0, None, key, value)
        if output != "summaries":
            self.outputs[output].append(messages.decode(output, value, topic))
            return
        state, sent = self.others[partition] if partition else self.combined, []
        state = run(self.posteriors.advance(state, self.owner(partition), [record]), sent.append)
        if partition:
            self.others[partition] = state
        else:
            self.summaries.append(record)
            self.combined = state
        for message in sent:
            self.publish(*message)

    def start(self, partition=0):
        if partition not in self.states:
            self.states[partition] = self.windows.stage.start(Source("t", partition), self.config.kafka.partitions)
            self.run(self.windows.resume(self.states[partition], Source("t", partition)))
        return self

    def feed(self, values, partition=0, fetch=1_000_000, sent_at=SENT_AT):
        """Dicts go as JSON, and anything else as it is. A pair is a key and a value. `sent_at` may be a list."""
        stamps = np.broadcast_to(sent_at, len(values := list(values))).tolist()
        pairs = [value if isinstance(value, tuple) else (None, value) for value in values]
        records = [
            Stored(offset, stamp, key, json.dumps(value).encode() if isinstance(value, dict) else value)
            for offset, (stamp, (key, value)) in enumerate(zip(stamps, pairs, strict=True), self.ends[partition])
        ]
        self.ends[partition] += len(records)
        for start in range(0, len(records), fetch):
            state = self.start(partition).states[partition]
            step = self.windows.advance(state, Source("t", partition), records[start : start + fetch])
            self.states[partition] = self.run(step)
        return self

    def pause(self):
        """The last update, once the open windows are counted."""
        for partition, state in self.states.items():
            self.states[partition] = self.run(self.windows.pause(state, Source("t", partition), self.ends[partition]))
        return self.outputs["posteriors"][-1] if self.outputs["posteriors"] else None

    def fall_silent(self, state=None, partition=0):
        """As if `quiet_seconds` had passed in a partition of the posterior stage."""
        self.run(self.posteriors.pause(state or self.combined, self.owner(partition), 0))

    def time_out(self, partition=0, windows=slice(None)):
        """As if `close_after` had passed for these of the partition's open windows."""
        state = self.states[partition]
        due = self.windows.open_windows(state)[windows]
        self.states[partition] = self.run(self.windows.close(state, Source("t", partition), self.ends[partition], due))
        return self

    def restart(self, like=None):
        """Go on from the stored form of these states, or of another's."""
        source = like or self

        def reload(node, state):
            parts = {name: dump_section(source.windows.setup, name, value) for name, value in state.sections().items()}
            stored = {name: b"".join(pieces) for name, pieces in parts.items()}
            return node.stage.restore(load_sections(node.setup, stored, "the state"))

        self.states = {partition: reload(self.windows, state) for partition, state in source.states.items()}
        self.others |= {partition: reload(self.posteriors, state) for partition, state in source.others.items()}
        self.combined, self.ends = reload(self.posteriors, source.combined), source.ends.copy()
        for partition, state in self.states.items():
            self.states[partition] = self.run(self.windows.resume(state, Source("t", partition)))
        for partition, state in [(0, self.combined), *self.others.items()]:
            self.run(self.posteriors.resume(state, self.owner(partition)))
        return self

    @property
    def closed(self):
        return [update for update in self.outputs["posteriors"] if not update["provisional"]]

    @property
    def latest(self):
        """Each key's last update."""
        return {update["key"]: update for update in self.outputs["posteriors"]}

    @property
    def reasons(self):
        return {rejection["offset"]: rejection["reason"] for rejection in self.outputs["rejected"]}
