"""Responses, rejected rows, hints and scores; and what a Python object owes."""

import pickle
import re
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from streambma import InputError, OnlineBMA
from streambma.dashboard.board import Board
from streambma.report.effects import forest
from support.commands import streambma
from support.oracle import simulate
from support.stages import Stages

pytestmark = pytest.mark.filterwarnings("ignore::streambma.RejectedRowsWarning")
FRAME = simulate("gaussian", 2000)
SUCCESSES, TRIALS = np.array([0, 4, 1, 0, 5, 2, 7, 3]), np.array([2, 10, 1, 1, 10, 2, 10, 3])
GROUPED = {"s": SUCCESSES, "n": TRIALS, "p": SUCCESSES / TRIALS, "x": np.arange(1, 9)}


def fit(formula, data, family="gaussian", **settings):
    return OnlineBMA(formula, family, **{"prior": "flat"} | settings).update(data).posterior()


def message(posterior, kind):
    (found,) = [caveat.message for caveat in posterior.caveats if caveat.kind == kind]
    return found


def test_the_event_is_the_later_category():
    y = pd.Categorical(["slight", "slight", "fatal", "slight", "fatal", "fatal"], ["slight", "serious", "fatal"])
    frame = pd.DataFrame({"y": y, "x": range(1, 7), "b": [1, 1, 2, 1, 2, 2]})
    late = OnlineBMA("y ~ x", "binomial", prior="flat").update(frame[:2]).update(frame[2:]).posterior()
    for posterior in fit("y ~ x", frame, "binomial"), fit("factor(b) ~ x", frame, "binomial"), late:
        assert posterior.coefficients[1].mean == pytest.approx(1.214, abs=5e-4)
    assert late.event == "fatal"


@pytest.mark.parametrize("settings", [{}, {"levels": {"g": [*"zabc"]}}])
def test_an_unused_first_level_is_no_baseline(settings):
    i = np.arange(60)
    x, g = (i // 3 - 9.5) / 5, pd.Categorical(np.resize([*"abc"], 60), [*"zabc"])
    frame = pd.DataFrame({"x": x, "g": g, "y": x * (g != "c") + np.sin(7 * i)})
    ours = fit("y ~ x * g", frame, prior="bic", **settings).inclusion_probabilities
    assert ours == pytest.approx(fit("y ~ x * g", frame.astype({"g": str}), prior="bic").inclusion_probabilities)
    assert round(ours["x"], 3) == 1


@pytest.mark.parametrize("quasi", [False, True])
def test_proportions_with_weights(quasi):
    ours = fit("p ~ x", GROUPED, "binomial", weights="n", quasi=quasi).coefficients[1]
    assert ours.mean == pytest.approx(0.378, abs=5e-4)
    assert ours.sd == pytest.approx(fit("cbind(s, n - s) ~ x", GROUPED, "binomial", quasi=quasi).coefficients[1].sd)


@pytest.mark.parametrize(
    ("formula", "family", "advice"),
    [
        ("p ~ x", "binomial", "weights = "),
        ("n ~ x", "binomial", r"I\(n == 3\)"),
        ("debt ~ x", "gaussian", "plain number"),
        ("p ~ x", "poisson", "offset"),
        ("s ~ x", "gamma", r"missing_codes.s = \[0\]"),
        ("log(s) ~ x", "gaussian", r"log1p\(s\)"),
    ],
)
def test_rows_picked_by_their_response_stop_the_fit(formula, family, advice):
    with pytest.raises(InputError, match=advice):
        (model := OnlineBMA(formula, family)).update(GROUPED | {"debt": [1, 2, 3, "(4)", 5, "<6", 7, 8]})
    with pytest.raises(InputError, match="no rows"):
        model.posterior()


def test_such_rows_can_be_left_out_on_purpose():
    assert (
        fit("log(s) ~ x", GROUPED, missing_codes={"s": [0]}).n == fit("log(ifelse(s > 0, s, NA)) ~ x", GROUPED).n == 6
    )


def test_a_worker_alerts_and_counts_causes_through_a_restart():
    rows = [{"y": row % 3, "x": None if row % 5 == 0 else row % 7} for row in range(300)]
    stages = Stages({"formula": "y ~ x", "family": "binomial"}, window={"rows": 50})
    update = stages.feed(rows[:130], fetch=17).restart().feed(rows[130:]).pause()
    assert [tuple(row.values()) for row in update["rejections"]] == [("y", "response", 100), ("x", "missing", 60)]
    assert (update["rejected"], update["running_scored_rows"]) == (140, 110)
    assert [alert["kind"] for alert in stages.outputs["alerts"]].count("response_rejected") == 1


def test_every_cause_is_counted_and_the_loss_leads():
    frame = FRAME.assign(x0=FRAME["x0"].mask(FRAME["y"] > 0), x1=FRAME["x1"].mask(FRAME.index % 2 == 0))
    merged = OnlineBMA("y ~ .").update(frame[:700], batch_size=90).merge(OnlineBMA("y ~ .").update(frame[700:]))
    posterior, lost = merged.posterior(), frame.isna().any(axis=1)
    assert {row.column: row.rows for row in posterior.rejections} == frame[["x0", "x1"]].isna().sum().to_dict()
    assert (
        f"{frame['y'][lost].mean():.4g} in the rejected rows, and {frame['y'][~lost].mean():.4g}"
        in str(posterior).split("\n")[0]
    )
    board = Board("lossy")
    board.add("posteriors", posterior.to_dict())
    assert "Most rows were lost" in board.view(None, "")["html"]


def test_a_stand_in_is_pointed_out_with_the_setting_that_removes_it():
    frame = pd.DataFrame({"my age": np.where(FRAME.index % 50, 55 + 10 * FRAME["x0"].round(1), 999), "y": FRAME["y"]})
    setting = message(fit("y ~ .", frame), "likely_missing_code").rpartition("set ")[2].rstrip(".")
    posterior, known = fit("y ~ .", frame, **tomllib.loads(setting)), frame[frame["my age"] < 999]
    assert posterior.coefficients[1].mean == pytest.approx(np.polyfit(known["my age"], known["y"], 1)[0])
    assert (posterior.rejected, posterior.caveats) == (40, [])


def test_ids_codes_and_dates_get_advice_that_works():
    frame = FRAME[["y", "x0"]].assign(n=range(2000), dx=np.resize(["250.01", "428", "V57", "414"], 2000))
    posterior = fit("y ~ .", frame)
    fixes = [re.search(r"write (- .*?)\)\.$", message(posterior, kind))[1] for kind in ("likely_id", "likely_codes")]
    frame["Accident Date"] = pd.date_range("2020-01-01", periods=2000)
    with pytest.raises(InputError, match="holds dates") as caught:
        fit("y ~ .", frame)
    posterior = fit(" ".join(["y ~ .", *fixes, str(caught.value).rpartition("write ")[2][:-1]]), frame)
    assert (posterior.formula, posterior.rejected, posterior.caveats) == ("y ~ x0 + factor(dx)", 0, [])


def test_small_weights_and_a_pure_baseline_are_blamed():
    assert "weights in w" in message(fit("s ~ x", GROUPED | {"w": [0.125] * 8}, weights="w"), "few_rows")
    data = {"g": ["a"] * 8 + ["b", "c"] * 20, "y": [0] * 8 + [0, 0, 1, 1] * 10}
    assert message(fit("y ~ g", data, "binomial"), "separated").startswith(
        "The baseline g[a] has one outcome only in its 8"
    )


@pytest.mark.parametrize(("size", "tolerance"), [(500, 1e-9), (10, 0.01)])
def test_running_scores_cover_every_window(size, tolerance):
    """Beyond 64 windows the predictions come from coefficients that are a little older."""
    x, y = FRAME["x0"].to_numpy()[:1501], FRAME["y"].to_numpy()[:1501]
    errors = [
        np.polyval(np.polyfit(x[:at], y[:at], 1), x[at : at + size]) - y[at : at + size]
        for at in range(size, 1501, size)
    ]
    model = OnlineBMA("y ~ x0", prior="flat").update(FRAME[:1501], batch_size=size)
    posterior = model.posterior()
    assert (posterior.scored_rows, posterior.running_scored_rows) == (1, 1501 - size)
    assert posterior.running_scores["rmse"] == pytest.approx(
        np.sqrt(np.mean(np.concatenate(errors) ** 2)), rel=tolerance
    )
    assert f"Scores on {1501 - size:,} rows" in str(posterior)
    resumed = pickle.loads(pickle.dumps(OnlineBMA("y ~ x0", prior="flat").update(FRAME[:995], batch_size=size)))
    assert resumed.update(FRAME[995:1501], batch_size=size).posterior() == posterior


def test_in_a_long_stream_some_windows_stand_for_the_others():
    """The noise's sd is 1 in the first half and 3 in the second, which is mostly not scored."""
    x, noise = np.random.default_rng(0).normal(size=(2, 200_000))
    model = OnlineBMA("y ~ x").update({"x": x, "y": x + noise * np.repeat([1, 3], 100_000)}, batch_size=500)
    # Twelve windows of 500 put the standard error at about 0.8%.
    assert model.posterior().running_scores["rmse"] == pytest.approx(5**0.5, rel=0.03)
    assert model.posterior().running_scored_rows == 500 * (199 + 12)


def test_effects_lead_with_what_matters_and_show_a_doubtful_one_as_if_included():
    frame = FRAME.assign(x0=FRAME["x0"] * 20, noise=np.sin(np.arange(2000)))
    leading, (doubtful,), _ = forest(fit("y ~ noise + x0", frame, prior="bic").to_dict())
    assert [line.comparison for line in leading[0].lines] == ["per 20", "per 1"]
    slopes = np.linalg.lstsq(frame[["noise", "x0"]].assign(one=1), frame["y"])[0]
    shown = [float(effect.lines[0].estimate) for effect in (doubtful, *leading)]
    assert doubtful.conditional
    assert shown == pytest.approx([slopes[0], 20 * slopes[1]], rel=0.005)


def test_threads_and_numpy_scalars():
    model = OnlineBMA(
        "y ~ .", seed=np.int64(1), keep_rows=np.uint8(9), heredity=np.True_, levels={"g": np.array([*"cba"])}
    )
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda at: model.update(FRAME[at : at + 20], batch_size=np.int32(7)), range(0, 2000, 20)))
    assert (model.posterior().n, model.posterior().baselines) == (2000, {"g": "c"})


@pytest.mark.parametrize(
    ("spelling", "told"), [("%d-%b-%y", "dmy"), ("%m/%d/%Y", "mdy"), ("%d/%m/%Y", "%d/%m/%Y"), ("%m.%d.%Y", "mdy")]
)
def test_a_date_format_settles_what_dates_mean(spelling, told):
    days = pd.to_datetime(["2009-01-01", "2009-06-07", "2017-07-06", "1999-12-02"])
    data = {"d": days.strftime(spelling), "y": 2 * (days - pd.Timestamp(0)).days}
    assert fit("y ~ days(d)", data, date_format=told).coefficients[1].mean == pytest.approx(2)


def test_init_joins_spellings_and_records_how_the_file_is_read(tmp_path):
    rows = zip(["Male", "MALE", "Male.", "Male", "Female"] * 2, range(10), strict=True)
    (tmp_path / "a.csv").write_text("y;sex;d\n" + "".join(f"{at};{sex};0{1 + at % 3}/07/2017\n" for sex, at in rows))
    flags = "--formula", "y ~ sex + days(d)", "--delimiter", ";", "--date-format", "dmy"
    config = tomllib.loads(streambma("init", tmp_path / "a.csv", *flags).stdout)
    assert (config["model"]["levels"], config["files"]) == ({"sex": ["Female", "Male"]}, {"delimiter": ";"})
    assert fit(config["model"].pop("formula"), pd.read_csv(tmp_path / "a.csv", sep=";"), **config["model"]).n == 10
