"""Call pyreadstat in a child process with limits on its memory and CPU time.

ReadStat is C code that trusts the sizes and counts in a file. A damaged file can make it crash, loop or ask for
gigabytes. In a child process, each of those becomes an ordinary error.
"""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import orjson

Column = TypeVar("Column")

MEMORY_BYTES = 1 << 30
# One call gets this much CPU time, and a second more for each megabyte of the file. A full chunk takes about 2 seconds.
_BASE_SECONDS = 20
_TOO_LARGE = f"reading a part of it takes more than {MEMORY_BYTES >> 30} GB of memory"


class ReadFailure(Exception):
    """The library could not read the file. The text gives the cause."""


class EncodingFailure(ReadFailure):
    """The file's text is not in the encoding that was assumed."""


class _Reader:
    """One child serves every file of this process. It is started at the first call, and again after a failure."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None

    def call(
        self, function: str, path: Path, arguments: dict[str, Any], convert: Callable[[str, list[Any]], Column]
    ) -> tuple[dict[str, Any], dict[str, Column]]:
        """Run a pyreadstat function. Returns the metadata, and each column as `convert` makes it from its values."""
        seconds = _BASE_SECONDS + (path.stat().st_size >> 20)
        request = {"function": function, "path": os.fsencode(path).hex(), "arguments": arguments, "seconds": seconds}
        with self._lock:
            child = self._child = self._child or _start()
            assert child.stdin and child.stdout
            try:
                child.stdin.write(orjson.dumps(request, option=orjson.OPT_APPEND_NEWLINE))
                child.stdin.flush()
                reply = orjson.loads(child.stdout.readline())
                if "error" in reply:
                    raise _failure(reply["class"], reply["error"])
                return reply, {name: convert(name, orjson.loads(child.stdout.readline())) for name in reply["columns"]}
            except BaseException as error:
                # The child may be halfway through an answer, or its memory may be corrupt.
                self.stop()
                if isinstance(error, orjson.JSONDecodeError | BrokenPipeError):
                    raise ReadFailure("its contents do not fit the sizes that it declares") from None
                raise

    def stop(self) -> None:
        child, self._child = self._child, None
        if child:
            child.kill()
            with suppress(OSError):
                child.communicate()

    def forget(self) -> None:
        """After a fork, the child process still belongs to the parent."""
        self._lock, self._child = threading.Lock(), None


def _start() -> subprocess.Popen[bytes]:
    # -P keeps this folder off the child's path. Each BLAS thread would take a buffer out of the memory allowed.
    command = [sys.executable, "-P", str(Path(__file__).with_name("child.py")), str(MEMORY_BYTES)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    pipe = subprocess.PIPE
    # In a session of its own, it does not get a terminal's Ctrl-C. It ends when its standard input closes.
    return subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment, start_new_session=True
    )


def _failure(kind: str, text: str) -> ReadFailure:
    if kind == "MemoryError" or "allocate memory" in text:
        return ReadFailure(_TOO_LARGE)
    is_encoding = kind == "UnicodeDecodeError" or "encoding" in text or "character set" in text
    return (EncodingFailure if is_encoding else ReadFailure)(text or kind)


READER = _Reader()
atexit.register(READER.stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=READER.forget)
