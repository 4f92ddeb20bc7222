"""The commands on folders, labelled files and pages of JSON, against statsmodels on the same rows."""

import io
import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from support.commands import fit_json, streambma


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=90), "road": random.integers(1, 4, 90)})
    frame["year"] = np.repeat([2021, 2022, 2023], 30)
    return frame.assign(y=frame.x + 0.5 * frame.road + 0.3 * (frame.year - 2021) + random.normal(size=90))


def means(update):
    return {coefficient["name"]: coefficient["mean"] for coefficient in update["coefficients"]}


def test_fit_and_predict_on_a_partitioned_folder(frame, tmp_path):
    frame.to_parquet(folder := tmp_path / "crashes", partition_cols=["year"])
    (folder / "_SUCCESS").touch()
    streambma("fit", folder, "--formula", "y ~ .", "--prior", "flat", "--save", tmp_path / "state")
    predicted = pd.read_csv(io.StringIO(streambma("predict", tmp_path / "state", folder, "--keep", "year").stdout))
    assert list(predicted["year"]) == list(frame.year)
    assert_allclose(predicted["mean"], smf.ols("y ~ x + road + year", frame).fit().fittedvalues, atol=1e-6)


def test_value_labels_name_the_levels_and_the_lowest_code_is_the_baseline(frame, tmp_path):
    labels = {"road": {0: "not asked", 1: "urban", 2: "rural", 3: "motorway", 9: "unknown"}}
    frame.loc[:4, "road"] = 9
    pyreadstat.write_sav(frame, path := tmp_path / "data", variable_value_labels=labels, missing_ranges={"road": [9]})
    ours = means(fit_json(path, "--formula", "y ~ road", "--prior", "flat"))
    theirs = smf.ols("y ~ C(road)", frame[5:]).fit().params
    assert ours == pytest.approx(dict(zip(["Intercept", "road[rural]", "road[motorway]"], theirs, strict=True)))
    ours = means(fit_json(path, "--formula", "y ~ road", "--prior", "flat", "--no-value-labels"))
    assert list(ours.values()) == pytest.approx(list(smf.ols("y ~ road", frame[5:]).fit().params))


def test_a_missing_code_may_be_given_for_a_labelled_column(frame, tmp_path):
    labels = {"road": {1: "urban", 2: "rural", 3: "refused"}}
    pyreadstat.write_dta(frame, path := tmp_path / "data", variable_value_labels=labels)
    ours = means(fit_json(path, "--formula", "y ~ road", "--prior", "flat", "--set", "missing_codes.road=[3]"))
    assert list(ours.values()) == pytest.approx(list(smf.ols("y ~ C(road)", frame[frame.road < 3]).fit().params))


def test_a_dot_passes_over_objects_and_an_empty_page(frame, tmp_path):
    rows = [row | {"location": {"latitude": 1}} for row in frame[["y", "x"]].to_dict("records")]
    pages = {tmp_path / f"{number}.json": page for number, page in enumerate([[], rows[:50], rows[50:], []])}
    for path, page in pages.items():
        path.write_text(json.dumps(page))
    ours = means(fit_json(*pages, "--formula", "y ~ .", "--prior", "flat"))
    assert list(ours.values()) == pytest.approx(list(smf.ols("y ~ x", frame).fit().params))
