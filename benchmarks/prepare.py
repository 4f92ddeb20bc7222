"""What a query costs a worker, how long a period of many units takes to close, and how the counts' memory grows.

The worker's own stages run in this process, on fetches of the size that it asks for, and are timed in CPU seconds.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np
import pandas as pd

from streambma.codecs import codec_class, codec_for
from streambma.config.pipeline import Config
from streambma.kafka.scan import Stored
from streambma.kafka.stages.topology import topology
from streambma.stream.stages.base import Source
from streambma.stream.stages.state import dump_section
from streambma.stream.steps import run

MESSAGES, SEGMENTS, UNITS, REPEATS = 200_000, 10_000, 100_000, 3
SQL = "select * from input join segments using (segment) where severity <> 'damage only'"


class Worker:
    """All the stages of one input partition, without Kafka's clients."""

    def __init__(self, **tables):
        self.config = Config.checked({"name": "bench", **tables})
        self.nodes = {topic: node for node in topology(self.config) for topic in node.topics}
        self.states = {topic: node.stage.start(Source(topic, 0), 1) for topic, node in self.nodes.items()}
        self.updates, self.offset = 0, 0

    def fetches(self, messages):
        size = codec_class(self.config.kafka).fetch_bytes // len(messages[0])
        records = [Stored(self.offset + at, None, None, value) for at, value in enumerate(messages)]
        self.offset += len(records)
        return [records[start : start + size] for start in range(0, len(records), size)]

    def seconds(self, messages):
        fetches, started = self.fetches(messages), time.process_time()
        for records in fetches:
            self.advance("raw", records)
        return time.process_time() - started

    def advance(self, topic, records):
        outputs = []
        self.states[topic] = run(
            self.nodes[topic].advance(self.states[topic], Source(topic, 0), records), outputs.append
        )
        self.updates += sum(own.topic.endswith(".posteriors") for own in outputs)
        for other in self.nodes:
            if passed := [Stored(0, None, own.key, own.value) for own in outputs if own.topic == other]:
                self.advance(other, passed)

    def stored_bytes(self):
        return sum(
            sum(map(len, dump_section(self.nodes[topic].setup, name, value)))
            for topic, state in self.states.items()
            for name, value in state.sections().items()
        )


def encoded(frame, form):
    codec = codec_for(Config.checked({"name": "n", "kafka": kafka(form), "model": {"formula": "y ~ x"}}).kafka)
    return [codec.encode([row]) for row in frame.to_dict("records")]


def kafka(form):
    return {"topics": ["raw"], "format": form}


def inventory(folder, rng, count):
    segments = pd.DataFrame({"segment": [f"S{number}" for number in range(count)]})
    segments = segments.assign(aadt=rng.lognormal(8.7, 0.7, count).round(), length=rng.uniform(0.3, 3, count).round(2))
    segments.to_csv(folder / "segments.csv", index=False)
    return segments, {"segments": folder / "segments.csv"}


def query_cost(folder, rng):
    """Against the same messages with the inventory's columns in them already. The filter leaves out one in twenty."""
    segments, tables = inventory(folder, rng, SEGMENTS)
    crashes = pd.DataFrame(rng.normal(size=(MESSAGES, 8)).round(3), columns=[f"x{at}" for at in range(8)])
    crashes["segment"] = rng.choice(segments.segment, MESSAGES)
    crashes["severity"] = rng.choice(["damage only", "injury"], MESSAGES, p=[0.05, 0.95])
    crashes["y"] = 1 * (rng.logistic(size=MESSAGES) < 0.5 * crashes.x0 - 0.3 * crashes.x1)
    model = {"formula": f"y ~ {' + '.join(crashes.columns[:8])} + log(aadt) + length", "family": "binomial"}
    raw, joined = encoded(crashes, "json"), encoded(crashes.merge(segments, how="left"), "json")
    for rows in 500, "auto", 50_000:
        settings = {"kafka": kafka("json"), "model": model, "window": {"rows": rows}}
        count, prepare = MESSAGES // 4 if rows == 500 else MESSAGES, {"sql": SQL, "tables": tables}
        Worker(**settings, prepare=prepare).seconds(raw[:60_000])
        pairs = [
            (Worker(**settings).seconds(joined[:count]), Worker(**settings, prepare=prepare).seconds(raw[:count]))
            for _ in range(REPEATS)
        ]
        plain, queried = (1e6 * statistics.median(side) / count for side in zip(*pairs, strict=True))
        detail = f"{plain:.1f} and {queried:.1f} µs a message"
        common.verdict(f"rate with a filter and a join, rows = {rows}", detail, plain / queried, 0.75, 0.9)


def counting(folder, rng):
    segments, tables = inventory(folder, rng, UNITS)
    settings = {
        "kafka": kafka("json"),
        "prepare": {"tables": tables},
        "count": {"by": "segment", "over": "segments", "every": "month", "into": "crashes"},
        "window": {"time_column": "occurred"},
        "model": {"formula": "crashes ~ log(aadt) + offset(log(length))", "family": "negative-binomial"},
    }

    def events(month, count):
        chances = segments.aadt * segments.length
        days = rng.integers(1, 29, count)
        frame = pd.DataFrame({"segment": rng.choice(segments.segment, count, p=chances / chances.sum())})
        return encoded(frame.assign(occurred=[f"2024-{month:02}-{day:02}" for day in days]), "json")

    worker, closings = Worker(**settings), []
    for month in range(1, 6):
        worker.seconds(events(month, 20_000))
        updates, taken = worker.updates, worker.seconds(events(month + 1, 1))
        assert worker.updates == updates + 1
        closings.append(taken)
    print(f"a period of {UNITS:,} units closes in {', '.join(f'{own:.2f}' for own in closings)} s", flush=True)
    print(f"the state after {len(closings)} periods: {worker.stored_bytes() / 1e6:.1f} MB")
    worker = Worker(**settings)
    for thousands in range(100, 401, 100):
        taken = worker.seconds(messages := events(1, 100_000))
        size = f"{worker.stored_bytes() / 1e6:.2f} MB"
        print(f"{thousands:,},000 events in an open period: {size}, {1e6 * taken / len(messages):.1f} µs an event")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for study in query_cost, counting:
            if study.__name__ in (sys.argv[1:] or [study.__name__]):
                study(Path(name), np.random.default_rng(0))
