"""JSON that is decoded a fetch at a time gets the verdicts that its messages get one by one."""

import json
import random
import struct

import pyarrow as pa
import pytest

from support.stages import Stages
from support.wire import codec, decode_columns

NUMBERS = "0 -0 -0.0 1 -17 25.069 0.1 1e5 1E-7 2.5e+22 1e99 1e308 1e999 5e-324 9007199254740992 9007199254740993"
NUMBERS += " 18446744073709551616 0.30000000000000004 123456789012345678.5 0.000000000000000000000001 " + "9" * 50
MALFORMED = '01 1. .5 +1 - 1e 1e+ 0x10 NaN -Infinity tru nul truee None \'a\' [1,] {,} [} {] {"a"} {"a":1,} [1:2]'
TEXTS = ["", "a", " NA ", "inf", "1.5", "é€😀", '\\"\\\\\\/\\b\\f\\n\\r\\t', "caf\\u00e9 \\u20AC\\u0041", "5\\u0000"]
TEXTS += ["\\ud83d\\ude00", "\\ud83d", "\\u12", "\\x", "\t", "\udce9", "\udced\udca0\udc80", "\x7f"]
SCALARS = [*NUMBERS.split(), "true", "false", "null", *(f'"{text}"' for text in TEXTS)]
KEYS = ["y", "a", "b", "c", "a.b", "b.c", "a.b.c", "é", "\\u00e9", "\\u0061", "", "payload", "after", "other"]


def drawn_value(draw, depth):
    if (chance := draw.random()) < 0.02:
        return draw.choice(MALFORMED.split())
    if chance < 0.25 and depth < 3:
        return drawn_object(draw, depth + 1)
    if chance < 0.3 and depth < 3:
        return "[" + ", ".join(drawn_value(draw, depth + 1) for _ in range(draw.randrange(3))) + "]"
    return draw.choice(SCALARS if chance < 0.6 else ["1", "2.5", '"a"', "null"])


def drawn_object(draw, depth=0):
    space, keys = draw.choice(["", "", " ", "\r\n\t"]), ["y"] * (not depth) + draw.choices(KEYS, k=draw.randrange(4))
    fields = (f'{space}"{key}"{space}:{space}{drawn_value(draw, depth)}{space}' for key in keys)
    return space + "{" + ",".join(fields) + "}" + space


def drawn_messages(count, seed=0):
    draw = random.Random(seed)
    messages = [bytearray(drawn_object(draw).encode(errors="surrogateescape")) for _ in range(count)]
    for message in messages[::4]:
        at = draw.randrange(len(message) + 1)
        message[at : at + draw.choice([0, 1, 1, 99])] = draw.choices(b'{}[]",:\\ 0-.eu\0\xff', k=draw.randrange(3))
    deep = b'{"y": 1, "other": %b}' % (b"[" * 2000 + b"]" * 2000)
    wrapped = b'{"schema": {}, "payload": {"y": 1}}', b'{"op": "c", "before": null, "after": {"y": 1}}'
    return [*map(bytes, messages), None, b"", b"[]", b"null", b'\xef\xbb\xbf{"y":1}', b'{"y":1}{"y":2}', deep, *wrapped]


def one_by_one(reader):
    reader.decode_many = lambda *_: None
    return reader


@pytest.mark.parametrize("names", [["y", "a", "é", "absent"], ["y", "a.b", "b.c"], ["y", "a.b.c", "c", "c.a"]])
def test_sound_and_damaged_messages_give_the_same_cells_and_faults(names):
    messages, reader = drawn_messages(10_000), codec(format="json")
    assert reader.decode_many([message or b"" for message in messages], names)[1].sum() > 2000
    columns, faults = decode_columns(reader, messages, names)
    expected, expected_faults = decode_columns(one_by_one(codec(format="json")), messages, names)
    assert faults == expected_faults and len(faults) > 2000
    for name in names:
        # As text, so that NaN equals NaN, and neither True nor 1.0 equals 1.
        assert list(map(repr, columns[name])) == list(map(repr, expected[name]))


def test_every_float_is_read_to_its_last_bit():
    draw = random.Random(0)
    numbers = [draw.gauss(0, 1) * 10 ** draw.randint(-30, 30) for _ in range(10_000)]
    numbers += [round(draw.gauss(0, 100), draw.randint(1, 15)) for _ in range(10_000)]
    columns, done = codec(format="json").decode_many([json.dumps({"x": x}).encode() for x in numbers], ["x"])
    assert done.all()
    assert columns["x"].to_numpy().tobytes() == struct.pack(f"{len(numbers)}d", *numbers)


def test_only_an_odd_message_is_read_by_itself_and_the_columns_stay_whole():
    reader, singly = codec(format="json"), []
    messages = [b'{"x": 1.5, "g": "a"}', b'{"x": 2.5, "g', b'{"x": NaN, "g": "b"}', b'{"x": 3.5, "g": null}']
    read = reader.decode_record
    reader.decode_record = lambda message, names: singly.append(message) or read(message, names)
    (block,) = reader.decode(messages, ["x", "g"])
    assert singly == messages[1:3] and list(block.faults) == [1]
    assert isinstance(block.columns["x"], pa.Array) and block.columns["g"].to_pylist() == ["a", None, "b", None]


def test_a_row_is_used_or_rejected_for_the_same_reason_whatever_shares_its_fetch(monkeypatch):
    """Alone in its fetch, each value comes as an Arrow array of its own type."""
    rows = [{"y": "1", "x": "2", "g": '"a"'} | {name: value} for name in "yxg" for value in SCALARS]
    messages = ['{{"y": {y}, "x": {x}, "g": {g}}}'.format(**row).encode(errors="surrogateescape") for row in rows]
    model = {"formula": "y ~ x + g", "open_factors": ["g"], "outliers": "keep", "ranges": {"x": [0, 20]}}

    def outcome(fetch):
        stages = Stages(model).feed(messages, fetch=fetch)
        return stages.pause()["coefficients"], [(own["offset"], own["reason"]) for own in stages.outputs["rejected"]]

    alone, together = outcome(1), outcome(len(messages))
    monkeypatch.setattr("streambma.codecs.json.JsonCodec.decode_many", lambda *_: None)
    assert alone == together == outcome(len(messages))
