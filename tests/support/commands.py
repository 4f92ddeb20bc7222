"""Run the command line as a user does."""

import json
import subprocess
import tempfile
from pathlib import Path

from support.forking import COMMAND, Forked, can_fork


def _run_forked(arguments, options):
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        process = Forked(arguments, *outputs, **options)
        try:
            return subprocess.CompletedProcess(process.args, process.wait(500), *(path.read_text() for path in outputs))
        finally:
            process.kill()


def streambma(*arguments, code=0, **options):
    if can_fork(options) and "-" not in arguments:
        result = _run_forked(arguments, options)
    else:
        result = subprocess.run(
            [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=500, **options
        )
    assert result.returncode == code, result.stderr
    return result


def fit_json(*arguments, **options):
    return json.loads(streambma("fit", *arguments, "--json", **options).stdout)


def refusal(*arguments, code=2, **options):
    """The one error line of a command that must fail."""
    result = streambma(*arguments, code=code, **options)
    assert result.stdout == ""
    assert "Traceback" not in result.stderr
    (line,) = [line for line in result.stderr.splitlines() if line.startswith("error: ")]
    return line
