"""Check for Java and Maven, fetch the jars that a pom names, and run Java programs."""

import hashlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

POM = Path(__file__).resolve().parents[1] / "pom.xml"
MIN_JAVA = 17


class LaunchError(Exception):
    """The broker cannot run; the message gives the cause."""


def missing_tools() -> str | None:
    """Say what must be installed before the launcher can work, or return None."""
    missing = []
    if _java_version() < MIN_JAVA:
        missing.append(f"Java {MIN_JAVA} or newer")
    if shutil.which("mvn") is None:
        missing.append("Maven")
    return f"install {' and '.join(missing)} (not found on PATH)" if missing else None


def _java_version() -> int:
    if shutil.which("java") is None:
        return 0
    banner = subprocess.run(["java", "-version"], capture_output=True, text=True).stderr
    match = re.search(r'version "(\d+)', banner)
    return int(match[1]) if match else 0


def resolve_classpath(pom: Path | None = None) -> str:
    """Return the classpath of a pom, by default Kafka's and its tools'. Each version's jars are fetched once."""
    pom = pom or POM
    jars = pom.parent / "target" / hashlib.sha256(pom.read_bytes()).hexdigest()[:12]
    if not jars.is_dir():
        _fetch_jars(pom, jars)
    return str(jars / "*")


def _fetch_jars(pom: Path, jars: Path) -> None:
    print("Fetching jars with Maven (first run only)...", file=sys.stderr)
    jars.parent.mkdir(exist_ok=True)
    # Renaming a finished folder into place keeps an interrupted fetch from looking complete.
    with tempfile.TemporaryDirectory(dir=jars.parent) as scratch:
        staged = Path(scratch, "jars")
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={staged}"]
        run_tool(["mvn", "--batch-mode", "--quiet", "--file", str(pom), *goal], "Maven could not fetch Kafka")
        try:
            staged.rename(jars)
        except OSError:
            if not jars.is_dir():  # Otherwise another launcher finished first.
                raise


def run_tool(command: list[str], failure: str, cwd: Path | None = None) -> None:
    """Run a program to its end. If it fails, raise an error that begins with `failure` and gives the cause."""
    result = subprocess.run(command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if result.returncode != 0:
        raise LaunchError(f"{failure}: {failure_cause(result.stdout + result.stderr)}")


def failure_cause(output: str) -> str:
    """Pick the line of a Java program's output that best explains its failure."""
    lines = [line.strip() for line in output.splitlines() if line.strip() and not line.startswith("\t")]
    errors = [line for line in lines if re.search(r"Exception\b|Error\b|\[ERROR]", line)]
    return errors[0] if errors else " ".join(lines[-3:])
