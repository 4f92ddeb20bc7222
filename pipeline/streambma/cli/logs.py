"""A worker's log: lines of text or JSON on standard error."""

import json
import logging
import threading
from datetime import UTC, datetime

from streambma.report.text import printable

# A record may carry these, through `extra`.
_FIELDS = ("topic", "partition", "offset")


class _Formatter(logging.Formatter):
    def __init__(self, pipeline: str, as_json: bool) -> None:
        super().__init__()
        self._pipeline, self._as_json = pipeline, as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if not self._as_json:
            return f"{time} {record.levelname} {printable(record.getMessage())}\n{trace}".rstrip()
        entry = {"time": time, "level": record.levelname.lower(), "pipeline": self._pipeline, "logger": record.name}
        entry |= {"message": record.getMessage()} | ({"traceback": trace} if trace else {})
        return json.dumps(entry | {name: getattr(record, name) for name in _FIELDS if hasattr(record, name)})


def set_up(pipeline: str, *, as_json: bool = False, verbose: bool = False) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(pipeline, as_json))
    # Never DEBUG, at which aiokafka logs the bytes of its requests.
    others = logging.INFO if verbose else logging.CRITICAL + 1
    logging.basicConfig(level=others, handlers=[handler], force=True)
    logging.captureWarnings(True)
    # A client's thread can fail on its way out; the worker's own error names the cause.
    threading.excepthook = lambda failed: logging.error("a thread failed", exc_info=failed.exc_value)
    logging.getLogger("streambma").setLevel(logging.INFO)
    # Faust logs under the module of each class that extends it.
    logging.getLogger("streambma.kafka.runtime.internals").setLevel(others)
