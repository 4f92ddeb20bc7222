"""Score raw messages, which the config's query prepares as it does those that are learned from."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from streambma.config.pipeline import Config
from streambma.serving.models import ModelSet
from streambma.serving.scoring import Answers, Question, score
from streambma.stream.batch import Batch
from streambma.stream.count.units import Units
from streambma.stream.prepare.preparer import Preparer, taken
from streambma.values.cells import Columns

_LEFT_OUT = (
    "the query leaves this row out; if that is because it has no response, give a query for scoring in score.sql"
)


class MessageScorer:
    """Without a config, as for a state file, each message is a row. Use one scorer from one thread."""

    def __init__(self, config: Config | None = None) -> None:
        self._config, self._spec = config, config.scoring_query if config else None
        self._units = Units(config) if config and config.count else None
        self._preparer = lru_cache(2)(self._new_preparer)
        if config and self._spec:
            # A table that cannot be read, or a query that cannot work, is refused before any message comes.
            self._preparer(self._wanted(config.scored_columns))

    @property
    def prepares(self) -> bool:
        """If so, a message need not have every field."""
        return bool(self._spec or self._units)

    def fields(self, models: ModelSet) -> tuple[str, ...]:
        """What to decode from each message. There is always a name, so that a batch has a size."""
        queried = self._spec.query.spellings if self._spec and self._spec.query else ()
        return tuple(dict.fromkeys([*queried, *self._wanted(models.columns)])) or ("row",)

    def score(self, models: ModelSet, batch: Batch, question: Question) -> Answers:
        """A message that gives no row still gets one answer, with its reason."""
        if not (self._spec and models.by_key):
            return score(models, self._completed(batch.columns), batch.size, question, batch.unusable)
        prepared = self._preparer(self._wanted(models.columns)).prepare(batch)
        given = np.bincount(prepared.messages, minlength=batch.size)
        messages = np.arange(batch.size).repeat(np.maximum(given, 1))
        has_values, columns = given[messages] > 0, prepared.columns
        if not has_values.all():
            places = np.where(has_values, has_values.cumsum() - 1, -1)
            columns = {name: taken(own, places) for name, own in columns.items()}
        reasons = {**batch.unusable, **prepared.rejected}
        unusable = {row: reasons.get(messages[row], _LEFT_OUT) for row in np.flatnonzero(~has_values).tolist()}
        return replace(score(models, self._completed(columns), len(messages), question, unusable), messages=messages)

    def _wanted(self, columns: Sequence[str]) -> tuple[str, ...]:
        return tuple(sorted({*columns, *(self._units.spec.columns if self._units else ())}))

    def _completed(self, columns: Columns) -> Columns:
        return self._units.completed(columns) if self._units else columns

    def _new_preparer(self, names: tuple[str, ...]) -> Preparer:
        assert self._config and self._spec
        return Preparer(self._spec, names, self._config.model.date_format)
