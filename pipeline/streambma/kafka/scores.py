"""The messages of `<name>.scores`, as `schemas/score.avsc` describes them.

A worker writes one for each row that it reads, and fastavro would take longer over it than the scoring does. So the
Avro of the scored rows is put together here, a column at a time. A test compares it with fastavro's.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import orjson

from streambma.arrays import Floats
from streambma.codecs.avro import header
from streambma.codecs.avro_writing import to_avro
from streambma.config.pipeline import Config
from streambma.kafka import messages
from streambma.serving.scoring import Answers, Scored

_VERSION = 1
_FIGURES = ("mean", "survival", "lower", "upper", "predictive_lower", "predictive_upper")
_OF_AN_OUTCOME = ("probability", "lower", "upper")
# The branches of a union with null, and the end of an array.
_NULL, _NOT_NULL, _END = b"\x00", b"\x02", b"\x00"


class Place(NamedTuple):
    """Where some rows came from: an offset for each, and whether the format has several rows in a message."""

    topic: str
    partition: int
    offsets: list[int]
    batched: bool


class ScoreEncoder:
    def __init__(self, config: Config) -> None:
        self._config, self._is_json = config, config.kafka.output_format == "json"

    def encode(self, answers: Answers, place: Place) -> list[bytes]:
        """A message for each row, in order."""
        offsets, parts, prefix = place.offsets, _parts(place), f"{place.topic}/{place.partition}/"
        ids = [
            f"{prefix}{offset}" if part is None else f"{prefix}{offset}/{part}"
            for offset, part in zip(offsets, parts, strict=True)
        ]
        blank = self._blank(place)
        values = [b""] * answers.count
        for row, reason in answers.reasons.items():
            record = blank | {"id": ids[row], "offset": offsets[row], "row": parts[row], "reason": str(reason)}
            values[row] = (
                orjson.dumps(record) if self._is_json else self._header + to_avro(record, messages.schema("score"))
            )
        for own in answers.scored:
            rows = own.rows.tolist()
            placing = [[column[row] for row in rows] for column in (ids, offsets, parts)]
            common = blank | {"key": own.key or None, "update_id": own.model.update_id}
            for row, value in zip(rows, (_json if self._is_json else self._avro)(common, own, *placing), strict=True):
                values[row] = value
        return values

    def _blank(self, place: Place) -> dict[str, Any]:
        """With every field, in the schema's order."""
        known = {"version": _VERSION, "pipeline": self._config.name, "topic": place.topic, "partition": place.partition}
        fields = dict.fromkeys(field["name"] for field in messages.schema("score")["fields"])
        return fields | known | {"outcomes": [], "contributions": []}

    @cached_property
    def _header(self) -> bytes:
        kafka = self._config.kafka
        return header(kafka, kafka.output_framing, self._config.output_topic("scores"), messages.schema_text("score"))

    def _avro(
        self, common: dict[str, Any], own: Scored, ids: list[str], offsets: list[int], parts: list[int | None]
    ) -> Iterator[bytes]:
        count, key = len(ids), common["key"]
        source = _text(common["pipeline"]) + _text(common["topic"]) + _long(common["partition"])
        model = (_NOT_NULL + _text(key) if key else _NULL) + _NOT_NULL + _text(common["update_id"])
        fixed: list[bytes | Floats] = [model]
        for name in _FIGURES:
            fixed += _optional(own.figures.get(name))
        fixed.append(_long(len(outcomes)) if (outcomes := _outcomes(own)) else b"")
        for label, (probability, lower, upper) in outcomes.items():
            fixed += [_text(label), *_optional(probability)[1:], *_optional(lower), *_optional(upper)]
        ranks, names = own.largest.shape[1], np.array([*map(_text, own.terms), None], object)
        columns = [
            repeat(self._header + _long(_VERSION)),
            map(_text, ids),
            repeat(source),
            map(_long, offsets),
            (_NULL if part is None else _NOT_NULL + _long(part) for part in parts),
            _side_by_side([*fixed, _END, _long(ranks) if ranks else b""], count),
        ]
        for terms, values in zip(own.largest.T, own.contributions.T, strict=True):
            columns += [names[terms].tolist(), _side_by_side([values], count)]
        return map(b"".join, zip(*columns, repeat(_END + _NULL), strict=False))


def _parts(place: Place) -> list[int | None]:
    """Each row's place in its message, or None if that holds no other."""
    offsets = np.array(place.offsets)
    first, end = offsets.searchsorted(offsets), offsets.searchsorted(offsets, "right")
    parts: list[int | None] = np.where(
        (end - first > 1) | place.batched, np.arange(len(offsets)) - first, None
    ).tolist()  # type: ignore[call-overload]
    return parts


def _outcomes(own: Scored) -> dict[str, list[Floats | None]]:
    layout = own.model.layout
    labels = layout.own_labels if layout.coding.family.categorical else []
    return {label: [own.figures.get(f"{kind}[{label}]") for kind in _OF_AN_OUTCOME] for label in labels}


def _json(
    common: dict[str, Any], own: Scored, ids: list[str], offsets: list[int], parts: list[int | None]
) -> Iterator[bytes]:
    columns: dict[str, Sequence[Any]] = {"id": ids, "offset": offsets, "row": parts}
    columns |= {name: own.figures[name].tolist() for name in _FIGURES if name in own.figures}
    if own.largest.size:
        columns["contributions"] = own.listed_contributions()
    listed = [
        [
            dict(zip(("outcome", *_OF_AN_OUTCOME), values, strict=True))
            for values in zip(
                repeat(label), *([None] * len(ids) if each is None else each.tolist() for each in figures)
            )
        ]
        for label, figures in _outcomes(own).items()
    ]
    if listed:
        columns["outcomes"] = list(zip(*listed, strict=True))
    record, names = dict(common), list(columns)
    for values in zip(*columns.values(), strict=True):
        record.update(zip(names, values, strict=False))
        yield orjson.dumps(record)


def _long(number: int) -> bytes:
    """Of a number that is not negative."""
    number, encoded = number << 1, bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def _text(text: str) -> bytes:
    encoded = text.encode()
    return (_SMALL[len(encoded)] if len(encoded) < len(_SMALL) else _long(len(encoded))) + encoded


_SMALL = [*map(_long, range(256))]


def _optional(values: Floats | None) -> list[bytes | Floats]:
    return [_NULL] if values is None else [_NOT_NULL, values]


def _side_by_side(columns: Sequence[bytes | Floats], count: int) -> list[bytes]:
    """Each row's bytes, from constants and from columns of doubles."""
    table = np.hstack(
        [
            np.broadcast_to(np.frombuffer(own, np.uint8), (count, len(own)))
            if isinstance(own, bytes)
            else np.ascontiguousarray(own, "<f8").view(np.uint8).reshape(count, 8)
            for own in columns
        ]
    )
    rows: list[bytes] = np.ascontiguousarray(table).view(f"V{table.shape[1]}").ravel().tolist()
    return rows
