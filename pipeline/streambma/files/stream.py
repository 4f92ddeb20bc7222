"""The bytes of a file, a gzip file or a pipe, readable any number of times."""

import gzip
import os
import shutil
import socket
import stat
import sys
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from streambma.errors import InputError


class ByteSource:
    """A pipe is first copied to a temporary file, so `path` always names a regular file."""

    # While `lenient`, a byte that is not UTF-8 is replaced by a mark (see text.py). `marked` says that one was.
    lenient, marked = True, False

    def __init__(self, path: str | os.PathLike[str]) -> None:
        given = os.fspath(path)
        self.label = "standard input" if given == "-" else given
        with self._explained():
            if given == "-":
                self.path = self._spool(sys.stdin.buffer)
            elif stat.S_ISREG(Path(given).stat().st_mode):
                self.path = Path(given).absolute()
            else:
                with Path(given).open("rb") as pipe:
                    self.path = self._spool(pipe)
            self.size = self.path.stat().st_size
        self.compressed = self._is_gzip()

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The bytes as they are stored."""
        if not self.path.exists():
            raise InputError(
                f"{self.label}: the machine {socket.gethostname()} has no {self.path}; "
                "the file must stay in place and, on a cluster, be at that path for every worker"
            )
        with self._explained(), self.path.open("rb") as file:
            file.seek(0)  # On macOS, /dev/stdin shares its position between opens.
            yield file

    def beside(self, name: str) -> "ByteSource | None":
        """The file of this name in the same folder, if there is one."""
        return ByteSource(other) if (other := self.path.with_name(name)).is_file() else None

    def pieces(self, size: int, start: int = 0, stop: int | None = None) -> Iterator[tuple[bytes, float]]:
        """The decompressed bytes, `size` at a time, each with the share of the file read.

        Only a file that is not compressed can be read from `start` to `stop`.
        """
        with self.open() as file:
            file.seek(start)
            reader = gzip.GzipFile(fileobj=file) if self.compressed else file
            try:
                while piece := reader.read(size if stop is None else min(size, stop - file.tell())):
                    yield piece, self.progress(file)
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                state = "cut short" if isinstance(error, EOFError) else "damaged"
                raise InputError(
                    f"{self.label}: the gzip data is {state} by byte {file.tell()}; copy or compress the file again"
                ) from error

    def progress(self, file: BinaryIO) -> float:
        return min(1.0, file.tell() / max(1, self.size))

    def head(self) -> bytes:
        """Enough of the decompressed start to tell the format and the encoding."""
        return next(self.pieces(1 << 16), (b"", 1.0))[0]

    def _is_gzip(self) -> bool:
        with self.open() as file:
            return file.read(2) == b"\x1f\x8b"

    def _spool(self, pipe: BinaryIO) -> Path:
        # Detection and reading are separate passes, and a pipe gives its bytes only once.
        with tempfile.NamedTemporaryFile(prefix="streambma-", delete=False) as copy:
            path = Path(copy.name)
            weakref.finalize(self, path.unlink, missing_ok=True)
            try:
                shutil.copyfileobj(pipe, copy)
                copy.flush()
            except OSError as error:
                raise InputError(
                    f"{self.label}: cannot be copied to {path.parent} ({error.strerror}); "
                    "set TMPDIR to a folder with room, or name a file"
                ) from error
        return path

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError as error:
            raise InputError(f"{self.label}: there is no such file; check the path") from error
        except OSError as error:
            raise InputError(
                f"{self.label}: cannot be read ({error.strerror or error}); check its path and permissions"
            ) from error
