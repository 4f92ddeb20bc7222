"""One table gives one answer, whatever holds it."""

from datetime import date, timedelta

import fastavro
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from streambma import OnlineBMA
from streambma.config.model import ModelSpec
from streambma.files import open_source
from streambma.files.learn import complete_spec, feed
from streambma.stream.session import Session

FORMULA = "y ~ x + g + flag + factor(code) + bins + days(day) + days(stay) + I(flag * x)"
pytestmark = pytest.mark.filterwarnings("ignore::streambma.RejectedRowsWarning")


def of_files(formula, *paths):
    sources = [open_source(path) for path in paths]
    session = Session(complete_spec(ModelSpec(formula=formula, prior="flat"), sources)[0])
    for source in sources:
        feed(session, source, 500, lambda *_: None, lambda _: None)
    return session.posterior()


def write_avro(path, frame, types):
    schema = {"type": "record", "name": "Row", "fields": [{"name": name, "type": types[name]} for name in frame]}
    with path.open("wb") as file:
        fastavro.writer(file, schema, frame.to_dict("records"))


@settings(max_examples=6, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.integers(0, 2**32), st.lists(st.sampled_from(["a", "B", "é", "x y", "none"]), min_size=2, unique=True))
def test_every_container_and_format_gives_one_answer(tmp_path_factory, seed, labels):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("table")
    frame = pd.DataFrame(
        {
            "y": random.normal(size=80).round(3),
            "x": np.where(np.arange(80) % 9, random.normal(size=80).round(3), np.nan),
            "g": random.choice(labels, 80),
            "flag": random.random(80) < 0.5,
            "code": random.integers(1, 4, 80),
            "bins": pd.cut(random.uniform(0, 200, 80), [2, 50, 100, 200]),
            "day": [date(2024, 1, 1) + timedelta(int(days)) for days in random.integers(0, 99, 80)],
            "stay": pd.to_timedelta(random.integers(-30, 200, 80), unit="h"),
        }
    )
    plain = frame.assign(bins=[None if pd.isna(each) else str(each) for each in frame["bins"]])
    other = plain.assign(
        g=[text.encode() for text in plain["g"]], code=plain["code"] * 1.0, day=pd.to_datetime(plain["day"])
    )
    frames = [
        frame,
        other,
        pl.from_pandas(other),
        pa.table(other),
        other.to_records(index=False),
        frame.to_dict("records"),
    ]
    answers = [OnlineBMA(FORMULA, prior="flat").update(each).posterior() for each in frames]
    other.assign(g=plain["g"]).to_csv(folder / "csv", index=False)
    other.to_parquet(folder / "parquet")
    text = plain.astype({"day": str, "stay": str})
    text.to_json(folder / "array", orient="records", indent=1)
    text.to_json(folder / "lines", orient="records", lines=True)
    text.to_excel(folder / "sheet.xlsx", index=False)
    types = dict.fromkeys(text, ["null", "boolean", "long", "double", "string", "bytes"])  # noqa: RUF024
    write_avro(folder / "avro", text.assign(g=other["g"]), types)
    answers += [of_files(FORMULA, path) for path in folder.iterdir()]

    kept = frame.dropna()
    factors = pd.get_dummies(kept[["g", "flag", "code", "bins"]].astype("category"), drop_first=True)
    numbers = [
        kept["x"],
        [day.toordinal() - 738_000 for day in kept["day"]],
        kept["stay"].dt.total_seconds(),
        kept["x"] * kept["flag"],
    ]
    slope = np.linalg.lstsq(np.column_stack([*numbers, np.ones(len(kept)), factors]).astype(float), kept["y"])[0][0]
    for answer in answers:
        assert answer.coefficients[1].mean == pytest.approx(slope)
        assert (answer.baselines, answer.rejections) == (answers[0].baselines, answers[0].rejections)
        assert [row.name for row in answer.coefficients] == [row.name for row in answers[0].coefficients]
        assert_allclose([row.mean for row in answer.coefficients], [row.mean for row in answers[0].coefficients], 1e-7)
    assert answers[0].baselines["bins"] == "(2, 50]"


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_categories_keep_their_order_and_an_unused_one_is_dropped(tmp_path, term):
    order, columns = ["unused", "low", "spare", "high"], {"y": [5, 6, 7, 1, 2], "g": ["high"] * 3 + ["low"] * 2}
    frame = pd.DataFrame(columns | {"g": pd.Categorical(columns["g"], order)})
    polars = pl.DataFrame(columns, schema_overrides={"g": pl.Enum(order)})
    frame.to_parquet(tmp_path / "pandas")
    polars.write_parquet(tmp_path / "polars")
    write_avro(tmp_path / "avro", frame, {"y": "long", "g": ["null", {"type": "enum", "name": "G", "symbols": order}]})
    frames = [frame, polars, pa.table(frame), polars.to_arrow(), columns | {"g": frame["g"].array}]
    answers = [OnlineBMA(f"y ~ {term}", prior="flat").update(each).posterior() for each in frames]
    for answer in answers + [of_files(f"y ~ {term}", path) for path in tmp_path.iterdir()]:
        assert [(row.name, row.mean) for row in answer.coefficients[1:]] == [(f"{term}[high]", pytest.approx(4.5))]


def test_1_and_1_point_0_are_one_level_but_01_is_another(tmp_path):
    (tmp_path / "a").write_text("y,code\n1,1\n2,2\n4,01\n")
    (tmp_path / "b").write_text("y,code\n2,1.0\n5,2.0\n")
    answer = of_files("y ~ factor(code)", tmp_path / "a", tmp_path / "b")
    assert [row.mean for row in answer.coefficients] == pytest.approx([4, -2.5, -0.5])
