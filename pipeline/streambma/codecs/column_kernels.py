"""What the compiled decoders of all formats share: the form of their output, and the handling of text."""

from typing import NamedTuple

import numpy as np

from streambma.arrays import Bytes, Flags, Floats, Ints
from streambma.numerics.compiled import compiled, inlined, unsigned

# The kinds of value. A NUMERAL is a number that is still spelled out as text.
NULL, BOOLEAN, LONG, DOUBLE, STRING, NUMERAL = range(6)
# A float holds every whole number up to this.
EXACT = 2**53
# Past the end of any message.
FAILED = 2**62


class Values(NamedTuple):
    """The output, indexed by column and then by message. An extra last column receives the unwanted values.

    For text, `start` is its position in the data and `number` is its length in bytes.
    """

    kind: Bytes
    number: Floats
    start: Ints


@inlined
def is_utf8(data: Bytes, at: int, end: int) -> bool:
    while at < end:
        lead = data[at]
        at += 1
        if lead < 0x80:
            continue
        more = 1 if lead < 0xE0 else 2 if lead < 0xF0 else 3
        if not 0xC2 <= lead <= 0xF4 or at + more > end:
            return False
        # These bounds on the second byte rule out overlong forms, surrogates and all beyond U+10FFFF.
        low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
        for _ in range(more):
            if not low <= data[at] <= high:
                return False
            at, low, high = at + 1, 0x80, 0xBF
    return True


@inlined
def same(data: Bytes, first: int, second: int, length: int) -> bool:
    index = 0
    while index < length and data[unsigned(first + index)] == data[unsigned(second + index)]:
        index += 1
    return index == length


@compiled
def with_prefix(data: Bytes, starts: Ints, ends: Ints, prefix: Bytes) -> Flags:
    found = np.empty(len(starts), dtype=np.bool_)
    for row in range(len(starts)):
        found[row] = ends[row] - starts[row] >= len(prefix)
        for index in range(len(prefix)):
            found[row] = found[row] and data[starts[row] + index] == prefix[index]
    return found


@compiled
def gather_text(data: Bytes, starts: Ints, offsets: Ints) -> Bytes:
    """The texts end to end, as Arrow holds them."""
    text = np.empty(offsets[-1], dtype=np.uint8)
    for row in range(len(starts)):
        for index in range(offsets[row + 1] - offsets[row]):
            text[unsigned(offsets[row] + index)] = data[unsigned(starts[row] + index)]
    return text
