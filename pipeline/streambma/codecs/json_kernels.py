"""A compiled loop that reads a fetch of JSON objects straight into columns.

It reads only messages that are plainly well formed. Any other is left for the parser of single messages to read or to
reject. Each message is followed by a zero byte, which JSON allows nowhere, so no loop here can run past its end.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streambma.arrays import Bytes, Flags, Ints
from streambma.codecs.column_kernels import (
    BOOLEAN,
    DOUBLE,
    EXACT,
    FAILED,
    LONG,
    NULL,
    NUMERAL,
    STRING,
    Values,
    is_utf8,
    same,
)
from streambma.numerics.compiled import compiled, inlined, unsigned

_QUOTE, _BACKSLASH, _COMMA, _COLON, _OBJECT, _ARRAY, _SPACE, _DOT, _MINUS, _PLUS, _ZERO, _NINE = b'"\\,:{[ .-+09'
_TAB, _NEWLINE, _RETURN, _LOWER_E, _UPPER_E, _LOWER_U, _LOWER_T, _LOWER_F = b"\t\n\reEutf"
_WORDS = np.array([list(word) for word in (b"true\0\0", b"false\0", b"null\0\0")], np.uint8)
# By the byte after a backslash, the byte that the two stand for; and by a hexadecimal digit, its value.
_ESCAPED, _HEXADECIMAL = np.zeros(256, np.uint8), np.full(256, -1)
_ESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEXADECIMAL[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]
_IS_PLAIN = np.array([_SPACE <= byte < 0x80 and byte not in (_QUOTE, _BACKSLASH) for byte in range(256)])
# These are exact as floats, so a whole number that is exact too is rounded correctly when divided by one.
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])
_MOST_DIGITS, _LONGEST_NUMERAL, _MOST_DEPTH = 18, 40, 64
# The numbers of the field that stands for all unwanted ones, and of the message itself.
_UNWANTED, _ROOT = 0, 1


class Fields(NamedTuple):
    """The wanted fields, and the objects that lead to them.

    Field f is named by the text from `names[f]` to `names[f + 1]`, in the object that is field `parent[f]`. Its value
    goes to `column[f]`, unless that is −1. `table` is a hash table of the fields' numbers.
    """

    names: Ints
    parent: Ints
    column: Ints
    table: Ints
    dotted: bool


def fields_of(columns: Sequence[str]) -> tuple[Fields, bytes]:
    """The fields, and their names end to end. A column a.b is the field a.b, or the field b of the field a."""
    numbers, column_of = {(-1, b""): _UNWANTED, (-2, b""): _ROOT}, {}
    for column, name in enumerate(columns):
        parent, parts = _ROOT, name.encode().split(b".")
        for depth, part in enumerate(parts):
            column_of[numbers.setdefault((parent, b".".join(parts[depth:])), len(numbers))] = column
            parent = numbers.setdefault((parent, part), len(numbers))
    table = np.full(4 << len(numbers).bit_length(), _UNWANTED)
    for (slot, text), number in list(numbers.items())[_ROOT + 1 :]:
        for byte in text:
            slot = (31 * slot + byte) % len(table)
        while table[slot % len(table)] != _UNWANTED:
            slot += 1
        table[slot % len(table)] = number
    parents, names = zip(*numbers, strict=True)
    places = (
        np.cumsum([0, *map(len, names)]),
        np.array(parents),
        np.array([column_of.get(n, -1) for n in numbers.values()]),
    )
    return Fields(*places, table, any("." in name for name in columns)), b"".join(names)


@inlined
def _byte(data: Bytes, at: int) -> Any:
    return data[unsigned(at)]


@inlined
def _after_space(data: Bytes, at: int) -> int:
    while _byte(data, at) <= _SPACE and _byte(data, at) in (_SPACE, _NEWLINE, _TAB, _RETURN):
        at += 1
    return at


@inlined
def _string(data: Bytes, start: int) -> tuple[int, int]:
    """From just after an opening quote: where the text ends, and the position after its closing quote.

    Escapes are replaced where they stand. A zero, or half of a surrogate pair, counts as a failure.
    """
    at, bits = start, 0
    while _IS_PLAIN[_byte(data, at)]:
        at += 1
    stop = at
    while _byte(data, at) != _QUOTE:
        code: Any = np.int64(data[at])
        if code < _SPACE:
            return start, FAILED
        if code != _BACKSLASH:
            data[stop], at, stop, bits = code, at + 1, stop + 1, bits | code
            continue
        code, at = np.int64(_ESCAPED[data[at + 1]]), at + 2
        for _ in range(4 if data[at - 1] == _LOWER_U else 0):
            if _HEXADECIMAL[data[at]] < 0:
                return start, FAILED
            code, at = 16 * code + _HEXADECIMAL[data[at]], at + 1
        if code == 0 or 0xD800 <= code <= 0xDFFF:
            return start, FAILED
        more = 0 if code < 0x80 else 1 if code < 0x800 else 2
        data[stop] = (0, 0xC0, 0xE0)[more] | code >> 6 * more
        for place in range(1, more + 1):
            data[stop + place] = 0x80 | (code >> 6 * (more - place)) & 63
        stop += more + 1
    return stop, at + 1 if bits < 0x80 or is_utf8(data, start, stop) else FAILED


@inlined
def _digits(data: Bytes, at: int, value: int) -> tuple[int, int]:
    while _ZERO <= _byte(data, at) <= _NINE:
        value, at = 10 * value + _byte(data, at) - _ZERO, at + 1
    return value, at


@inlined
def _number(data: Bytes, start: int) -> tuple[int, float, int]:
    """Its kind, its value, and the position after it. It is NULL if it is valid, but too odd to be read here."""
    first = start + (data[start] == _MINUS)
    sign, (value, point) = -1.0 if first > start else 1.0, _digits(data, first, 0 * start)
    if point == first or (data[first] == _ZERO and point > first + 1):
        return NULL, 0.0, FAILED
    at = point
    if data[at] == _DOT:
        value, at = _digits(data, at + 1, value)
        if at == point + 1:
            return NULL, 0.0, FAILED
    exact, exponent_digits = at - first <= _MOST_DIGITS and value <= EXACT, 0
    if data[at] in (_LOWER_E, _UPPER_E):
        exponent = at + 1 + (data[at + 1] in (_MINUS, _PLUS))
        at = _digits(data, exponent, 0 * start)[1]
        exponent_digits = at - exponent
        if not exponent_digits:
            return NULL, 0.0, FAILED
    elif at == point:
        return LONG if exact and (value or first == start) else NULL, sign * value, at
    elif exact:
        return DOUBLE, sign * value / _POWERS_OF_TEN[at - point - 1], at
    return NUMERAL if exponent_digits <= 2 and at - start <= _LONGEST_NUMERAL else NULL, float(at - start), at


@inlined
def _after_word(data: Bytes, at: int, word: int) -> int:
    place = 0
    while _WORDS[word, place] and data[at + place] == _WORDS[word, place]:
        place += 1
    return FAILED if _WORDS[word, place] else at + place


@compiled
def read_objects(data: Bytes, starts: Ints, ends: Ints, fields: Fields, values: Values, read: Flags) -> None:
    """Set `read` for each message that is one whole object, has the first column, and gives no column twice."""
    names, parent, column, table, dotted = fields
    kind_out, number_out, start_out = values
    # The open objects and arrays: each one's field, and the byte that closes it.
    within, closers = np.empty(_MOST_DEPTH, np.int64), np.empty(_MOST_DEPTH, np.int64)
    # The last message in which each field, and each column, was found.
    field_in, column_in = np.full(len(parent), -1), np.full(len(kind_out), -1)
    for row in range(len(starts)):
        at, depth, field = _after_space(data, starts[row]), 0, _ROOT
        while depth or data[at] == _OBJECT:
            byte, target, is_first = data[at], column[field], False
            if byte in (_OBJECT, _ARRAY):
                if target >= 0 or depth == _MOST_DEPTH:
                    break
                within[depth], closers[depth], depth = field, byte + 2, depth + 1
                at = _after_space(data, at + 1)
                is_first = data[at] != byte + 2
            else:
                start = at
                if byte == _QUOTE:
                    start += 1
                    stop, at = _string(data, start)
                    kind, number = STRING, float(stop - start)
                elif byte <= _NINE:
                    kind, number, at = _number(data, at)
                    at = FAILED if kind == NULL and target >= 0 else at
                else:
                    word = 0 if byte == _LOWER_T else 1 if byte == _LOWER_F else 2
                    kind, number, at = NULL if word == 2 else BOOLEAN, 1.0 * (word == 0), _after_word(data, at, word)
                if at == FAILED or (target >= 0 and column_in[target] == row):
                    break
                if target >= 0:
                    kind_out[target, row], number_out[target, row], start_out[target, row] = kind, number, start
                    column_in[target] = row
                at = _after_space(data, at)
            if not is_first:
                while depth and data[at] == closers[depth - 1]:
                    at, depth = _after_space(data, at + 1), depth - 1
                if not depth or data[at] != _COMMA:
                    read[row] = not depth and at == ends[row] and column_in[0] == row
                    break
                at = _after_space(data, at + 1)
            field = _UNWANTED
            if closers[depth - 1] == _ARRAY + 2:
                continue
            if data[at] != _QUOTE:
                break
            key = at + 1
            stop, at = _string(data, key)
            if at == FAILED:
                break
            at = _after_space(data, at)
            if data[at] != _COLON:
                break
            at, slot, has_dot = _after_space(data, at + 1), within[depth - 1], False
            for place in range(key, stop):
                slot, has_dot = 31 * slot + _byte(data, place), has_dot | (_byte(data, place) == _DOT)
            while table[slot & (len(table) - 1)] != _UNWANTED:
                field = table[slot & (len(table) - 1)]
                alike = parent[field] == within[depth - 1] and names[field + 1] - names[field] == stop - key
                if alike and same(data, key, names[field], stop - key):
                    break
                field, slot = _UNWANTED, slot + 1
            # A name such as a.b that is not wanted itself may yet lead to the column a.b.c.
            if (has_dot and dotted) if field == _UNWANTED else field_in[field] == row:
                break
            field_in[field] = row
