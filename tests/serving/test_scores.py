"""From a worker's stages, through the models' topic, to scores; without a broker."""

import io
import json
from dataclasses import replace
from types import SimpleNamespace

import fastavro
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import zstandard
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA, Pipeline
from streambma.codecs import codec_for
from streambma.kafka import messages, models
from streambma.kafka.scan import Stored
from streambma.kafka.stages.publishing import ModelPublisher
from streambma.kafka.stages.scoring import TopicScorer
from streambma.serving import published
from streambma.serving.requests import RequestScorer, rows_of
from streambma.serving.scoring import Question
from streambma.stream.stages.base import Source
from streambma.stream.stages.saving import session_of
from support.data import ROOT
from support.oracle import response_of, simulate
from support.serving import assert_same_answers, figures_of
from support.stages import Stages

SCHEMA = json.loads((ROOT / "schemas/score.avsc").read_text())
SMC = {"method": "smc", "particles": 100, "warmup_rows": 200}
CASES = {
    "gaussian": {},
    "binomial": {"missing": {"x1": "indicator"}},
    "binomial imputed": {"missing": "impute"},
    "poisson": {"formula": "y ~ x0 * g + offset(x1)"},
    "gamma": {"dependence": "serial"},
    "negative-binomial": {},
    "ordinal": {"levels": {"y": ["0", "1", "2", "3"]}},
    "multinomial": {"levels": {"y": ["0", "1", "2"]}},
    "survival": {"cut_points": [0.4, 0.8]},
    "gaussian lasso": {"prior": "lasso", "draws": 100},
    "gaussian smooth": SMC | {"formula": "y ~ s(x0) + (1 + x1 | g)"},
    "poisson panel": SMC | {"formula": "y ~ x0 + (1 | unit)"},
}


class Serving(Stages):
    """With the publisher of models, under a clock that the test moves, and a reader of them."""

    def __init__(self, model, kafka=None, **tables):
        super().__init__(model, kafka, **tables)
        self.now, self.log, self.reader = 0.0, [], models.ModelReader("test.models")
        publisher = ModelPublisher(self.config, self.posteriors.stage, lambda: self.now)
        self.posteriors = replace(self.posteriors, models=publisher)

    def wait(self, seconds):
        """Returns the number of bytes that were published."""
        self.now += seconds
        records = [Stored(0, None, own.key, own.value) for own in self.posteriors.models.due(0)]
        self.reader.read(records)
        self.log += records
        return sum(len(own.key + own.value) for own in records)

    def scores(self, values):
        follower = SimpleNamespace(models=lambda _: self.reader.current)
        encoded = (json.dumps(own).encode() if isinstance(own, dict) else own for own in values)
        records = [Stored(100 + at, None, f"k{at}".encode(), own) for at, own in enumerate(encoded)]
        return list(TopicScorer(self.config, ["s"], follower).scores(Source("s", 2), records))

    def decoded(self, values):
        return [messages.decode("scores", own.value, "") for own in self.scores(values)]

    def exported(self, path):
        session_of(self.posteriors.stage, [self.combined]).save(path)
        return path


@pytest.mark.parametrize("case", CASES)
def test_served_and_streamed_scores_equal_the_exported_states_predictions(case, tmp_path):
    family, random = case.split()[0], np.random.default_rng(0)
    frame = simulate(family, 1230).assign(site=random.choice(["n", "s"], 1230), unit=np.arange(1230) % 410)
    if "missing" in CASES[case]:
        frame.loc[::7, "x1"] = np.nan
    model = {"formula": f"{response_of(family)} ~ x0 + x1 + g", "family": family, "open_factors": ["g"]} | CASES[case]
    if "g" not in model["formula"]:
        del model["open_factors"]
    time = 0.7 if family == "survival" else None
    stages = Serving(model, window={"group_by": "site"}, score={"topics": ["s"], "time": time})
    stages.feed(frame[:1200].to_dict("records")).pause()
    stages.wait(1)
    new = frame[1200:].drop(columns="y").reset_index(drop=True).astype({"x0": object})
    new.loc[1, "x0"], new.loc[2, "g"], new.loc[3, "unit"], new.loc[4, "x0"] = "many", "unseen", 999, 1e90
    if case == "binomial imputed":
        new.loc[5, "x0"] = None
    expected, state = {}, stages.exported(tmp_path / "state")
    for site, own in new.groupby("site"):
        answers = OnlineBMA.load(state, site).predict_rows(own, time=time, explain=3)
        expected |= zip(own.index, answers, strict=True)
    expected, rows = [expected[row] for row in new.index], new.to_dict("records")
    assert "x0" in expected[1]["reason"]
    assert sum(own["reason"] is None for own in expected) >= 27

    current = stages.reader.current
    answers = RequestScorer().score(current, rows_of(json.dumps(rows).encode(), 99), Question(None, time, 3))
    assert_same_answers(answers.records(current.figure_names, explained=True), expected)
    sent, streamed = stages.scores(rows), stages.decoded(rows)
    assert_same_answers(map(figures_of, streamed), expected)
    assert [(own.key, score["id"]) for own, score in zip(sent, streamed, strict=True)] == [
        (f"k{at}".encode(), f"s/2/{100 + at}") for at in range(30)
    ]
    assert [own["update_id"] for own in streamed] == [
        None if own["reason"] else stages.latest[site]["id"] for own, site in zip(expected, new["site"], strict=True)
    ]
    # The hand-made Avro is what fastavro writes, and the JSON has the same fields.
    stages.config = stages.config.changed(kafka=stages.config.kafka.changed(output_format="json"))
    for as_avro, as_json in zip(sent, stages.scores(rows), strict=True):
        fastavro.schemaless_writer(written := io.BytesIO(), SCHEMA, json.loads(as_json.value))
        assert written.getvalue() == as_avro.value


def test_contributions_are_the_centred_terms_of_least_squares():
    frame = simulate("gaussian", 400)
    fit = smf.ols("y ~ x0 + g + x1:x2", frame).fit()
    centred = (fit.model.exog - fit.model.exog.mean(axis=0)) * fit.params.to_numpy()
    columns = {"x0": "x0", "g": "g[", "x1:x2": "x1:x2"}
    terms = {term: centred[:, fit.params.index.str.startswith(start)].sum(axis=1) for term, start in columns.items()}
    answers = OnlineBMA("y ~ x0 + g + x1:x2", prior="flat").update(frame).predict_rows(frame[:50], explain=2)
    for row, answer in enumerate(answers):
        largest = sorted(terms, key=lambda term: -abs(terms[term][row]))[:2]
        assert answer["contributions"] == [{"term": term, "value": pytest.approx(terms[term][row])} for term in largest]


def test_a_mixed_models_contributions_add_up_to_its_prediction():
    frame = simulate("gaussian", 400)
    model = OnlineBMA("y ~ s(x0) + x1 + (1 | g)", **SMC).update(frame)
    answers = model.predict_rows(frame, explain=9)
    terms = pd.DataFrame({part["term"]: part["value"] for part in own["contributions"]} for own in answers)
    assert np.ptp([own["mean"] for own in answers] - terms.sum(axis=1)) < 1e-9
    assert_allclose(terms[["s(x0)", "x1"]].mean(), 0, atol=1e-9)


def test_the_query_prepares_rows_in_every_way_of_scoring(tmp_path):
    (tmp_path / "roads.csv").write_text("road,lanes\na,1\nb,2\nc,4\n")
    frame = simulate("gaussian", 300).rename(columns={"g": "road"})
    sql = "select y, x0 * 2 as x, lanes from input join roads using (road) where x0 < 5"
    prepare = {"sql": sql, "tables": {"roads": tmp_path / "roads.csv"}}
    model = {"formula": "y ~ x + lanes", "prior": "flat"}
    stages = Serving(model, prepare=prepare, score={"topics": ["s"], "explain": 0})
    stages.feed(frame.to_dict("records")).pause()
    stages.wait(1)
    rows = [{"x0": 9, "road": "a"}, {"x0": 0.5, "road": "c"}, {"x0": 1, "road": "z"}]
    fit = smf.ols("y ~ x0 + lanes", frame.assign(lanes=frame["road"].map({"a": 1, "b": 2, "c": 4}))).fit()
    expected = [None, pytest.approx(fit.params @ [1, 0.5, 4]), None]

    pipeline = Pipeline({"model": model, "prepare": prepare})
    pipeline.update(frame)
    current = stages.reader.current
    answers = RequestScorer(stages.config).score(current, rows_of(json.dumps(rows).encode(), 9), Question())
    served = answers.records(current.figure_names, explained=False)
    for found in stages.decoded(rows), served, pipeline.predict_rows(pd.DataFrame(rows)):
        assert [own["mean"] for own in found] == expected
        assert "the query leaves this row out" in found[0]["reason"]


def test_a_query_that_filters_on_the_response_is_replaced_as_the_reason_advises():
    frame, row = simulate("gaussian", 200), pd.DataFrame({"x0": [1.0]})
    config = {"model": {"formula": "y ~ x"}, "prepare": {"sql": "select y, -x0 as x from input where y > -9"}}
    plain, advised = Pipeline(config), Pipeline(config | {"score": {"sql": "select -x0 as x from input"}})
    for pipeline in plain, advised:
        pipeline.update(frame)
    assert "score.sql" in plain.predict_rows(row)[0]["reason"]
    assert advised.predict_rows(row)[0]["mean"] == pytest.approx(advised.model().predict({"x": [-1]})[0])


def test_under_count_a_row_names_its_unit_and_may_change_its_columns(tmp_path):
    (tmp_path / "roads.csv").write_text("road,lanes\na,1\nb,2\nc,3\n")
    days = pd.date_range("2024-01-01", periods=20).strftime("%Y-%m-%d")
    events = pd.DataFrame({"road": list("abbcccc") * 20, "at": days.repeat(7), "kind": "crash"})
    pipeline = Pipeline(
        {
            "prepare": {"sql": "select * from input where kind = 'crash'", "tables": {"roads": tmp_path / "roads.csv"}},
            "count": {"by": "road", "over": "roads", "every": "day"},
            "window": {"time_column": "at"},
            "model": {"formula": "count ~ lanes", "family": "poisson", "prior": "flat"},
        }
    )
    pipeline.update(events)
    answers = pipeline.predict_rows({"road": ["c", "c", "z"], "lanes": [None, 2, None]})
    assert [own["mean"] for own in answers] == [pytest.approx(4, rel=1e-3), pytest.approx(2, rel=1e-3), None]


def test_each_message_gets_an_answer_even_without_a_model_or_a_key():
    stages = Serving({"formula": "y ~ x0"}, window={"group_by": "site"}, score={"topics": ["s"], "intervals": False})
    rows = [{"x0": 1, "site": "a"}, {"x0": 1, "site": "b"}, {"x0": 1}, b"{", None]
    assert [own["reason"] for own in stages.decoded(rows)[:3]] == ["the pipeline has published no model yet"] * 3
    stages.feed(simulate("gaussian", 50).assign(site="a").to_dict("records")).pause()
    stages.wait(1)
    good, *bad = stages.decoded(rows)
    assert (good["key"], good["lower"], good["reason"], len(good["contributions"])) == ("a", None, None, 1)
    causes = "'b', for which no model", "site is missing", "not valid JSON", "no value"
    assert [cause in own["reason"] for cause, own in zip(causes, bad, strict=True)] == [True] * 4


def test_each_row_of_an_arrow_message_has_its_own_score():
    stages, frame = (
        Serving({"formula": "y ~ x0"}, {"format": "arrow"}, score={"topics": ["s"]}),
        simulate("gaussian", 50),
    )
    codec = codec_for(stages.config.kafka)
    stages.feed([codec.encode(frame.to_dict("records"))]).pause()
    stages.wait(1)
    values = [codec.encode([{"x0": 1.0}, {"x0": None}]), codec.encode([{"x0": 2.0}])]
    assert [own.key for own in stages.scores(values)] == [b"k0", b"k0", b"k1"]
    first, missing, last = stages.decoded(values)
    assert [(own["id"], own["row"]) for own in (missing, last)] == [("s/2/100/1", 1), ("s/2/101/0", 0)]
    assert_allclose([first["mean"], last["mean"]], OnlineBMA("y ~ x0").update(frame).predict({"x0": [1, 2]}))


def test_a_burst_is_published_at_once_and_a_trickle_seldom_but_in_the_end():
    rows = simulate("binomial", 2100).to_dict("records")
    stages = Serving({"formula": "y ~ x0 + x1 + x2 + x3", "family": "binomial"})

    def is_current():
        return stages.reader.current.by_key[""].update_id == stages.latest[None]["id"]

    for burst in rows[:1000], rows[1000:2000], rows[2000:2001]:
        stages.feed(burst).pause()
        size = stages.wait(0.5)
        assert is_current()
    trickled = 0
    for row in rows[2001:2011]:
        stages.feed([row]).pause()
        trickled += stages.wait(0.5)
    assert trickled <= size
    stages.wait(60)
    assert is_current()
    # No row's value is in a model, although the method keeps them all.
    model = zstandard.decompress(stages.log[-1].value[25:])
    assert not any(np.float64(row["x0"]).tobytes() in model for row in rows)
    # A new owner publishes it again.
    stages.restart().reader = models.ModelReader("test.models")
    stages.wait(1)
    assert is_current()


def test_a_model_never_names_an_update_that_is_still_held_back():
    stages = Serving({"formula": "y ~ x0"}, {"update_interval": 5})
    stages.feed(simulate("gaussian", 1200).to_dict("records"))
    assert not stages.wait(1)
    assert not stages.restart().wait(1)
    stages.run(stages.posteriors.close(stages.combined, stages.owner(), 0, [""]))
    stages.wait(1)
    assert [stages.reader.current.by_key[""].update_id] == [own["id"] for own in stages.outputs["posteriors"]]


def test_a_reader_joins_pieces_passes_over_foreign_records_and_follows_a_deployment(monkeypatch, caplog):
    config = Stages({"formula": "y ~ x0"}).config
    analysis = OnlineBMA("y ~ x0").update(simulate("gaussian", 50))._started().analysis()
    monkeypatch.setattr(models, "CHUNK_BYTES", 300)

    def pieces(key, name, deployment=0, complete=False, query=None):
        data = published.dump(analysis, published.Standing(name, deployment, "site", query, 1, complete))
        return [Stored(7, None, own.key, own.value) for own in models.encode(config, key, data)]

    def after(*records):
        reader.read(records)
        return {key: own.update_id for key, own in reader.current.by_key.items()}

    reader, first, second = models.ModelReader("topic"), pieces("a", "a1"), pieces("a", "a2")
    assert len({own.key for own in first}) == len(first) > 2
    foreign = (
        Stored(3, None, b"a", b"foreign"),
        Stored(4, None, None, None),
        Stored(5, None, b"a", b"\x01" * 21 + bytes(4)),
    )
    assert after(*first, *second[:2], *pieces("b", "b1"), *pieces("c", "c1")) == {"a": "a1", "b": "b1", "c": "c1"}
    assert after(*second[2:], *foreign) == {"a": "a2", "b": "b1", "c": "c1"}
    assert "offset 3, which is not a model" in caplog.text
    assert after(*pieces("a", "a3", 1), *pieces("b", "late")) == {"a": "a3", "b": "b1", "c": "c1"}
    assert after(*pieces("b", "b3", 1, complete=True)) == {"a": "a3", "b": "b3"}
    assert after(*pieces("a", "a4", 2, query="other")) == {"a": "a4"}
    assert after(*(Stored(9, None, own.key, own.value) for own in models.encode(config, "a", b""))) == {}


def test_python_gives_reasons_and_refuses_bad_arguments():
    model = OnlineBMA("y ~ x0").update(simulate("gaussian", 50))
    good, bad = model.predict_rows({"x0": [1, None]}, level=0.5)
    assert good["upper"] == model.predict_intervals({"x0": [1]}, level=0.5)["upper"][0]
    assert (bad["row"], bad["mean"], bad["reason"]) == (2, None, "x0 is missing")
    assert OnlineBMA("y ~ 1").update({"y": [1, 2, 3]}).predict_rows({"any": [0]}, explain=1)[0][
        "mean"
    ] == pytest.approx(2)
    for arguments in {"level": 2}, {"explain": -1}, {"time": 1}, {"model": "all"}:
        with pytest.raises(InputError):
            model.predict_rows({"x0": [1]}, **arguments)
