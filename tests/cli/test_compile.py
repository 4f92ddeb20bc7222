"""`streambma compile` leaves nothing for an ordinary fit to compile."""

import subprocess

from support.commands import COMMAND
from support.data import CRASH_FILE


def test_a_fit_after_compile_does_not_compile():
    subprocess.run([*COMMAND, "compile"], check=True, capture_output=True)
    arguments = "fit", CRASH_FILE, "--family", "binomial", "--formula", "dead ~ dvcat + seatbelt + sex"
    fitted = subprocess.run([*COMMAND, *arguments], check=True, capture_output=True, text=True)
    assert "seatbelt" in fitted.stdout
    assert "compiling" not in fitted.stderr
