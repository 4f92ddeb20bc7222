"""Run the command line in a process that is forked from one which has done the imports and loaded the kernels.

That saves some three CPU seconds at each of the suite's hundreds of starts. It is a real process all the same, with its
own signals, exit code and output. A test of the start itself, or of standard input, uses `subprocess`.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
from functools import cache
from multiprocessing import forkserver
from pathlib import Path
from unittest.mock import patch

COMMAND = [sys.executable, "-m", "streambma"]
# Variables that take effect when Python or a library starts, which the fork server has done already.
_READ_AT_START = ("PYTHON", "NUMBA_", "XDG_", "HOME", "LANG", "LC_", "TZ", "TMPDIR")


@cache
def processes():
    """A multiprocessing context whose processes start warm."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["support.warm"])
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[1])]))
    with patch.dict(os.environ, PYTHONPATH=path):
        forkserver.ensure_running()
    return context


def _start_variables(environment):
    return {name: value for name, value in environment.items() if name.startswith(_READ_AT_START)}


_AT_START = _start_variables(os.environ)


def can_fork(options):
    """Whether a fork behaves as `subprocess` would with these options. Benchmarks measure real starts."""
    same_start = _start_variables(options.get("env") or os.environ) == _AT_START
    return "PYTEST_CURRENT_TEST" in os.environ and same_start and options.keys() <= {"env", "cwd"}


class Forked:
    """The part of `subprocess.Popen` that the tests use. Output is appended to the files `stdout` and `stderr`."""

    def __init__(self, arguments, stdout, stderr, env=None, cwd=None):
        self.args = [*COMMAND, *map(str, arguments)]
        for path in stdout, stderr:
            Path(path).touch()
        settings = self.args, stdout, stderr, dict(env or os.environ), cwd or Path.cwd()
        self._process = processes().Process(target=_main, args=settings)
        self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _main(command, stdout, stderr, environment, folder):
    from streambma.cli.main import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in (1, stdout), (2, stderr):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv, sys.orig_argv = ["streambma", *command[len(COMMAND) :]], command
    main()
