"""Decide when a key's model is published. A model is far dearer than an update, in both bytes and work.

Nothing here is stored. Each new owner of a partition publishes all of its keys' models again.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from streambma.config.pipeline import Config
from streambma.kafka import models
from streambma.kafka.clients import Outgoing
from streambma.serving import published
from streambma.stream.stages.base import CurrentModel
from streambma.stream.stages.partials import owner_of
from streambma.stream.stages.posterior import PosteriorStage
from streambma.stream.stages.state import PosteriorState

log = logging.getLogger(__name__)

# A key may publish so many bytes for each second that passes, and for each row that it learns or takes out.
_BYTES_A_SECOND, _BYTES_A_ROW = 200, 100
_LONGEST_WAIT = 60.0
# While updates come, each waiting key may take this share of the time, and all together at most the second.
_SHARE_A_KEY, _LARGEST_SHARE = 0.05, 0.25
# The stage is idle after so many seconds without an update. It then publishes for so long at a stretch.
_IDLE_AFTER, _STRETCH = 0.3, 0.2


class _Account(NamedTuple):
    """A key's last model: its time, size and rows, and the bytes that the key had still to spend after it."""

    time: float
    size: int
    rows: int
    credit: float

    def credit_at(self, now: float, rows: int) -> float:
        """It is capped, so that the last update of a burst goes at once, and yet a trickle after it stays cheap."""
        earned = _BYTES_A_SECOND * (now - self.time) + _BYTES_A_ROW * abs(rows - self.rows)
        return min(self.credit + earned, 2 * self.size)

    def allows(self, now: float, rows: int) -> bool:
        return self.credit_at(now, rows) >= self.size or now - self.time >= _LONGEST_WAIT


class ModelPublisher:
    """For the partitions of the posterior stage that one worker owns."""

    def __init__(self, config: Config, stage: PosteriorStage, clock: Callable[[], float] = time.monotonic) -> None:
        self._config, self._stage, self._clock = config, stage, clock
        # By partition: the models that wait, the longest first; and the keys that have yet to have their first.
        self._waiting = defaultdict[int, dict[str, CurrentModel]](dict)
        self._unpublished = defaultdict[int, set[str]](set)
        self._accounts: dict[str, _Account] = {}
        self._updated_at = self._resting_until = -float("inf")

    def take_over(self, partition: int, state: PosteriorState) -> None:
        """A key whose update is being held back has its turn when that is released."""
        keys = [key for key in state.models if key or not self._config.window.group_by]
        self._waiting[partition] = {key: state.current(key) for key in keys if key not in state.held}
        self._unpublished[partition] = set(keys)
        for key in keys:
            self._accounts.pop(key, None)

    def note(self, model: CurrentModel) -> None:
        if model.key or not self._config.window.group_by:
            partition = owner_of(model.key, self._config.kafka.summary_partitions)
            self._waiting[partition][model.key], self._updated_at = model, self._clock()

    def is_waiting(self, partition: int) -> bool:
        return bool(self._waiting[partition])

    def due(self, partition: int) -> Iterator[Outgoing]:
        """The messages of the models whose time has come."""
        waiting, started = self._waiting[partition], self._clock()
        if started < self._resting_until and started - self._updated_at < _IDLE_AFTER:
            return
        share, work = min(_SHARE_A_KEY * len(waiting), _LARGEST_SHARE), time.thread_time()
        for key, model in list(waiting.items()):
            account, rows = self._accounts.get(key), model.rows
            if not account or account.allows(started, rows):
                del waiting[key]
                self._unpublished[partition].discard(key)
                try:
                    data = self._encoded(model, complete=not self._unpublished[partition])
                except Exception:
                    # The same rows would stop every worker that came to them, and so stop the learning too.
                    log.exception(
                        "the model of update %s cannot be published; the one before it stands", model.update_id
                    )
                    continue
                credit = max(account.credit_at(started, rows) - account.size, 0) if account else len(data)
                self._accounts[key] = _Account(started, len(data), rows, credit)
                self._resting_until = started + (time.thread_time() - work) / share
                yield from models.encode(self._config, key, data)
                if self._clock() - started > _STRETCH:
                    return

    def _encoded(self, model: CurrentModel, *, complete: bool) -> bytes:
        config, analysis = self._config, self._stage.combiner(model.key).analyse(model.parts)
        place = config.deployment, config.window.group_by, config.prepare.sql, config.kafka.summary_partitions
        standing = published.Standing(model.update_id, *place, complete)
        return published.dump(analysis, standing) if analysis.summary.informative else b""
