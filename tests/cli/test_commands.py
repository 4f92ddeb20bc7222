import io
import json
import re
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import OnlineBMA
from streambma.config.pipeline import load_config
from support.commands import fit_json, refusal, streambma
from support.data import CRASH_FILE, dataset, worst_errors
from support.oracle import figures, simulate

FRAME = simulate("binomial", 900)
MODEL = ["--formula", "y ~ .", "--family", "binomial", "--keep-rows", 300, "--batch-size", 200]


@pytest.fixture
def csv(tmp_path):
    def write(frame=FRAME, name="rows.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return write


def test_help_loads_no_numeric_or_kafka_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "streambma", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "pyarrow", "faust", "confluent_kafka"}


def test_fit_matches_r(csv):
    update = fit_json(
        csv(dataset("uscrime_log")), "--formula", "y ~ .", "--model-prior", "beta-binomial", "--batch-size", 3
    )
    assert max(worst_errors(update, "uscrime_bic_betabinomial")) < 1e-6


def test_fit_equals_the_api_from_two_files_a_pipe_or_a_saved_state(csv, tmp_path):
    expected = OnlineBMA("y ~ .", "binomial", keep_rows=300).update(FRAME, batch_size=200).posterior().to_dict()
    first, second = csv(FRAME[:450], "1.csv"), csv(FRAME[450:][FRAME.columns[::-1]], "2.csv")
    streambma("fit", first, *MODEL, "--save", tmp_path / "state")
    assert fit_json(first, second, *MODEL) == expected
    assert fit_json("-", *MODEL, input=csv().read_text()) == expected
    assert fit_json(second, "--resume", tmp_path / "state", "--batch-size", 200) == expected
    assert fit_json(second, "--resume", tmp_path / "state", *MODEL) == expected
    assert "its family is 'binomial'" in refusal("fit", second, "--resume", tmp_path / "state", "--family", "poisson")


def test_fit_names_each_row_that_it_cannot_use(csv):
    path = csv()
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:5], "oops,1,1,1,a,0", *lines[5:50], "1,2,3,4,5,6,7,8", *lines[50:]]))
    result = streambma("fit", path, *MODEL)
    assert "line 6: x0 is 'oops', not a number" in result.stderr
    assert "line 52" in result.stderr
    assert "900 rows used, 2 rejected" in result.stdout
    assert_allclose(figures(fit_json(path, *MODEL)), figures(fit_json(csv(), *MODEL)))


def test_users_text_stays_text(csv):
    frame = FRAME.replace({"b": "b[bold]x", "c": "c\x1b[2J"})
    shown = streambma("fit", csv(frame), *MODEL).stdout
    assert "g[b[bold]x]" in shown
    assert r"g[c\x1b[2J]" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "needs --formula"),
        (["--formula", "dead ~ ageOfoc", "--family", "binomial"], "did you mean 'ageOFocc'"),
        (["--formula", "dead ~ .", "--family", "binomial"], "caseid is text with more than 200"),
        (["--formula", "weight ~ sex", "--family", "binomial"], "could be used"),
        (["--formula", "weight ~ sex", "--set", "mc3_step=5"], "did you mean 'mc3_steps'"),
    ],
)
def test_bad_input_exits_2_with_one_message(csv, arguments, message):
    assert message in refusal("fit", csv(dataset("nassCDS")[:1000]), *arguments)


def test_init_prints_a_config_that_loads(tmp_path):
    printed = streambma("init", CRASH_FILE, "--formula", "dead ~ dvcat + ageOFocc", "--family", "binomial").stdout
    (tmp_path / "c.toml").write_text(printed)
    config = load_config(tmp_path / "c.toml")
    assert config.kafka.topics == ("nassCDS.observations",)
    assert config.model.levels == {
        "dead": ("alive", "dead"),
        "dvcat": ("1-9km/h", "10-24", "25-39", "40-54", "55+"),
    }
    assert config.model.open_factors == ("dvcat",)


def test_the_demo_answers_for_the_real_records_and_then_dates_a_simulated_change():
    shown = streambma("demo").stdout
    assert shown.count("stability=") > 10
    assert "seatbelt entered the model" in shown
    real, _, simulated = shown.partition("SIMULATED from 2003-01-01")
    assert "26,216 rows used, 1 rejected" in real
    assert re.search(r"Seat belt: The odds of death are \d\d% lower for belted occupants", real)
    assert "No change in any effect has been found." in real
    assert "Note:" not in shown
    (found,) = re.findall(r"Around (\S+), the odds ratio for Airbag .* rose from", simulated)
    # Two windows hold 83 days of rows.
    assert abs(pd.Timestamp(found) - pd.Timestamp("2004-03-01")).days <= 83


def test_predict_keeps_a_line_for_every_row(csv, tmp_path):
    model = OnlineBMA("y ~ .", "binomial").update(FRAME)
    model.save(tmp_path / "state")
    new = FRAME[:3].drop(columns="y").assign(g=["a", "z", "c"], id=["=1+1", "b", "c"])
    result = streambma("predict", tmp_path / "state", csv(new), "--keep", "id", "--model", "best", "--level", 0.8)
    table = pd.read_csv(io.StringIO(result.stdout))
    expected = pd.DataFrame(model.predict_intervals(new.drop(1), model="best", level=0.8))
    assert_allclose(table.drop(1)[expected.columns], expected)
    assert (table["row"].tolist(), table["id"][0]) == ([1, 2, 3], "'=1+1")
    assert table["reason"][1].startswith("g is 'z', not one of its levels")
    assert "line 3" in result.stderr
    lines = streambma("predict", tmp_path / "state", csv(new), "--json").stdout.splitlines()
    assert [json.loads(line)["mean"] is None for line in lines] == [False, True, False]
