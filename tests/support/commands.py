"""Run the command line as a user does."""

import json
import subprocess
import sys

COMMAND = [sys.executable, "-m", "streambma"]


def streambma(*arguments, code=0, **options):
    result = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=500, **options)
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
