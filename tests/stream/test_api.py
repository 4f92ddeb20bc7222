import copy
import dataclasses
import doctest
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streambma.model
from streambma import InputError, OnlineBMA, RejectedRowsWarning
from support.oracle import simulate

FRAME = simulate("binomial", 200)
WORDS = FRAME.assign(y=np.where(FRAME["y"], "dead", "alive"))


def fit(frame, formula="y ~ .", **settings):
    return OnlineBMA(formula, "binomial", **settings).update(frame)


def test_the_docstring_example():
    assert doctest.testmod(streambma.model) == (0, 2)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.table,
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("g").cast(pl.Categorical)),
        lambda frame: pa.table(frame).to_reader(50),
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_dict("records"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"y": bool}).set_index(frame.index[::-1]),
        lambda frame: frame.assign(y=np.where(frame["y"], "Yes", "no")),
    ],
)
def test_every_kind_of_frame_gives_the_same_posterior(convert):
    assert fit(convert(FRAME)).posterior() == fit(FRAME).posterior()


@pytest.mark.parametrize("convert", [lambda table: table, pa.Table.to_pandas, lambda table: table.to_batches()[0]])
@pytest.mark.parametrize(
    "kinds", ["float64 float64", "int8 float64", "uint64 int32", "float32 int64", "float16 float64", "bool float64"]
)
@pytest.mark.parametrize("rows", [300, 3000])
def test_columns_read_together_equal_the_same_cells_read_one_by_one(rows, kinds, convert):
    random = np.random.default_rng(0)
    columns = {
        name: pa.array(random.integers(0, 100, rows).astype(kind), mask=gaps)
        for name, kind, gaps in zip("ab", kinds.split(), random.random((2, rows)) < [[0.05], [0]], strict=True)
    }
    table = pa.table({"y": random.integers(0, 2, rows), **columns})[13:]
    with pytest.warns(RejectedRowsWarning):
        together, one_by_one = fit(convert(table), "y ~ b + a"), fit(table.to_pydict(), "y ~ b + a")
    assert together.rejections == one_by_one.rejections
    assert together.posterior() == one_by_one.posterior()


def test_arrow_columns_are_found_by_name_in_each_batch():
    table = pa.table(FRAME[["x0", "x1", "y"]].astype(float).to_dict("list"))
    same, reordered = fit(table[:100]).update(table[100:]), fit(table[:100])
    assert reordered.update(table[100:].select(["x1", "x0", "y"])).posterior() == same.posterior()


def test_records_are_ordinary_frozen_dataclasses():
    posterior = fit(FRAME).posterior()
    for record in (posterior.coefficients[0], posterior.models[0], posterior.evidence[0]):
        assert record == type(record)(**dataclasses.asdict(record)) == copy.deepcopy(record)
        with pytest.raises(dataclasses.FrozenInstanceError):
            record.pip = 0.5


@pytest.mark.parametrize("batch_size", [None, 150])
@pytest.mark.parametrize("convert", [dict, pa.table, lambda columns: pd.DataFrame(columns, copy=False)])
def test_the_caller_may_reuse_its_arrays(convert, batch_size):
    columns = {"x": FRAME["x0"].to_numpy(copy=True), "y": FRAME["y"].to_numpy(float, True), "w": np.full(200, 2.0)}
    kept, reused = (OnlineBMA("y ~ x", "binomial", weights="w") for _ in range(2))
    kept.update({name: column.tolist() for name, column in columns.items()}, batch_size=batch_size)
    reused.update(convert(columns), batch_size=batch_size)
    for column in columns.values():
        column[:] = 1.0
    assert reused.posterior() == kept.posterior()


def test_a_categorical_sets_the_baseline():
    frame = FRAME.assign(g=pd.Categorical(FRAME["g"], ["c", "b", "a"]))
    assert [row.name for row in fit(frame).posterior().coefficients[-2:]] == ["g[b]", "g[a]"]


def test_rejected_rows_are_counted_listed_and_announced():
    frame = FRAME.astype({"x0": object})
    frame.loc[[3, 9], "x0"] = [None, "no"]
    with pytest.warns(RejectedRowsWarning, match="2 of 200 rows were not used; the first is row 3: x0 is missing"):
        model = fit(frame)
    assert list(model.rejections) == [3, 9]
    assert (model.posterior().n, model.posterior().rejected) == (198, 2)
    assert model.posterior().coefficients == fit(FRAME.drop([3, 9])).posterior().coefficients


def test_a_failed_update_loses_nothing():
    model = fit(FRAME)
    with pytest.raises(InputError, match="no column 'x1'"):
        model.update(FRAME.drop(columns="x1"))
    assert model.posterior() == fit(FRAME).posterior()


def test_a_text_response_may_show_its_event_late():
    ordered = WORDS.sort_values("y")
    posterior = fit(ordered[:20]).update(ordered[20:]).posterior()
    assert posterior.event == "dead"
    assert posterior.inclusion_probabilities == pytest.approx(fit(FRAME).posterior().inclusion_probabilities)


def test_a_wrongly_guessed_baseline_is_an_error_and_not_a_flipped_sign():
    with pytest.raises(InputError, match="held only 'dead' at first"):
        fit(WORDS[WORDS["y"] == "dead"]).update(WORDS)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: OnlineBMA("y ~ x", keeprows=3), "unknown setting 'keeprows'; did you mean 'keep_rows'"),
        (lambda: OnlineBMA("y ~ x", "logistic"), "family must be 'gaussian'"),
        (lambda: OnlineBMA("y ~ x", "poisson", link="logit"), "takes link log"),
        (lambda: OnlineBMA("y ~ x", "poisson", method="nig"), "needs family gaussian"),
        (lambda: OnlineBMA("y ~ x").posterior(), "call update first"),
        (lambda: OnlineBMA("y ~ .").update(WORDS), "use family binomial"),
        (lambda: fit(FRAME, "g ~ x0"), "more than two outcomes"),
        (lambda: fit(io.StringIO()), "cannot read a StringIO"),
        (lambda: fit(FRAME.assign(x0=None)), "x0 has no values"),
        (lambda: fit(FRAME, levels={"gg": ["a"]}), "no column 'gg'"),
        (lambda: fit(FRAME).predict(FRAME.assign(g="z")), "row 0 .*g is 'z', not one of its levels"),
        (lambda: fit(FRAME, levels={"g": [*"abcz"]}).predict(FRAME.assign(g="z")), r"levels \(a, b, c\)"),
        (lambda: fit(FRAME).merge(fit(FRAME, "y ~ x0")), "its formula is 'y ~ x0'"),
        (lambda: fit(WORDS).merge(fit(WORDS, levels={"y": ["dead", "alive"]})), "baseline outcome"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
