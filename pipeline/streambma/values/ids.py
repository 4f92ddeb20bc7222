"""The id of a record, as the text by which two of its versions are matched."""

import re

from streambma.values import cells
from streambma.values.scalars import MAX_LABEL_LENGTH

_WHOLE, _ROUNDED = re.compile(r"\A(-?[0-9]+)\.0+\Z"), re.compile(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+")


def id_of(value: object) -> str | None:
    """The cell as an id, or None if it cannot be one.

    7.0 is the id 7, as a spreadsheet may write it. A number that has been rounded, such as 1.2E+17, is no id,
    because it could stand for several records.
    """
    label = cells.to_label(value)
    if not label or len(label) > MAX_LABEL_LENGTH or cells.is_missing(label):
        return None
    if "." not in label and "+" not in label:
        return None if isinstance(value, float) and abs(value) >= 2**53 else label
    return None if _ROUNDED.fullmatch(label) else _WHOLE.sub(r"\1", label)
