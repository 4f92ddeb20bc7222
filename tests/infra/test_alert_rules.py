"""The Prometheus rules, by Prometheus's own tool."""

import re
import shutil
import subprocess

import pytest

from support.broker import ROOT, unavailable

FOLDER = ROOT / "infra/monitoring"


@pytest.mark.parametrize("command", ["check rules alerts.yml", "test rules alerts.test.yml"])
def test_promtool_passes(command):
    if shutil.which("promtool") is None:
        unavailable("promtool is not installed; Debian has it in prometheus")
    result = subprocess.run(["promtool", *command.split()], cwd=FOLDER, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_rule_is_tested_and_uses_metrics_that_workers_have():
    rules, tests = ((FOLDER / name).read_text() for name in ("alerts.yml", "alerts.test.yml"))
    assert set(re.findall(r"alert: (\w+)", rules)) == set(re.findall(r"alertname: (\w+)", tests))
    served = re.findall(r'"(streambma_\w+)"', (ROOT / "pipeline/streambma/kafka/metrics.py").read_text())
    assert {name.removesuffix("_total") for name in re.findall(r"streambma_\w+", rules)} <= set(served)
