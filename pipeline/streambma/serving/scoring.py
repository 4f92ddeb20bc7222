"""Score a batch of rows. One that cannot be scored gets a reason, and fails no other."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.serving.models import Model, ModelSet
from streambma.stream.keys import rows_by_key
from streambma.stream.splitting import columns_at
from streambma.stream.state import NO_KEY
from streambma.values.cells import Columns
from streambma.values.scalars import show

NO_MODEL = "the pipeline has published no model yet"
_TOO_EXTREME = "the row's values are too extreme for a prediction"


class Question(NamedTuple):
    """What is wanted of each row. `explain` is the number of terms to list; a `level` of None is the model's own."""

    level: float | None = None
    time: float | None = None
    explain: int = 0
    intervals: bool = True


class Scored(NamedTuple):
    """The rows that one model has scored.

    `largest` and `contributions` have the axes (row, rank). The first holds places in `terms`.
    """

    rows: Ints
    key: str
    model: Model
    figures: dict[str, Floats]
    terms: list[str]
    largest: Ints
    contributions: Floats

    def listed_contributions(self) -> list[list[dict[str, Any]]]:
        terms, pairs = self.terms, zip(self.largest.tolist(), self.contributions.tolist(), strict=True)
        return [[{"term": terms[at], "value": value} for at, value in zip(*pair, strict=True)] for pair in pairs]


@dataclass(frozen=True)
class Answers:
    """Each of `count` rows is in one of the `scored` groups, or has a reason."""

    count: int
    scored: list[Scored]
    reasons: dict[int, str]
    # If a query has prepared the rows: the message that each came from, in rising order.
    messages: Ints | None = field(default=None)

    def records(self, figure_names: list[str], *, explained: bool) -> list[dict[str, Any]]:
        """A record for each row, as `predict --json` prints it. Its `row` counts from 1."""
        blank = dict.fromkeys([*figure_names, *(["update_id", "contributions"] if explained else []), "reason"])
        places = range(self.count) if self.messages is None else self.messages.tolist()
        records: list[dict[str, Any]] = [{"row": place + 1} | blank for place in places]
        for row, reason in self.reasons.items():
            records[row]["reason"] = str(reason)
        for own in self.scored:
            columns: dict[str, list[Any]] = {name: values.tolist() for name, values in own.figures.items()}
            if explained:
                columns["update_id"] = [own.model.update_id] * len(own.rows)
                columns["contributions"] = own.listed_contributions()
            for row, *values in zip(own.rows.tolist(), *columns.values(), strict=True):
                records[row].update(zip(columns, values, strict=True))
        return records


def score(
    models: ModelSet, columns: Columns, count: int, question: Question, unusable: Mapping[int, str] | None = None
) -> Answers:
    """Score `count` rows, but for the `unusable` ones, which have their reasons already."""
    answers = Answers(count, [], dict(unusable or {}))
    for key, rows in _by_key(models, columns, answers):
        model, own = models.by_key[key], columns if len(rows) == count else columns_at(columns, rows)
        predictor = model.predictor()
        # A model with no predictor reads no column, and must still be told how many rows there are.
        read, faults = predictor.read(own or {"": [None] * len(rows)}, question.time)
        answers.reasons.update((int(rows[row]), reason) for row, reason in faults.items())
        rows = np.delete(rows, list(faults)) if faults else rows
        with np.errstate(all="ignore"):
            level = (question.level or model.spec.credible_level) if question.intervals else None
            figures = predictor.figures(read, level)
            terms, added = predictor.contributions(read) if question.explain else ([], np.zeros((0, len(rows))))
        if not (sound := np.isfinite(np.vstack([*figures.values(), added])).all(axis=0)).all():
            answers.reasons.update(dict.fromkeys(rows[~sound].tolist(), _TOO_EXTREME))
            rows, added, figures = rows[sound], added[:, sound], {name: own[sound] for name, own in figures.items()}
        largest = np.argsort(-np.abs(added.T), axis=1, kind="stable")[:, : question.explain]
        contributions = np.take_along_axis(added.T, largest, axis=1) + 0.0
        answers.scored.append(Scored(rows, key, model, figures, terms, largest, contributions))
    return replace(answers, reasons=dict(sorted(answers.reasons.items())))


def _by_key(models: ModelSet, columns: Columns, answers: Answers) -> Iterator[tuple[str, Ints]]:
    """The usable rows of each key that has a model. The other rows are given their reasons."""
    column, reasons = models.group_by if models.by_key else None, answers.reasons
    unusable = np.array(list(reasons), np.int64)
    groups = rows_by_key(columns[column]) if column else {next(iter(models.by_key), NO_KEY): np.arange(answers.count)}
    for key, rows in groups.items():
        rows = rows[~np.isin(rows, unusable)] if len(unusable) else rows
        if key not in models.by_key:
            value = "missing" if key == NO_KEY else f"{show(key)}, for which no model is in use"
            reasons.update(dict.fromkeys(rows.tolist(), f"the key {column} is {value}" if column else NO_MODEL))
        elif len(rows):
            yield key, rows
