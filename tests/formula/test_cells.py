"""Cells as the field's files have them: times of day, top-coded ages, SAS's zeros, and categories."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from streambma.data.coding import Coding
from streambma.data.rows import read_rows
from streambma.families.gaussian import Gaussian
from streambma.formula.parsing import parse_formula
from support.oracle import figures, simulate
from support.stages import Stages

SAS_ZERO = 5.397605346934028e-79


def computed(term, cells, **settings):
    """The term's value for each cell of the column v, and None where the row is rejected."""
    coding = Coding(parse_formula(f"y ~ {term}"), Gaussian("identity"), {}, [], **settings)
    rows, faults = read_rows(coding, {"y": [0] * len(cells), "v": cells}, coding.declared_levels)
    values = iter(rows.numbers[:, 0].tolist())
    return [None if row in faults else next(values) for row in range(len(cells))]


def test_a_time_of_day_has_an_hour():
    cells = ["17:58", "17:58:30", "5:58 PM", "5:58 p.m.", "17:58Z", dt.time(17, 58), dt.timedelta(hours=17, minutes=58)]
    cells += ["2024-01-31 17:58"]
    assert computed("I(hour(v) * 100 + minute(v))", cells) == [1758] * len(cells)
    assert (
        computed("hour(v)", ["0:05", "12:05 AM", "24:00", "5 pm", "25:00", "13:00 PM", "1758"])
        == [0, 0, 0, 17] + [None] * 3
    )
    assert computed("hour(v)", pa.array([dt.time(17, 58)], pa.time32("s"))) == [17]
    assert computed("hour(v)", [17 / 24, 45000.75], date_format="excel") == [17, 18]
    assert computed("year(v)", ["17:58"]) == [None]


def test_a_long_number_is_no_date_by_itself():
    assert computed("days(v)", [1701011200000, "1701011200000", 1701011200, 202401311230]) == [None] * 4
    assert computed("days(v)", [20240131, "20240131.0", "20240131T1200"]) == [19753, 19753, 19753.5]
    assert computed('day(as.Date(v, format="epoch-ms"))', [1701011200000]) == [26]


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ('ifelse(v == "> 89", 90, as.numeric(v))', [45, 90, None]),
        ('ifelse(v != "> 89", v, 90)', [45, 90, None]),
        ('ifelse(v %in% c("> 89", "old"), 90, v + 0)', [45, 90, 90]),
        ('ifelse(v == "old", 95, ifelse(v == "> 89", 90, v))', [45, 90, 95]),
        ('as.numeric(ifelse(v == "> 89", "90", v))', [45, 90, None]),
        ('as.numeric(sub("^> ?", "", v))', [45, 89, None]),
        ('as.numeric(gsub("[^0-9]", "", v))', [45, 89, None]),
        ('I(as.numeric(v) > 80 | v == "> 89")', [0, 1, None]),
        ('I(v != "> 89" & v < 50)', [1, 0, None]),
        ("ifelse(is.na(as.numeric(v)), 90, as.numeric(v))", [45, 90, 90]),
        ("coalesce(as.numeric(v), 90)", [45, 90, 90]),
        ("coalesce(v, 90)", [45, None, None]),
        ("I(v %in% c(45, 46))", [1, None, None]),
    ],
)
def test_text_among_numbers_rejects_only_the_rows_whose_value_needs_it(term, values):
    assert computed(term, ["45", "> 89", "old"]) == values


def test_the_text_may_first_come_in_a_later_frame():
    model = OnlineBMA('y ~ ifelse(age == "> 89", 90, as.numeric(age))', prior="flat")
    model.update({"age": [20, 30, 40], "y": [2, 3, 4]}).update({"age": ["> 89", "50"], "y": [9, 5]})
    assert (model.posterior().n, model.posterior().coefficients[1].mean) == (5, pytest.approx(0.1))


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("binomial", "y ~ x0 + flag + I(k == 0)"),
        ("poisson", "y ~ x0 + factor(k)"),
        ("ordinal", "y ~ x0"),
        ("survival", "Surv(time, y) ~ x0"),
    ],
)
@pytest.mark.parametrize("as_text", [False, True])
def test_the_zeros_of_read_sas_are_zeros(family, formula, as_text):
    frame = simulate(family, 300).drop(columns="g").assign(flag=np.arange(300) % 2, k=np.arange(300) % 3)
    read = frame.astype(float).replace(0, SAS_ZERO)
    ours, wanted = (
        OnlineBMA(formula, family).update(data).posterior() for data in (read.astype(str) if as_text else read, frame)
    )
    assert_allclose(figures(ours), figures(wanted))
    assert (ours.outcomes, ours.baselines, ours.steps) == (wanted.outcomes, wanted.baselines, wanted.steps)


@pytest.mark.parametrize("term", ["factor(g, ordered=TRUE)", "ordered(g)", "as.ordered(g)", "droplevels(factor(g))"])
def test_an_ordered_factor_fits_as_any_other(term):
    frame = simulate("gaussian", 300)
    means = frame.groupby("g")["y"].mean()
    assert_allclose(OnlineBMA(f"y ~ {term}", prior="flat").update(frame).predict({"g": means.index}), means)


def test_only_an_order_that_was_chosen_orders_a_response():
    frame = simulate("ordinal", 300)
    letters = np.array([*"ABCD"])[frame["y"]]
    wanted = figures(OnlineBMA("y ~ x0", "ordinal").update(frame).posterior())
    for data in (
        frame.assign(y=pd.Categorical(letters, ordered=True)),
        frame.assign(y=pd.Categorical(np.array([*"DCBA"])[frame["y"]], [*"DCBA"])),
        frame.assign(y=pd.Categorical(np.array(["2", "9", "10", "11"])[frame["y"]])),
        pl.DataFrame({"x0": frame["x0"].to_numpy(), "y": pl.Series(letters, dtype=pl.Enum([*"ABCD"]))}),
    ):
        assert_allclose(figures(OnlineBMA("y ~ x0", "ordinal").update(data).posterior()), wanted)
    with pytest.raises(InputError, match="with no order"):
        OnlineBMA("y ~ x0", "ordinal").update(pa.Table.from_pandas(frame.assign(y=pd.Categorical(letters))))


@pytest.mark.parametrize("declared", [[*"abc"], [*"cab"], [*"bac"]])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_state_goes_on_with_one_more_declared_level(tmp_path, family, declared):
    frame = simulate(family, 900).sort_values("g")
    model = OnlineBMA("y ~ x0 * g", family, levels={"g": ["a", "b"]}).update(frame[:450], batch_size=200)
    model.save(tmp_path / "state")
    resumed = OnlineBMA.load(tmp_path / "state").with_settings(levels={"g": declared}).update(frame[450:])
    whole = OnlineBMA("y ~ x0 * g", family, levels={"g": declared}).update(frame)
    assert_allclose(figures(resumed.posterior()), figures(whole.posterior()), atol=1e-6)


@pytest.mark.parametrize("tables", [{}, {"records": {"id": "id"}}, {"window": {"group_by": "site"}}], ids=str)
def test_a_worker_restarts_with_one_more_declared_level(tables):
    frame = simulate("binomial", 1800).sort_values("g").assign(id=range(1800), site="north")
    rows, model = frame.to_dict("records"), {"formula": "y ~ x0 + g", "family": "binomial"}
    before = Stages(model | {"levels": {"g": [*"ab"]}}, **tables).feed(rows[:1100])
    after = Stages(model | {"levels": {"g": [*"cab"]}}, **tables).restart(before).feed(rows[1100:])
    whole = OnlineBMA(**model, levels={"g": [*"cab"]}).update(frame)
    assert_allclose(figures(after.pause()), figures(whole.posterior()), atol=1e-6)


def test_an_ordinal_state_takes_a_new_outcome_in_its_place_but_cannot_lose_one():
    frame = simulate("ordinal", 900)
    first, later = frame[:400].query("y != 1"), frame[400:]
    model = OnlineBMA("y ~ x0", "ordinal", levels={"y": [0, 2, 3]}).update(first)
    whole = OnlineBMA("y ~ x0", "ordinal").update(pd.concat([first, later]))
    resumed = model.with_settings(levels={"y": [0, 1, 2, 3]}).update(later)
    assert_allclose(figures(resumed.posterior()), figures(whole.posterior()), atol=1e-6)
    with pytest.raises(InputError, match="the levels of y must list it"):
        model.with_settings(levels={"y": [1, 2, 3]})
