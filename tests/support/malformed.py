"""Seeded malformed messages, for a feed of `simulate`'s columns in JSON or the default Avro."""

import json
import math
import random

from streambma.codecs.avro_writing import to_avro

_HUGE = to_avro(2**60, "long")
_OTHER = {
    "type": "record",
    "name": "Other",
    "fields": [{"name": "a", "type": "double"}, {"name": "b", "type": "string"}],
}


def malformed(codec, rows, count, seed=0):
    draw = random.Random(seed)
    is_json = codec.encode_record({}) == b"{}"
    for _ in range(count):
        row = draw.choice(rows)
        good, depth = codec.encode_record(row), draw.randrange(1100, 5000)
        undefined = row | {"x0": draw.choice([math.nan, math.inf, -math.inf])}
        yield draw.choice(
            [
                b"",
                None,
                good[: draw.randrange(1, len(good))],
                good + b"!",
                draw.randbytes(draw.randrange(1, 200)),
                to_avro({"a": draw.random(), "b": "other"}, _OTHER),
                codec.encode_record({"other": 1}),
                json.dumps(undefined).encode() if is_json else codec.encode_record(undefined),
                codec.encode_record(row | {"y": 7}),
                codec.encode_record(row | {"g": "g" * depth}),
                b"\x02" + _HUGE + good[2:],
                b"\x02\x02" + _HUGE + good[3:],
                b"[" * depth + b"]" * depth,
                b'{"x0":' * depth + b"1" + b"}" * depth,
            ]
        )
