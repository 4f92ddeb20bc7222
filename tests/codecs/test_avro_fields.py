"""Only the Avro fields that the model uses are interpreted, and those as the specification says."""

import io
import json
import random
import struct
from datetime import UTC, date, datetime, time
from decimal import Decimal
from itertools import count
from uuid import UUID

import fastavro
import numpy as np
import pytest

from support.stages import Stages
from support.wire import assert_survives_mutation, codec, decode_columns, decode_row, framed, plain, record


def logical(kind, name, /, **attributes):
    return {"type": kind, "logicalType": name, **attributes}


def long(value):
    return plain("long", value)


ID = UUID("7f3c1e52-9b0a-4c6d-8e21-5a4b3c2d1e0f")
MONEY = logical("bytes", "decimal", precision=9, scale=2)
SPOILT = [
    (logical("long", "timestamp-millis"), long(2**63 - 1), "years 1 to 9999"),
    (logical("int", "date"), long(2_932_897), "years 1 to 9999"),
    (logical("int", "time-millis"), long(86_400_000), "not a time of day"),
    (MONEY, plain("bytes", b"\x7f" * 5000), "decimal of 1 to 64 bytes"),
    ("string", plain("bytes", "é".encode("cp1252")), "not UTF-8"),
    ({"type": "enum", "name": "E", "symbols": ["a", "b"]}, long(-1), "enum's symbols"),
]


@pytest.mark.parametrize("array", [False, True])
@pytest.mark.parametrize(("kind", "raw", "reason"), [*SPOILT, (logical("string", "uuid"), long(0), None)], ids=range(7))
def test_a_value_that_cannot_be_read_costs_its_row_only_if_it_is_used(saved, kind, raw, reason, array):
    extra = {"tags": {"type": "array", "items": "string"}} if array else {}
    reader, message = codec(schema_file=saved(record("R", x="int", odd=kind, **extra))), long(7) + raw + b"\0" * array
    assert decode_row(reader, message, ["x"]) == {"x": 7}
    used = decode_row(reader, message, ["x", "odd"])
    assert used.startswith("odd is ") and reason in used if reason else used == {"x": 7, "odd": ""}


@pytest.mark.parametrize(
    ("kind", "raw", "expected"),
    [
        (
            logical("long", "timestamp-nanos"),
            long(1_706_702_400_123_456_789),
            datetime(2024, 1, 31, 12, 0, 0, 123456, UTC),
        ),
        (logical("long", "local-timestamp-nanos"), long(-1), datetime(1969, 12, 31, 23, 59, 59, 999999)),
        (logical("fixed", "uuid", name="Id", size=16), ID.bytes, str(ID)),
        (logical("string", "uuid"), plain("string", str(ID).upper()), str(ID)),
        (logical("bytes", "big-decimal"), plain("bytes", plain("bytes", b"\xfb\x2e") + long(3)), Decimal("-1.234")),
        (logical("long", "unheard-of"), long(5), 5),
        (logical("string", "date"), plain("string", "soon"), "soon"),
        (logical("bytes", "decimal", precision=2, scale=5), plain("bytes", b"\1"), b"\1"),
    ],
    ids=range(8),
)
def test_logical_types_that_fastavro_lacks_or_refuses(saved, kind, raw, expected):
    assert decode_row(codec(schema_file=saved(record("R", v=kind))), raw, ["v"]) == {"v": expected}


def test_uuids_decimals_floats_and_nanoseconds_serve_as_keys_levels_and_times(saved):
    uuid, moment = logical("string", "uuid"), logical("long", "timestamp-nanos")
    schema = record("R", y="double", site=uuid, arm=uuid, code=MONEY, dose="float", at=moment)
    rows = [
        {"y": i % 7, "site": ID, "arm": UUID(int=i % 2), "at": (1_600_000_000 + i) * 10**9}
        | {"code": Decimal(["1.00", "2.50", "0.10"][i % 3]), "dose": [0.1, 0.3][i // 30]}
        for i in range(60)
    ]
    levels = {"code": ["1", "2.50", "0.1"], "dose": ["0.1", "0.3"]}
    stages = Stages(
        {"formula": "y ~ arm + code + dose", "levels": levels, "open_factors": ["arm"]},
        {"format": "avro", "schema_file": saved(schema)},
        window={"group_by": "site", "seconds": 40, "time_column": "at"},
    )
    update = stages.feed([plain(schema, row) for row in rows]).pause()
    assert (update["key"], update["n"], update["rejected"]) == (str(ID), 60, 0)
    assert [closed["window_start"] for closed in stages.closed] == [1_600_000_000_000]


def test_a_float_that_is_used_as_a_number_keeps_its_exact_value(saved):
    reader = codec(schema_file=saved(record("R", x="float")))
    assert decode_row(reader, struct.pack("<f", 0.1), ["x"]) == {"x": 13421773 / 2**27}


def with_field(**field):
    return {"type": "record", "name": "R", "fields": [{"name": "x", "type": "int"}, {"name": "odd", **field}]}


@pytest.mark.parametrize(
    ("schema", "body"),
    [
        (with_field(type="string", default=None), long(7) + long(0)),
        (with_field(type=["null", "long"], default="null"), long(7) + long(0)),
        (with_field(type=logical("bytes", "decimal", precision=2, scale=5)), long(7) + plain("bytes", b"\1")),
        (with_field(type=logical("fixed", "decimal", name="F", size=1, precision=9)), long(7) + b"\1"),
        (with_field(type={"type": {"type": "string"}}), long(7) + long(0)),
        (with_field(type={"type": "enum", "name": "E", "symbols": ["a"], "default": "z"}), long(7) + long(0)),
        (["null", record("R", x="int")], long(1) + long(7)),
        ([record("A", note="string"), record("B", x="long")], long(1) + long(7)),
    ],
    ids=range(8),
)
def test_schemas_that_a_registry_accepts(registry, schema, body):
    registry.schemas.append({"subject": "t-value", "schema": json.dumps(schema)})
    assert decode_row(codec(schema_registry=registry.url), framed(1, body), ["x"]) == {"x": 7}


def test_a_union_at_the_top_that_holds_no_record_is_rejected(saved):
    reader = codec(schema_file=saved(["null", record("R", x="int")]))
    assert "other than R" in decode_row(reader, long(0), ["x"])
    assert decode_row(reader, reader.encode_record({"x": "7"}), ["x"]) == {"x": 7}


def test_a_renamed_field_is_found_by_the_readers_alias(saved):
    old, new = (
        record("R", years="int", car=record("C", built="int")),
        record("R", age="int", car=record("C", year="int")),
    )
    new["fields"][0]["aliases"], new["fields"][1]["type"]["fields"][0]["aliases"] = ["years"], ["built"]
    message = codec(framing="single-object", schema_file=saved(old)).encode_record({"years": 31, "car.built": 1999})
    resolved = fastavro.schemaless_reader(io.BytesIO(message[10:]), old, new)
    reader = codec(framing="single-object", schema_file=saved(new), other_schema_files=[saved(old)])
    assert decode_row(reader, message, ["age", "car.year"]) == {
        "age": resolved["age"],
        "car.year": resolved["car"]["year"],
    }


class RandomSchema:
    """`write(used)` gives the bytes of a random value, and those of the same with its unused parts spoilt."""

    def __init__(self, draw):
        self.draw, self.numbers, self.leaves = draw, count(), []
        self.schema, self.write = self.record("", 3)

    def any_type(self, path, depth, union=True):
        kinds = [self.leaf] * 5 + [self.record, self.array, self.map, *[self.union] * 2 * union] * (depth > 0)
        return self.draw.choice(kinds)(path, depth - 1)

    def leaf(self, path, _):
        draw, name = self.draw, f"ns.T{next(self.numbers)}"
        seconds = 10**10
        kind, sound, spoilt = draw.choice(
            [
                ("boolean", lambda: bytes([draw.randrange(2)]), None),
                ("int", lambda: long(draw.randrange(-(2**31), 2**31)), None),
                ("long", lambda: long(draw.randrange(-(2**63), 2**63) >> draw.randrange(64)), None),
                ("float", lambda: struct.pack("<f", draw.gauss(0, 9)), struct.pack("<f", float("nan"))),
                ("double", lambda: struct.pack("<d", draw.gauss(0, 1e9)), struct.pack("<d", float("inf"))),
                ("string", lambda: plain("string", draw.choice(["", "a", "é€😀"])), plain("bytes", b"\xff")),
                ("bytes", lambda: plain("bytes", draw.randbytes(3)), None),
                ({"type": "fixed", "name": name, "size": 2}, lambda: draw.randbytes(2), None),
                ({"type": "enum", "name": name, "symbols": ["p", "q"]}, lambda: long(draw.randrange(2)), None),
                (logical("int", "date"), lambda: long(draw.randrange(-99_999, 99_999)), long(2**31 - 1)),
                (logical("int", "time-millis"), lambda: long(draw.randrange(86_400_000)), long(86_400_000)),
                (logical("long", "time-micros"), lambda: long(draw.randrange(86_400 * 10**6)), long(-1)),
                *(
                    (
                        logical("long", f"{zone}timestamp-{unit}"),
                        lambda: long(draw.randrange(seconds * 999)),
                        long(2**63 - 1),
                    )
                    for zone in ("", "local-")
                    for unit in ("millis", "micros")
                ),
                (logical("string", "uuid"), lambda: plain("string", str(UUID(int=draw.getrandbits(128)))), long(0)),
                (MONEY, lambda: plain("bytes", draw.randbytes(3)), plain("bytes", b"\x7f" * 99)),
                (
                    logical("fixed", "decimal", name=name, size=4, precision=9, scale=4),
                    lambda: b"\1" + draw.randbytes(3),
                    None,
                ),
            ]
        )
        if path:
            self.leaves.append(path)

        def write(used):
            raw = sound()
            return raw, spoilt if spoilt and path not in used else raw

        return kind, write

    def record(self, path, depth):
        names = [f"f{at}" for at in range(self.draw.randrange(1, 6))]
        members = [self.any_type(None if path is None else f"{path}.{name}".lstrip("."), depth) for name in names]
        kind = record(f"R{next(self.numbers)}", **{name: kind for name, (kind, _) in zip(names, members, strict=True)})
        return kind, lambda used: self.joined([write(used) for _, write in members])

    def array(self, _, depth):
        kind, write = self.any_type(None, depth)
        return {"type": "array", "items": kind}, lambda used: self.block(
            [write(used) for _ in range(self.draw.randrange(3))]
        )

    def map(self, path, depth):
        # All of a map's values have one type, so `write` is told that the used key's are used for that key alone.
        kind, write = self.any_type(path and f"{path}.k", depth)

        def entries(used):
            keys = self.draw.sample(["k", "other"], self.draw.randrange(3))
            return self.block(
                [self.joined([(plain("string", key),) * 2, write(used if key == "k" else ())]) for key in keys]
            )

        return {"type": "map", "values": kind}, entries

    def union(self, path, depth):
        kind, write = self.any_type(path, depth + 1, union=False)
        at = self.draw.randrange(2)

        def branch(used):
            return (long(1 - at),) * 2 if self.draw.random() < 0.3 else self.joined([(long(at),) * 2, write(used)])

        return ["null", kind] if at else [kind, "null"], branch

    @staticmethod
    def joined(pairs):
        return tuple(b"".join(pair[side] for pair in pairs) for side in (0, 1))

    def block(self, items):
        return tuple((long(len(items)) + raw if items else b"") + b"\0" for raw in self.joined(items))


def fastavros_cell(row, path):
    for part in path.split("."):
        row = row.get(part) if isinstance(row, dict) else None
    return row.isoformat() if isinstance(row, time) else str(row) if isinstance(row, UUID) else row


def test_under_random_schemas_used_fields_equal_fastavros_and_no_unused_one_costs_a_row(saved):
    draw, kinds, spoilt_rows, compiled_rows = random.Random(0), set(), 0, 0
    for _ in range(400):
        made = RandomSchema(draw)
        used = [*draw.sample(made.leaves, min(len(made.leaves), draw.randrange(1, 5))), "absent"]
        sound, spoilt = zip(*(made.write(used) for _ in range(10)), strict=True)
        rows = [fastavro.schemaless_reader(io.BytesIO(message), made.schema) for message in sound]
        expected = {path: [fastavros_cell(row, path) for row in rows] for path in used}
        reader = codec(schema_file=saved(made.schema), framing="plain")
        for messages in (sound, spoilt):
            assert decode_columns(reader, messages, used) == (expected, {}), made.schema
        kinds.update(type(value) for column in expected.values() for value in column)
        spoilt_rows += sum(first != second for first, second in zip(sound, spoilt, strict=True))
        compiled_rows += (reader.decode_many(sound, used) or (None, np.zeros(0)))[1].sum()
    assert kinds >= {bool, int, float, str, bytes, date, datetime, Decimal, type(None)}
    assert min(spoilt_rows, 10 * compiled_rows) > 2000


def test_damaged_messages_with_logical_types_never_stop_the_stage(saved):
    inner = {"type": "map", "values": ["null", "R", MONEY]}
    schema = record("R", y=MONEY, day=logical("int", "date"), more=inner, id=logical("string", "uuid"))
    rows = [{"y": Decimal(i), "day": date(2024, 1, 1 + i), "more": {"k": Decimal(i % 4)}, "id": ID} for i in range(9)]
    kafka = {"format": "avro", "schema_file": saved(schema)}
    assert_survives_mutation([plain(schema, row) for row in rows], "y ~ days(day) + more.k", kafka)
