"""A pipeline with a query, against pandas and least squares."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import Pipeline
from streambma.errors import InputError
from support.commands import streambma

pytestmark = pytest.mark.filterwarnings("ignore::streambma.errors.RejectedRowsWarning")
SQL = "select p.y, p.x, lanes from input join roads using (road), unnest(people) t(p) where kind::utinyint > 1"


def config(folder, sql=SQL, **tables):
    pd.DataFrame({"road": list("abcd"), "lanes": [1, 2, 3, 5]}).to_parquet(folder / "roads.parquet")
    prepare = {"sql": sql, "tables": {"roads": folder / "roads.parquet"}}
    model = {"formula": "y ~ x + lanes", "prior": "flat", "outliers": "keep"}
    return {"prepare": prepare, "model": model, "window": {"rows": 40}} | tables


def crashes(rng, count, ids):
    def people():
        return [{"x": (x := rng.normal()), "y": 2 * x + rng.normal()} for _ in range(rng.integers(4))]

    roads, kinds = rng.choice(list("abcde"), count), rng.choice([-1, 1, 2, 3], count, p=[0.02, 0.18, 0.4, 0.4])
    return [
        {"id": int(rng.integers(ids)), "road": str(road), "kind": int(kind), "people": people()}
        for road, kind in zip(roads, kinds, strict=True)
    ]


def published(settings, messages, cuts):
    pipeline, outputs = Pipeline(settings), []
    for start, stop in zip([0, *cuts], [*cuts, len(messages)], strict=True):
        outputs.append(pipeline.update(messages[start:stop]))
    outputs.append(pipeline.close())
    return pipeline, [[each for own in outputs for each in own[part]] for part in range(3)]


def test_a_new_version_of_a_record_replaces_all_its_rows(tmp_path):
    messages = crashes(np.random.default_rng(0), 300, ids=120)
    pipeline, (_, _, rejected) = published(config(tmp_path, records={"id": "id"}), messages, [100, 101, 200])
    gone = sorted({message["id"] for message in messages})[:30]
    assert pipeline.withdraw({"id": gone}).rejected == []
    last = pd.DataFrame(messages).drop_duplicates("id", keep="last").query("id not in @gone and kind > 1")
    rows = last.merge(pd.read_parquet(tmp_path / "roads.parquet")).explode("people").dropna()
    x, y = (rows.people.str[name].to_numpy(float) for name in "xy")
    expected = np.linalg.lstsq(np.column_stack([np.ones(len(x)), x, rows.lanes]), y)[0]
    update = pipeline.posterior()
    assert update.n == len(rows)
    assert_allclose([own.mean for own in update.coefficients], expected, rtol=1e-8)
    assert {own.offset for own in rejected} <= {at for at, own in enumerate(messages) if own["kind"] < 0}
    assert update.filtered + update.rejected == sum(
        own["kind"] < 2 or own["road"] == "e" or not own["people"] for own in messages
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_outputs_do_not_depend_on_where_fetches_are_cut(seed, tmp_path):
    rng = np.random.default_rng(seed)
    messages, settings = crashes(rng, 150, ids=90), config(tmp_path, **({"records": {"id": "id"}} if seed % 2 else {}))
    for message in rng.choice(messages, 20):
        message["kind"] = rng.choice(np.array([None, "2", "NA", "x", 2.5], object))
    whole = published(settings, messages, [])[1]
    assert len(whole[0]) > 2
    assert whole[2]
    assert published(settings, messages, sorted(set(rng.integers(1, 150, 25).tolist())))[1] == whole


def test_a_stale_lookup_raises_an_alert_although_no_window_closes(tmp_path):
    rng = np.random.default_rng(1)
    roads = [*rng.choice(list("abcde"), 1000), *["f"] * 400, *rng.choice(list("abcde"), 1000)]
    frame = pd.DataFrame({"road": roads, "x": rng.normal(size=2400), "y": rng.normal(size=2400)})
    settings = config(tmp_path, "from input join roads using (road)", window={"rows": 5000})
    pipeline, (_, alerts, rejected) = published(settings, frame, [7, 1100, 1333])
    alerts = [(own.kind, own.n) for own in alerts if own.kind.startswith("filter")]
    assert alerts == [("filter_rate", 1200), ("filter_rate_cleared", 2000)]
    assert (pipeline.posterior().filtered, rejected) == (frame.road.isin(["e", "f"]).sum(), [])
    with pytest.raises(InputError, match="no column 'road'"):
        pipeline.update(frame.drop(columns="road"))


def test_init_drafts_a_query_whose_config_runs(tmp_path):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"road": rng.choice(list("abe"), 90), "mph": rng.normal(size=90), "y": rng.normal(size=90)})
    frame.to_csv(tmp_path / "events.csv", index=False)
    (tmp_path / "roads.csv").write_text("road,surface\na,wet\nb,dry\n")
    flags = ["--table", "roads.csv", "--sql", "select *, 1.6 * mph as kmh from input join roads using (road)"]
    drafted = streambma("init", "events.csv", *flags, "--formula", "y ~ kmh + surface", cwd=tmp_path).stdout
    assert sorted(tomllib.loads(drafted)["model"]["levels"]["surface"]) == ["dry", "wet"]
    (tmp_path / "feed.toml").write_text(drafted)
    update = json.loads(streambma("backtest", tmp_path / "feed.toml", tmp_path / "events.csv", "--json").stdout)
    assert (update["n"], update["filtered"]) == ((frame.road != "e").sum(), (frame.road == "e").sum())
