"""Where kernels are cached, and that one is compiled again when anything that went into it has changed."""

import os
import shutil
import subprocess
import sys

import pytest

from support.data import ROOT

SCRIPT = "from streambma.last import value; print(value(), sum(value.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "streambma"
    (package / "numerics").mkdir(parents=True)
    (package / "__init__.py").touch()
    for name in ("compiled", "caching"):
        shutil.copy(ROOT / f"pipeline/streambma/numerics/{name}.py", package / "numerics")
    (package / "first.py").write_text("ONCE = 1\n")
    (package / "middle.py").write_text("from streambma import first\nTWICE = 2 * first.ONCE\n")
    (package / "last.py").write_text(
        "from streambma.middle import TWICE\nfrom streambma.numerics.compiled import compiled\n"
        "@compiled\ndef value():\n    return TWICE\n"
    )
    return package


def run(package, script=SCRIPT, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-c", script]
    return subprocess.run(command, cwd=package.parent, env=environment, text=True, capture_output=True, check=True)


def test_a_constant_imported_at_one_remove_reaches_a_cached_kernel(package):
    printed = []
    for once in (1, 1, 4):
        (package / "first.py").write_text(f"ONCE = {once}\n")
        printed.append(run(package).stdout.split())
    assert printed == [["2", "0"], ["2", "1"], ["8", "0"]]


def test_an_install_that_cannot_be_written_to_still_caches_and_says_when_it_compiles(package, tmp_path):
    # A file in the folder's place stops even root.
    for folder in (package, package / "numerics"):
        (folder / "__pycache__").touch()
    script = f"import logging; logging.basicConfig(level='INFO'); {SCRIPT}"
    first, second = (run(package, script, XDG_CACHE_HOME=str(tmp_path / "cache")) for _ in "ab")
    assert [first.stdout.split(), second.stdout.split()] == [["2", "0"], ["2", "1"]]
    assert ("compiling kernels" in first.stderr, "compiling kernels" in second.stderr) == (True, False)
    assert list((tmp_path / "cache/streambma").rglob("*.nbi"))


@pytest.mark.parametrize("named_folder", [False, True])
def test_kernels_that_were_compiled_before_the_install_became_read_only_are_used(package, tmp_path, named_folder):
    variables = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    if named_folder:
        variables["NUMBA_CACHE_DIR"] = str(tmp_path / "kernels")
    # Permissions do not stop root, so this refuses the temporary file with which a folder is tried.
    read_only = (
        "import os, tempfile; real = tempfile.TemporaryFile; "
        "tempfile.TemporaryFile = lambda dir: real(dir=dir if str(dir).startswith(os.environ['XDG_CACHE_HOME']) "
        f"else os.devnull); {SCRIPT}"
    )
    # The second round is an upgrade, which finds the first one's copies in the user's cache.
    for once in (1, 4):
        (package / "first.py").write_text(f"ONCE = {once}\n")
        assert run(package, **variables).stdout.split() == [str(2 * once), "0"]
        assert run(package, read_only, **variables).stdout.split() == [str(2 * once), "1"]
    assert list((tmp_path / "cache/streambma").rglob("*.nbi"))


def test_python_can_call_a_part_that_a_kernel_has_compiled_or_cached(package):
    (package / "last.py").write_text(
        "from streambma.numerics.compiled import compiled, vectorised_part\n"
        "@vectorised_part\ndef half(x):\n    return x / 2\n"
        "@compiled\ndef quarter(x):\n    return half(half(x))\n"
    )
    script = "from streambma.last import half, quarter; print(quarter(1.0), half(1.0))"
    assert [run(package, script).stdout.split() for _ in "ab"] == [["0.25", "0.5"]] * 2
