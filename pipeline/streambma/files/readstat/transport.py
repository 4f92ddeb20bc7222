"""Check a SAS transport file for the faults that ReadStat passes over in silence.

The format has no row count: rows of a fixed width follow the header, and spaces pad the file to a multiple of 80
bytes. ReadStat drops a partial last row, and reads the header of a second data set as if it were rows.
"""

import re

from streambma.errors import InputError
from streambma.files.stream import ByteSource

_RECORD_BYTES = 80
_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMB|OBS)")


def count_rows(stream: ByteSource, row_bytes: int) -> int:
    """The least number of rows that the file holds. A few more are possible, if their cells are all blank text."""
    size, start, members, end_of_text = 0, None, 0, 0
    for piece, _ in stream.pieces(_RECORD_BYTES << 15):
        for found in _HEADER.finditer(piece):
            members += found[1] == b"MEMB"
            if found[1] == b"OBS" and start is None:
                start = size + found.start() + _RECORD_BYTES
        if filled := len(piece.rstrip(b" ")):
            end_of_text = size + filled
        size += len(piece)
    if members > 1:
        raise InputError(f"{stream.label}: it holds {members} data sets; export each to a transport file of its own")
    rows = -((end_of_text - (start or 0)) // -max(1, row_bytes))
    if start is None or size % _RECORD_BYTES or start + rows * row_bytes > size:
        raise InputError(
            f"{stream.label}: this SAS transport file is cut short or damaged; download or export it again"
        )
    return rows
