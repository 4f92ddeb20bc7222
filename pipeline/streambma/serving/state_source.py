"""The models of a state file, which is read again whenever it is replaced."""

import logging
import threading
import time
from pathlib import Path

from streambma.errors import InputError
from streambma.serving.models import ModelSet
from streambma.serving.requests import RequestScorer
from streambma.stream.session import Session

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class StateSource:
    """Given a `key`, every row is scored by that key's model."""

    def __init__(self, path: Path, key: str | None) -> None:
        self._path, self._key, self._scorer = path, key, RequestScorer()
        self._version = self._file_version()
        self.models, self.checked_at = self._loaded(), time.monotonic()
        threading.Thread(target=self._follow, name="state", daemon=True).start()

    def scorer(self) -> tuple[ModelSet, RequestScorer]:
        return self.models, self._scorer

    def _loaded(self) -> ModelSet:
        session = Session.load(self._path)
        if self._key is not None:
            session = session.of_key(session.key_named(self._key, str(self._path)))
        if not (models := ModelSet.of(session)).by_key:
            raise InputError(f"{self._path} has used no rows yet, so it cannot predict")
        # So that no request waits for one to be worked out.
        for model in models.by_key.values():
            model.predictor()
        return models

    def _file_version(self) -> tuple[int, ...] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _follow(self) -> None:
        sound = True
        while True:
            time.sleep(_POLL_SECONDS)
            if (version := self._file_version()) != self._version:
                self._version = version
                try:
                    self.models, sound = self._loaded(), True
                    log.info("%s has changed, and its new model is being served", self._path)
                except InputError as error:
                    sound = False
                    log.warning("%s; the model from before is still being served", error)
            if sound:
                self.checked_at = time.monotonic()
