"""Score a data frame, for the Python classes."""

from numbers import Integral, Real
from typing import Any

from streambma.codecs.base import look_up
from streambma.data.detect import match_columns
from streambma.errors import InputError
from streambma.serving.messages import MessageScorer
from streambma.serving.models import ModelSet
from streambma.serving.scoring import Question
from streambma.stream.batch import Batch
from streambma.values import cells
from streambma.values.frames import FrameReader
from streambma.values.scalars import loosely


def checked_time(time: float | None) -> float | None:
    if time is not None and not isinstance(time, Real):
        raise InputError(f"time must be one number; got {time!r:.60}")
    return time and float(time)


def predict_rows(
    models: ModelSet, scorer: MessageScorer, data: FrameReader, level: float | None, time: float | None, explain: int
) -> list[dict[str, Any]]:
    if not (isinstance(explain, Integral) and explain >= 0):
        raise InputError(f"explain must be a whole number of at least 0; got {explain!r:.60}")
    if level is not None:
        level = next(iter(models.by_key.values())).spec.changed(credible_level=level).credible_level
    if not data.rows:
        return []
    if scorer.prepares:
        columns = {name: _field(data, name) for name in scorer.fields(models)}
    else:
        columns = dict(data.columns(match_columns(models.columns or data.names[:1], data.names, "the frame")))
    answers = scorer.score(models, Batch(columns), Question(level, checked_time(time), int(explain)))
    return answers.records(models.figure_names, explained=bool(explain))


def _field(data: FrameReader, name: str) -> cells.Cells:
    """A query's field need not exist, and a path such as road.class may lead into a column of objects."""
    present = set(map(loosely, data.names))
    for own in (own for own in (name, name.partition(".")[0]) if loosely(own) in present):
        column = data.columns(match_columns([own], data.names, "the frame"))[own]
        return column if own == name else [look_up({own: value}, name)[1] for value in cells.to_values(column)]
    return [None] * data.rows
