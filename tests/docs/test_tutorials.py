"""Run the tutorials' commands as they are printed, and look for the output that they promise."""

import os
import re
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from support.data import ROOT


def words(line):
    return [float(word) if re.fullmatch(r"-?[\d.]*\d", word) else word for word in line.split()]


def approximately(word):
    """A page's figures must be right for a reader, on any processor; the methods' own tests are exact."""
    return pytest.approx(word, rel=0.03) if isinstance(word, float) else word


class Reader:
    """Follows a page in a folder that looks like a clone. `own` swaps in the test's addresses and names."""

    def __init__(self, folder, own=None):
        self.folder, self.own, self.printed = folder, own or {}, ""
        for name in ("pipeline", "schemas"):
            (folder / name).symlink_to(ROOT / name)
        self.environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def follow(self, page, shell):
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        for theirs, ours in self.own.items():
            text = text.replace(theirs, ours)
        for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            if language == "sh":
                for command in block.replace("\\\n", "").splitlines():
                    shell(command)
            elif language == "python":
                self.run([sys.executable, "-c", block])
            elif language == "text":
                printed = [words(line) for line in self.printed.splitlines()]
                for line in block.splitlines():
                    assert [approximately(word) for word in words(line)] in printed, (
                        f"{page} promises {line!r}, but got:\n{self.printed}"
                    )

    def run(self, command):
        done = subprocess.run(
            command,
            shell=isinstance(command, str),
            cwd=self.folder,
            env=self.environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{command}\n{done.stderr}"
        self.printed = done.stdout

    def run_and_heed(self, command):
        """The package that a page installs is a test dependency already. A model that a page keeps has no caveat."""
        if not command.startswith("pip "):
            self.run(command)
            assert "--save" not in command or "Note:" not in self.printed, self.printed

    def start(self, command, log):
        with log.open("w") as errors:
            return subprocess.Popen(f"exec {command}", shell=True, cwd=self.folder, env=self.environment, stderr=errors)


def test_the_counts_tutorial(tmp_path):
    reader = Reader(tmp_path)
    reader.follow("tutorials/counts.md", reader.run_and_heed)
    assert len((tmp_path / "predicted.csv").read_text().splitlines()) == 355
    assert (tmp_path / "rate-ratios.png").read_bytes().startswith(b"\x89PNG")
    assert "Over time" in (tmp_path / "melanoma-history.html").read_text(encoding="utf-8")
    assert "holds no earlier updates" in (tmp_path / "melanoma.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("page", "output", "lines"),
    [("tutorials/severity.md", "grades.csv", 26_218), ("tutorials/survival.md", "five-years.csv", 7875)],
)
def test_the_other_tutorials_without_kafka(tmp_path, page, output, lines):
    reader = Reader(tmp_path)
    reader.follow(page, reader.run_and_heed)
    assert len((tmp_path / output).read_text().splitlines()) == lines


def test_the_telemetry_tutorial(tmp_path):
    reader = Reader(tmp_path)
    reader.follow("tutorials/telemetry.md", lambda command: command.startswith("pip ") or reader.run(command))
    assert "Each effect through time" in (tmp_path / "grid.html").read_text(encoding="utf-8")


@pytest.mark.kafka
def test_the_crash_tutorial_and_then_the_consumer(pipeline, tmp_path):
    own = {"127.0.0.1:9092": pipeline.address, "crash-feed": pipeline.name, "--port 8050": "--port 0"}
    reader = Reader(tmp_path, own)

    def shell(command):
        if command.endswith("&"):
            log = tmp_path / f"background-{len(pipeline.workers)}.log"
            pipeline.workers.append(reader.start(command.removesuffix("&"), log))
            pipeline.workers[-1].log = log
            return
        reader.run(command)
        if command.startswith("streambma send"):
            # A reader watches the dashboard until the rows are in.
            dashboard = pipeline.workers[1]
            (page,) = pipeline.wait_until(lambda: re.findall(r"http://\S+", dashboard.log.read_text()))
            pipeline.wait_until(lambda: b"26,217" in urllib.request.urlopen(f"{page}view.json").read())

    reader.follow("tutorials/crashes.md", shell)
    report = (tmp_path / f"{pipeline.name}.html").read_text(encoding="utf-8")
    assert all(
        part in report for part in ("Each effect through time", "seatbelt entered the model", "Posterior densities")
    )
    reader.follow("how-to/consuming.md", shell)
    assert reader.printed.startswith("separated ['dvcat']")
    for process in pipeline.workers:
        process.terminate()
        assert process.wait(60) == 0


@pytest.mark.kafka
def test_the_readme_and_the_python_reference(pipeline, tmp_path):
    reader = Reader(tmp_path, {"--name first-feed": f"--name {pipeline.name} --brokers {pipeline.address}"})

    def shell(command):
        log = tmp_path / f"background-{len(pipeline.workers)}.log"
        if command.startswith("streambma tail"):
            # It follows the feed until a reader presses Ctrl-C.
            command += f" > {log.with_suffix('.out')} &"
        if command.endswith("&"):
            pipeline.workers.append(reader.start(command.removesuffix("&"), log))
            pipeline.workers[-1].log = log
        elif not command.startswith("make "):  # which is how this test is run
            reader.run(command)

    reader.follow("../README.md", shell)
    assert "26,217 rows used" in reader.printed
    pipeline.wait_until(lambda: "n=26,217" in (tmp_path / "background-1.out").read_text(encoding="utf-8"))
    reader.follow("reference/python.md", shell)
    assert reader.printed == "2.02\n"
