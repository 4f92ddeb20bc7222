"""`init`, `analyse --from --to` and `tail --at`."""

import json
import tomllib

import pytest
from typer.testing import CliRunner

from streambma import InputError, OnlineBMA
from streambma.cli.main import app
from support.commands import streambma
from support.pipeline import JSON
from support.telemetry import dependent, milliseconds


def printed(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.parametrize(("rho", "setting"), [(0.9, "serial"), (0.0, None)])
def test_init_allows_for_dependence_if_its_sample_shows_it(tmp_path, rho, setting):
    dependent(0, 3000, rho).to_csv(tmp_path / "feed.csv", index=False)
    config = tomllib.loads(printed("init", tmp_path / "feed.csv", "--formula", "y ~ x0 + x1"))
    assert config["model"].get("dependence") == setting


def test_analyse_gives_each_keys_period_and_says_what_it_cannot(tmp_path):
    frame, state = dependent(0, 6000, 0.0), tmp_path / "state"
    frame.assign(site=["early", "both"] * 1000 + ["both"] * 4000).to_csv(tmp_path / "feed.csv", index=False)
    printed(
        "fit",
        tmp_path / "feed.csv",
        "--formula",
        "y ~ x0",
        "--time-column",
        "at",
        "--group-by",
        "site",
        "--save",
        state,
    )
    (period,) = map(
        json.loads, printed("analyse", state, "--from", "2024-01-03", "--to", "2024-01-04", "--json").splitlines()
    )
    assert (period["key"], period["n"], period["window_start"]) == ("both", 1440, milliseconds(2880))
    assert "from 2024-01-03 to 2024-01-03 23:59 UTC" in period["caveats"][0]["message"]
    OnlineBMA("y ~ x0").update(frame).save(tmp_path / "untimed")
    for arguments, message in (
        ([state, "--from", "2025-01-01"], "The rows run from 2024-01-01"),
        ([state, "--from", "March"], "--from takes a time"),
        ([state, "--from", "2024-01-03", "--to", "2024-01-02"], "must be earlier"),
        ([state, "--to", "2024-01-03", "--save", tmp_path / "other"], "neither --save"),
        ([tmp_path / "untimed", "--to", "2024-01-03"], "fit them with --time-column"),
    ):
        with pytest.raises(InputError, match=message):
            printed("analyse", *arguments)


@pytest.mark.kafka
def test_tail_prints_the_update_that_stood_at_a_time(pipeline, tmp_path):
    dependent(0, 2000, 0.0).to_csv(tmp_path / "feed.csv", index=False)
    pipeline.configure({"formula": "y ~ x0"}, JSON | {"partitions": 1}, window={"time_column": "at"})
    pipeline.start_worker()
    streambma("send", pipeline.path, tmp_path / "feed.csv")
    pipeline.wait_until(lambda: '"n": 2000' in printed("tail", pipeline.path, "--at", "2025-01-01", "--json"))
    update = json.loads(printed("tail", pipeline.path, "--at", "2024-01-01T20:00Z", "--json"))
    assert (update["n"], update["time"]) == (1000, milliseconds(999))
    assert printed("tail", pipeline.path, "--at", "2023-12-31") == ""
