"""What can be checked of the compose stack without a Docker engine."""

import csv
import gzip
import re
import shutil
import subprocess
import tomllib

import pytest

from support.broker import IMAGE, ROOT, unavailable

CONFIG = tomllib.loads((ROOT / "infra/compose/crashes.toml").read_text())


@pytest.fixture(scope="module")
def stack():
    """The compose file as docker-compose understands it, once it has passed validation."""
    if shutil.which("docker-compose") is None:
        unavailable("docker-compose is not installed")
    result = subprocess.run(["docker-compose", "config"], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_compose_runs_the_same_kafka_as_the_launcher(stack):
    assert f"image: {IMAGE}\n" in stack


def test_workers_use_an_address_that_the_broker_advertises(stack):
    assert f"INTERNAL://{CONFIG['kafka']['brokers']}\n" in stack


def test_ports_are_published_on_loopback_only():
    # Read from the source, since versions of docker-compose print ports differently.
    source = (ROOT / "docker-compose.yml").read_text()
    sections = re.findall(r"^ {4}ports:(.*(?:\n {6}.*)*)", source, re.MULTILINE)
    assert [re.findall(r"^ *- (.*)", section, re.MULTILINE) for section in sections] == [['"127.0.0.1:9092:9092"']]


def test_config_lists_the_levels_of_every_text_column():
    with gzip.open(ROOT / "pipeline/streambma/data/nassCDS.csv.gz", "rt") as file:
        rows = list(csv.DictReader(file))
    values = {name: {row[name] for row in rows} for name in re.findall(r"\w+", CONFIG["model"]["formula"])}
    text = {name: seen for name, seen in values.items() if not all(v.isdigit() for v in seen - {"", "NA"})}
    assert {name: set(levels) for name, levels in CONFIG["model"]["levels"].items()} == text
