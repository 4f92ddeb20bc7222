"""A whole pipeline in Python, without Kafka."""

import os
import threading
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from streambma.config.pipeline import Config, load_config, without_broker
from streambma.data.detect import match_columns
from streambma.errors import InputError, RejectedRowsWarning
from streambma.model import OnlineBMA
from streambma.posterior import Posterior
from streambma.results import Alert, Rejection, Update
from streambma.serving import frames
from streambma.serving.messages import MessageScorer
from streambma.serving.models import ModelSet
from streambma.stream.stages.backtest import Backtest
from streambma.stream.stages.local import Published
from streambma.stream.state import NO_KEY
from streambma.values.cells import to_label
from streambma.values.frames import FrameReader


class Outputs(NamedTuple):
    """What a worker would have published on each of its topics, in order."""

    updates: list[Posterior]
    alerts: list[Alert]
    rejected: list[Rejection]


class Pipeline:
    """Runs a worker's stages on data frames, with keys, event time, ageing, records and alerts.

    `config` is the path of a config file, or its tables as a dict. `name` and [kafka] may be left out.

    >>> pipeline = Pipeline({"model": {"formula": "y ~ x"}, "window": {"rows": 4}})
    >>> outputs = pipeline.update({"x": [1, 2, 3, 4, 5], "y": [2.1, 3.9, 6.2, 7.8, 10.1]})
    >>> [update.n for update in outputs.updates + pipeline.close().updates]
    [4, 5]
    """

    def __init__(self, config: str | os.PathLike[str] | Mapping[str, Any]) -> None:
        if isinstance(config, Mapping):
            settings = Config.checked(without_broker(config))
        else:
            settings = load_config(Path(config), needs_broker=False)
        self._lock, self._published = threading.RLock(), list[Published]()
        self._backtest = Backtest(settings, self._published.append)

    def update(self, frame: Any) -> Outputs:
        """Take in a frame's rows, in order. Rows that close no window yet wait for later ones, or for `close`."""
        data = FrameReader(frame)
        if not data.rows:
            return Outputs([], [], [])
        columns = data.columns(self._backtest.columns_in(data.names, "the frame"))
        return self._outputs_of(lambda: self._backtest.feed(columns))

    def withdraw(self, frame: Any) -> Outputs:
        """Take out the records whose ids the frame lists, as tombstones do. It needs only the id's columns."""
        if not (names := self._backtest.config.records.columns):
            raise InputError("withdraw needs records.id in the config")
        if not (data := FrameReader(frame)).rows:
            return Outputs([], [], [])
        ids = data.columns(match_columns(names, data.names, "the frame"))
        return self._outputs_of(lambda: self._backtest.withdraw(ids))

    def close(self) -> Outputs:
        """Close the windows that are open, as a worker's timer does. More rows may follow."""
        return self._outputs_of(self._backtest.close)

    def posterior(self, key: object = None) -> Posterior:
        """The update for all rows so far, of one key if the config has `window.group_by`."""
        with self._lock:
            latest, name = self._backtest.latest(), to_label(key) or NO_KEY
            if name not in latest or (name == NO_KEY) == bool(self._backtest.config.window.group_by):
                # This raises the error that lists the keys, if there are any.
                self._backtest.session().key_named(key, "the pipeline")
                raise InputError("the pipeline has seen no rows; call update first")
        return Posterior(**vars(latest[name]))

    def model(self, key: object = None) -> OnlineBMA:
        """A model of its own with all rows so far, for predictions, plots and reports."""
        with self._lock:
            session = self._backtest.session()
        return OnlineBMA._of(session.of_key(session.key_named(key, "the pipeline")))

    def ranking(self) -> list[dict[str, Any]]:
        """Under [count], the units with most excess first, as `streambma rank` lists them."""
        with self._lock:
            return self._backtest.ranking().sites

    def predict_rows(
        self, frame: Any, *, level: float | None = None, time: float | None = None, explain: int = 0
    ) -> list[dict[str, Any]]:
        """As `OnlineBMA.predict_rows`. The config's query prepares the rows, and each goes to its own key's model."""
        with self._lock:
            config, models = self._backtest.config, ModelSet.of(self._backtest.session())
        if not models.by_key:
            raise InputError("the pipeline has used no rows; call update first")
        time = config.score.time if time is None else time
        return frames.predict_rows(models, MessageScorer(config), FrameReader(frame), level, time, explain)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a state file with every key's model, for `initial_state` and the commands that read states."""
        with self._lock:
            self._backtest.session().save(path)

    def _outputs_of(self, action: Callable[[], None]) -> Outputs:
        with self._lock:
            self._published.clear()
            action()
            outputs = Outputs(
                [Posterior(**vars(each)) for each in self._published if isinstance(each, Update)],
                [each for each in self._published if isinstance(each, Alert)],
                [each for each in self._published if isinstance(each, Rejection)],
            )
        if rejected := outputs.rejected:
            message = (
                f"{len(rejected):,} rows were not used; the first has offset {rejected[0].offset}: {rejected[0].reason}"
            )
            warnings.warn(message, RejectedRowsWarning, stacklevel=3)
        return outputs
