"""Choose the folder in which Numba caches compiled kernels, and log a message while they are being compiled."""

import hashlib
import logging
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numba
from numba.core import event
from numba.core.caching import UserProvidedCacheLocator

log = logging.getLogger(__name__)


class _Announcer(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self._said = False

    def on_start(self, _: event.Event) -> None:
        if not self._said:
            self._said = True
            log.info("compiling kernels for this machine, which is done once and can take half a minute")

    def on_end(self, _: event.Event) -> None:
        pass


def prepare() -> None:
    """Point Numba at a cache folder that it can write to, and announce compilations in the log.

    Numba ignores a read-only folder even if it holds the kernels, and fails if it finds no other.
    """
    event.register("numba:compile", _Announcer())
    given = numba.config.CACHE_DIR and Path(numba.config.CACHE_DIR)
    if _writable(given or Path(__file__).with_name("__pycache__")):
        return
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path(os.environ.get("HOME", "/"), ".cache"), "streambma")
    shared = Path(tempfile.gettempdir(), f"streambma-kernels-{getattr(os, 'getuid', str)()}")
    folder = next((own for own in (home, shared) if _writable(own, 0o700) and _private(own)), None) or Path(
        tempfile.mkdtemp()
    )
    with suppress(OSError):
        _copy_kernels(given or None, folder)
    # Numba reads its environment again before it compiles.
    numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = str(folder)


def _copy_kernels(given: Path | None, folder: Path) -> None:
    """Copy the read-only kernels, from the folder that NUMBA_CACHE_DIR has `given` or else from beside the package.

    This is done once for each set of kernels, so that those which are compiled into `folder` later are not overwritten.
    """
    # An index names its data files, so it is copied after them.
    files = sorted((given or Path(__file__).parents[1]).rglob("*.nb[ic]"), key=lambda file: (file.suffix, file))
    indexes = b"".join(bytes(file) + file.read_bytes() for file in files if file.suffix == ".nbi")
    if (done := folder / f"copied-{hashlib.sha256(indexes).hexdigest()[:16]}").exists():
        return
    for file in files:
        # Numba names a subfolder after the place of the source files, which is also that of their __pycache__.
        name = file.parent.name if given else UserProvidedCacheLocator.get_suitable_cache_subpath(file.parent)
        (folder / name).mkdir(exist_ok=True)
        # Another process may be loading this file.
        shutil.copyfile(file, draft := folder / name / f"{file.name}.{os.getpid()}")
        draft.replace(folder / name / file.name)
    done.touch()


def _writable(folder: Path, mode: int = 0o777) -> bool:
    try:
        folder.mkdir(mode, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private(folder: Path) -> bool:
    """Whether only this user can write to the folder. A cached kernel is code, so nobody else may supply one."""
    found = folder.lstat()
    return not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o022)
