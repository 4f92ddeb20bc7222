"""A worker's two stages, joined without a broker."""

import json
from collections import defaultdict

from streambma.config.pipeline import Config
from streambma.kafka import messages
from streambma.kafka.scan import Stored
from streambma.kafka.stages import PosteriorStage, WindowStage
from streambma.kafka.state import dump_section, load_sections

SENT_AT = 1_700_000_000_000


class Stages:
    def __init__(self, model, kafka=None, **tables):
        settings = {"name": "test", "kafka": {"topics": ["t"], "format": "json"} | (kafka or {}), "model": model}
        self.config = Config.checked(settings | tables)
        self.windows, self.posteriors = WindowStage(self.config, self), PosteriorStage(self.config, self)
        self.states, self.combined = {}, self.posteriors.start()
        self.others = defaultdict(self.posteriors.start)
        self.ends = defaultdict(int)
        self.summaries = []
        self.outputs = defaultdict(list)

    def publish(self, topic, value, *, key=None, partition=0):
        output = topic.removeprefix("test.")
        if output == "summaries" and partition:
            records = [Stored(0, None, key, value)]
            self.others[partition] = self.posteriors.advance(self.others[partition], topic, partition, records)
        elif output == "summaries":
            self.summaries.append(Stored(0, None, key, value))
            self.combined = self.posteriors.advance(self.combined, topic, 0, [self.summaries[-1]])
        else:
            self.outputs[output].append(messages.decode(output, value, topic))

    def feed(self, values, partition=0, fetch=1_000_000, sent_at=SENT_AT):
        """Dicts go as JSON, and anything else as it is. A pair is a key and a value."""
        pairs = [value if isinstance(value, tuple) else (None, value) for value in values]
        records = [
            Stored(offset, sent_at, key, json.dumps(value).encode() if isinstance(value, dict) else value)
            for offset, (key, value) in enumerate(pairs, self.ends[partition])
        ]
        self.ends[partition] += len(records)
        for start in range(0, len(records), fetch):
            state = self.states.get(partition) or self.windows.start("t", partition)
            self.states[partition] = self.windows.advance(state, "t", partition, records[start : start + fetch])
        return self

    def pause(self):
        """The last update, once the open windows are counted."""
        for partition, state in self.states.items():
            self.windows.pause(state, "t", partition, self.ends[partition])
        return self.outputs["posteriors"][-1]

    def time_out(self, partition=0, windows=slice(None)):
        """As if `close_after` had passed for these of the partition's open windows."""
        state = self.states[partition]
        due = self.windows.open_windows(state)[windows]
        self.states[partition] = self.windows.close(state, "t", partition, self.ends[partition], due)
        return self

    def restart(self, like=None):
        """Go on from the stored form of these states, or of another's."""
        source = like or self

        def reload(stage, state):
            parts = {name: dump_section(source.windows.setup, name, value) for name, value in state.sections().items()}
            stored = {name: b"".join(pieces) for name, pieces in parts.items()}
            return stage.restore(load_sections(stage.setup, stored, "the state"))

        self.states = {partition: reload(self.windows, state) for partition, state in source.states.items()}
        self.others |= {partition: reload(self.posteriors, state) for partition, state in source.others.items()}
        self.combined, self.ends = reload(self.posteriors, source.combined), source.ends.copy()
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
