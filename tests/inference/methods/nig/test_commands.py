"""`fit` over several files, `merge` and `analyse`."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from streambma.cli.analyse import analyse
from streambma.cli.merge import merge
from streambma.config.model import ModelSpec
from streambma.files.parallel import process_count
from streambma.stream.session import Session
from support.commands import streambma
from support.oracle import figures, simulate

FRAME = simulate("gaussian", 900).sort_values("g", ascending=False)


def write(folder, frames):
    paths = [folder / f"part{number}.csv" for number in range(len(frames))]
    for path, frame in zip(paths, frames, strict=True):
        frame.to_csv(path, index=False)
    return paths


def test_a_parallel_fit_equals_one_stream_and_names_rejected_rows_in_order(tmp_path):
    parts = [FRAME[start : start + 300].reset_index(drop=True) for start in (0, 300, 600)]
    parts[0].loc[298, "x0"] = parts[2].loc[0, "y"] = np.nan
    files = write(tmp_path, [parts[0], parts[1].iloc[:, ::-1], parts[2]])
    result = streambma("fit", *files, "--formula", "y ~ .", "--prior", "g", "--jobs", 2, "--json")
    update, whole = json.loads(result.stdout), OnlineBMA("y ~ .", prior="g").update(pd.concat(parts).dropna())
    assert (update["n"], update["rejected"]) == (898, 2)
    assert_allclose(figures(update), figures(whole.posterior()), atol=1e-9)
    assert result.stderr.splitlines() == [
        f"warning: {files[0]}, line 300: x0 is missing",
        f"warning: {files[2]}, line 2: y is missing",
    ]


def test_files_with_too_many_levels_between_them_are_left_to_one_stream(tmp_path):
    files = write(tmp_path, [FRAME[:150].assign(g=[f"{site}{row}" for row in range(150)]) for site in "ab"])
    result = streambma("fit", *files, "--formula", "y ~ g", "--set", "open_factors=['g']", "--jobs", 2, "--json")
    assert "reading again, in one process" in result.stderr
    assert [json.loads(result.stdout)[count] for count in ("n", "rejected")] == [200, 100]


def test_processes_start_only_where_they_pay_and_are_exact_or_asked_for(tmp_path):
    small, large = [str(tmp_path / "small")] * 2, [str(tmp_path / "large")] * 3
    (tmp_path / "small").write_text("x,y")
    with (tmp_path / "large").open("wb") as file:
        file.truncate(70 << 20)

    def count(files, jobs=None, **settings):
        return process_count(Session(ModelSpec(formula="y ~ x", **settings)), files, jobs)

    assert count(large) >= 1
    assert count(small[:1], 2) == count([str(tmp_path)], 2) == count(small, 2, family="binomial") == 2
    assert count(small) == count(large, 1) == count([*large, "-"]) == 0
    assert count(large, family="binomial") == count(large, forgetting=0.9) == 0
    with pytest.raises(InputError, match="the order of the rows matters"):
        count(large, 2, rolling_windows=5)
    with pytest.raises(InputError, match="online2 learns from one stream"):
        count(large, 2, family="binomial", method="online2")


def test_merge_then_analyse_under_another_prior(tmp_path):
    east, west, both, draws = (tmp_path / name for name in ("east", "west", "both", "draws.json"))
    OnlineBMA("y ~ .").update(FRAME[:400]).save(east)
    OnlineBMA("y ~ .").update(FRAME[400:].iloc[:, ::-1]).save(west)
    assert "900 rows from 2 states" in streambma("merge", east, west, "-o", both).stderr
    result = streambma("analyse", both, "--prior", "ridge", "--set", "penalty=50", "--draws", draws, "--json")
    whole = OnlineBMA("y ~ .", prior="ridge", penalty=50).update(FRAME)
    assert_allclose(figures(json.loads(result.stdout)), figures(whole.posterior()), atol=1e-9)
    assert_allclose(json.loads(draws.read_text())["posterior"]["x0"], whole.draws()["x0"], atol=1e-9)


def test_a_merge_that_is_refused_names_both_files_and_writes_nothing(tmp_path):
    east, west, both = (tmp_path / name for name in ("east", "west", "both"))
    OnlineBMA("y ~ x0").update(FRAME).save(east)
    OnlineBMA("y ~ x1").update(FRAME).save(west)
    message = f"cannot merge {west} into {east}: its formula is 'y ~ x1', not 'y ~ x0'"
    with pytest.raises(InputError, match=re.escape(message)):
        merge([east, west], both)
    assert not both.exists()
    with pytest.raises(InputError, match="would overwrite"):
        analyse(east, draws=east)
