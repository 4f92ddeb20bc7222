"""Kafka Connect's own converters read the JSON output, under the settings that the manual gives."""

import shutil
import subprocess
from pathlib import Path

import pytest

from streambma.kafka.messages import to_json
from support.broker import launch, require_launcher, unavailable
from support.services import manuals_settings
from support.stages import Stages


@pytest.mark.slow
def test_a_sink_with_the_manuals_settings_reads_every_output():
    require_launcher()
    if not shutil.which("javac"):
        unavailable("a JDK is needed to run Convert.java")
    rows = [{"x": number, "y": 2 * number + number % 3} for number in range(40)]
    stages = Stages({"formula": "y ~ x"}, window={"rows": 20}).feed([b"\xff", *rows])
    records = [stages.outputs[output][0] for output in ("posteriors", "alerts", "rejected")]
    (settings,) = manuals_settings("how-to/consuming.md")
    java = ["java", *launch.JVM_OPTIONS, "-cp", launch.resolve_classpath(), Path(__file__).with_name("Convert.java")]
    lines = "".join(f"{record['id']} {to_json(record)}\n" for record in records)
    result = subprocess.run([*java, *map("=".join, settings.items())], input=lines, capture_output=True, text=True)
    assert result.stdout.splitlines() == [f"{record['id']} {record['id']}" for record in records], result.stderr
