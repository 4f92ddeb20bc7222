"""A cached kernel is compiled again when anything that went into it has changed."""

import shutil
import subprocess
import sys

from support.data import ROOT


def test_a_constant_imported_at_one_remove_reaches_a_cached_kernel(tmp_path):
    package = tmp_path / "streambma"
    (package / "numerics").mkdir(parents=True)
    (package / "__init__.py").touch()
    shutil.copy(ROOT / "pipeline/streambma/numerics/compiled.py", package / "numerics")
    (package / "middle.py").write_text("from streambma import first\nTWICE = 2 * first.ONCE\n")
    (package / "last.py").write_text(
        "from streambma.middle import TWICE\nfrom streambma.numerics.compiled import compiled\n"
        "@compiled\ndef value():\n    return TWICE\n"
    )
    script = "from streambma.last import value; print(value(), sum(value.stats.cache_hits.values()))"
    printed = []
    for once in (1, 1, 4):
        (package / "first.py").write_text(f"ONCE = {once}\n")
        printed.append(subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split())
    assert printed == [["2", "0"], ["2", "1"], ["8", "0"]]
