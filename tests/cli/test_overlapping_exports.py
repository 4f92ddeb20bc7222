"""`fit` and `init` with records' ids and rows' times."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from streambma.config.pipeline import Config
from support.commands import fit_json, refusal, streambma
from support.oracle import figures, simulate


@pytest.fixture
def exports(tmp_path):
    """The second has the first's last 400 rows again, a quarter of them corrected. Also returns the final records."""
    days = pd.date_range("2020-01-01", periods=1000).strftime("%Y-%m-%d")
    frame = simulate("gaussian", 1000)[["y", "x0", "g"]].assign(case=range(1000), day=days)
    frame[:700].to_csv(tmp_path / "first.csv", index=False)
    frame.loc[300:399, "y"] += 2
    frame[300:].astype({"case": float}).to_parquet(tmp_path / "second.parquet")
    return tmp_path / "first.csv", tmp_path / "second.parquet", frame


def test_overlapping_exports_give_the_final_records_by_their_age(exports, tmp_path):
    (first, second, final), state = exports, tmp_path / "first.state"
    flags = "--id", "case", "--time-column", "day", "--set", f"half_life={200 * 86_400}"
    fit_json(first, "--formula", "y ~ .", *flags, "--save", state)
    update = fit_json(second, "--resume", state)
    assert [update[name] for name in ("formula", "n", "repeats", "corrections")] == ["y ~ x0 + g", 1000, 300, 100]
    exact = OnlineBMA("y ~ x0 + g", weights="w").update(final.assign(w=0.5 ** (np.arange(1000)[::-1] / 200)))
    assert_allclose(figures(update), figures(exact.posterior()), atol=1e-8)
    with pytest.raises(InputError, match="follows records by id"):
        OnlineBMA.load(state).merge(OnlineBMA.load(state))


def test_fit_reads_both_in_one_run_and_refuses_a_method_that_cannot_withdraw(exports):
    arguments = *exports[:2], "--formula", "I(y > 0) ~ x0", "--family", "binomial", "--id", "case"
    assert "1,000 rows used, 0 rejected, 3" in streambma("fit", *arguments, "--keep-rows", 200).stdout
    assert "changing cannot withdraw a row" in refusal("fit", *arguments, "--method", "changing")


def test_init_writes_the_new_settings(exports):
    flags = "--id", "case", "--time-column", "day", "--set", "half_life=86400"
    config = Config.checked(tomllib.loads(streambma("init", exports[0], "--formula", "y ~ .", *flags).stdout))
    assert (config.records.id, config.window.time_column, config.window.close_after) == ("case", "day", 50)
    assert (config.model.formula, config.model.half_life) == ("y ~ x0 + g", 86_400)
