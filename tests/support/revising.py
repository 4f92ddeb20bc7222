"""A feed that repeats, corrects and withdraws its records, the records that it ends with, and its forms on the wire."""

import json
import time
import zlib
from collections import Counter
from typing import NamedTuple

import fastavro
import numpy as np
import pandas as pd

from streambma import OnlineBMA
from streambma.codecs.avro_writing import to_avro
from support.data import CRASH_FORMULA, CRASH_LEVELS, dataset
from support.oracle import figures

FORMS = ("plain", "json", "flattened", "avro")
_AVRO_TYPES = {"i": "long", "f": "double", "O": "string"}


class Event(NamedTuple):
    """`op` is Debezium's, or "again" for a repeat."""

    op: str
    before: dict | None
    after: dict | None

    @property
    def id(self):
        return (self.after or self.before)["id"]


class Revised(NamedTuple):
    events: list[Event]
    final: pd.DataFrame

    @property
    def counts(self):
        ops = Counter(event.op for event in self.events)
        return {"n": len(self.final), "repeats": ops["again"], "corrections": ops["u"], "withdrawals": ops["d"]}


def revised(frame, correct, seed=0, shares=(0.1, 0.1, 0.02)):
    """The frame's rows in order, with so many repeats, corrections and withdrawals of earlier ones among them."""
    random, table, living, events = np.random.default_rng(seed), {}, [], []
    for number, row in enumerate(frame.to_dict("records")):
        table[number] = row | {"id": number}
        living.append(number)
        events.append(Event("r" if number < 100 else "c", None, table[number]))
        for op, share in zip(("again", "u", "d"), shares, strict=True):
            if random.random() < share:
                # Half come soon after their record, and half at any time.
                at = random.integers(max(len(living) - 20, 0) * (random.random() < 0.5), len(living))
                old = table[living[at]]
                new = {"again": old, "u": old | correct(old, random), "d": None}[op]
                events.append(Event("again" if new == old else op, old, new))
                if new:
                    table[old["id"]] = new
                else:
                    del table[living.pop(at)]
    return Revised(events, pd.DataFrame(table.values()))


def remeasured(row, random):
    return {"y": row["y"] + random.normal(1), "g": str(random.choice(["a", "b", "c"]))}


def revised_crashes(seed=0, rows=None):
    """The model, and the crash records in their own order. One correction in five reports a death."""

    def correct(row, random):
        return {"ageOFocc": row["ageOFocc"] + 1} | ({"dead": "dead"} if random.random() < 0.2 else {})

    crashes = dataset("nassCDS").dropna(subset="yearVeh")[CRASH_FORMULA.replace("~", "+").split(" + ")][:rows]
    return {"formula": CRASH_FORMULA, "family": "binomial", "levels": CRASH_LEVELS}, revised(crashes, correct, seed)


def wire(feed, form, folder):
    """The [kafka] settings of a form, and each event's messages as keys and values."""
    if form == "plain":
        return {"format": "json"}, [[(str(event.id).encode(), event.after)] for event in feed.events]
    settings, encode = {"format": "json", "envelope": "debezium"}, lambda value: value
    if form == "avro":
        kinds = {name: _AVRO_TYPES[column.dtype.kind] for name, column in feed.final.items()}
        fields = [{"name": name, "type": ["null", kind], "default": None} for name, kind in kinds.items()]
        images = [["null", {"type": "record", "name": "Value", "fields": fields}], ["null", "Value"], "string"]
        parts = [{"name": name, "type": kind} for name, kind in zip(("before", "after", "op"), images, strict=True)]
        schema = {"type": "record", "name": "Envelope", "fields": parts}
        (folder / "envelope.avsc").write_text(json.dumps(schema))
        settings |= {"format": "avro", "framing": "plain", "schema_file": str(folder / "envelope.avsc")}
        parsed = fastavro.parse_schema(schema)

        def encode(value):
            return to_avro(value, parsed)

    messages = []
    for event in feed.events:
        key, op = json.dumps({"id": event.id}).encode(), "r" if event.op == "again" else event.op
        # As from PostgreSQL, by default: the row before a change shows its primary key alone.
        value = {"before": {"id": event.id} if op == "d" else None, "after": event.after, "op": op}
        if form == "flattened":
            value = (event.after or {"id": event.id}) | {"__deleted": str(op == "d").lower()}
        messages.append([(key, encode(value)), *[(key, None)] * (op == "d")])
    return settings, messages


def dealt(feed, messages, partitions, part=slice(None)):
    """Some of the events' messages, by partition."""
    found = [[] for _ in range(partitions)]
    for event, own in zip(feed.events[part], messages[part], strict=True):
        found[zlib.crc32(str(event.id).encode()) % partitions] += own
    return found


def errors(update, model, final):
    """Against one exact fit of the final records: the largest gap in any figure, and in a mean in posterior sds."""
    exact = figures(OnlineBMA(**model | {"method": "offline"}).update(final.drop(columns="id")).posterior())
    gaps = np.abs(figures(update) - exact)
    return gaps.max(), (gaps[:, 1] / np.maximum(exact[:, 2], 1e-9)).max()


def through_kills(pipeline, model, feed, form, kills, rows=500):
    """The last update, after the feed has gone to three partitions while the worker was killed so many times."""
    settings, messages = wire(feed, form, pipeline.path.parent)
    kafka = settings | {"partitions": 3, "checkpoint_interval": 0.2}
    pipeline.configure(model, kafka, records={"id": "id"}, window={"rows": rows})
    random, step = np.random.default_rng(0), len(messages) // (kills + 1) + 1
    for turn in range(kills + 1):
        worker = pipeline.start_worker()
        for partition, own in enumerate(dealt(feed, messages, 3, slice(turn * step, (turn + 1) * step))):
            pipeline.produce(own, partition)
        if turn < kills:
            reached = (turn + 0.3) * len(feed.final) / (kills + 1)
            pipeline.wait_until(lambda n=reached: any(update["n"] > n for update in pipeline.read("posteriors")))
            time.sleep(random.uniform(0, 0.2))
            worker.kill()

    def last():
        return next((update for update in pipeline.read("posteriors") if feed.counts.items() <= update.items()), None)

    return pipeline.wait_until(last)
