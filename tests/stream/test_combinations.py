"""Clusters, gaps, ageing, records and keys, alone and in pairs, against a direct fit of the rows that remain.

The direct fit has none of these features but the cluster and the gaps: it gets each key's final rows at once, with
the weights that ageing has left them as case weights, which this file works out by itself.
"""

from itertools import combinations, cycle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.api import families

from streambma import OnlineBMA, Pipeline
from support.oracle import figures, simulate

ROWS, WINDOW, SECONDS = 360, 40, 40
MODEL = {"formula": "y ~ x0 + x1 + g", "levels": {"g": ["a", "b", "c"]}}
CLOCK = {"time_column": "t", "time_unit": "s"}
SPANS = CLOCK | {"seconds": SECONDS, "rows": 1000}
FEATURES = {
    "cluster": {"model": {"cluster": ["site", "unit"]}},
    "sampling_weights": {"model": {"sampling_weights": "w"}},
    "gaps": {"model": {"missing": "indicator"}},
    "forgetting": {"model": {"forgetting": 0.8}},
    "rolling_windows": {"model": {"rolling_windows": 4}},
    "forgetting_by_time": {"model": {"forgetting": 0.8}, "window": SPANS},
    "rolling_by_time": {"model": {"rolling_windows": 6}, "window": SPANS},
    "half_life": {"model": {"half_life": 150}, "window": CLOCK},
    "records": {"records": {"id": ["site", "number"]}},
    "keys": {"window": {"group_by": "k"}},
}
AGEING = {"forgetting", "rolling_windows", "forgetting_by_time", "rolling_by_time", "half_life"}
CASES = [(name,) for name in FEATURES] + [pair for pair in combinations(FEATURES, 2) if not set(pair) <= AGEING]
CASES += [("cluster", "gaps", ageing, "records", "keys") for ageing in sorted(AGEING)]
METHODS = {"nig": "gaussian", "adaptive": "binomial", "offline": "poisson"}


def config_of(features, **model):
    config = {"model": MODEL | model, "window": {"rows": WINDOW}}
    for name in features:
        config |= {table: config.get(table, {}) | values for table, values in FEATURES[name].items()}
    return config


def messages_of(family, features, rows=ROWS):
    """The feed, as pairs of a record's number and its row, or None to withdraw it."""
    random, frame = np.random.default_rng(1), simulate(family, rows)[["y", "x0", "x1", "g"]]
    frame = frame.assign(number=range(rows), t=np.arange(rows) * ROWS / rows, w=random.uniform(1, 5, rows))
    frame = frame.assign(site=random.integers(8, size=rows), unit=random.integers(9, size=rows))
    frame["k"] = random.choice(["north", "south"], rows)
    if "gaps" in features:
        frame.loc[random.random(rows) < 0.15, "x1"] = np.nan
    table, messages = frame.to_dict("records"), []
    for number in range(rows):
        messages.append((number, table[number]))
        if "records" in features and table[old := int(random.integers(number + 1))] and random.random() < 0.25:
            change = {"y": frame["y"][random.integers(rows)], "k": random.choice(["north", "south"]), "unit": old % 9}
            new = [table[old], None, table[old] | change | {"x0": random.normal()}][min(random.integers(4), 2)]
            messages.append((old, new))
            table[old] = new
    return messages, frame


def run(pipeline, messages, frame, batch=37):
    waiting = []
    for at, (number, row) in enumerate(messages):
        waiting += [row] if row else []
        if not row or at % batch == 0:
            pipeline.update(waiting)
            waiting = []
        if not row:
            pipeline.withdraw(frame.loc[[number], ["site", "number"]])
    pipeline.update(waiting)
    pipeline.close()
    return pipeline


def remaining(messages, config):
    """Each key's final rows, with the `weight` that ageing has left them."""
    model, key = config["model"], config["window"].get("group_by")
    current, places, newest = {}, {}, {}

    def take_a_place(row):
        """A window has WINDOW places, and a row that is taken out needs one too."""
        own = row[key] if key else None
        places[own] = places.get(own, 0) + 1
        return (places[own] - 1) // WINDOW

    for number, row in messages:
        if number in current and current[number][0] is row:
            continue
        if number in current:
            take_a_place(current.pop(number)[0])
        if row:
            current[number] = row, take_a_place(row)
            newest[row[key] if key else None] = max(newest.get(row[key] if key else None, 0), row["t"])
    final = pd.DataFrame([row | {"window": window} for row, window in current.values()])
    for own, rows in final.groupby(key) if key else [(None, final)]:
        age = (places[own] - 1) // WINDOW - rows["window"]
        if "seconds" in config["window"]:
            age = newest[own] // SECONDS - rows["t"] // SECONDS
        weight = model.get("forgetting", 1.0) ** age * (age < model.get("rolling_windows", np.inf))
        weight *= 0.5 ** ((newest[own] - rows["t"]) / model.get("half_life", np.inf))
        if "sampling_weights" in model:
            weight *= rows["w"] / rows["w"].mean()
        yield own, rows.assign(weight=weight)


def direct_fit(rows, model, **more):
    settings = {name: model[name] for name in ("formula", "family", "levels", "missing") if name in model}
    if "cluster" in model:
        settings["cluster"], rows = "joined", rows.assign(joined=100 * rows["site"] + rows["unit"])
    elif "sampling_weights" in model:
        settings["cluster"] = "number"
    return OnlineBMA(**settings, **more, weights="weight").update(rows[rows["weight"] > 0]).posterior()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("features", CASES, ids="+".join)
def test_the_posterior_is_that_of_the_rows_that_remain(features, method):
    config = config_of(features, family=METHODS[method], method=method)
    messages, frame = messages_of(METHODS[method], features)
    pipeline = run(Pipeline(config), messages, frame)
    for key, rows in remaining(messages, config):
        found, expected = pipeline.posterior(key), direct_fit(rows, config["model"])
        assert (found.n, found.rejected) == (len(rows), 0)
        assert found.effective_n == pytest.approx(expected.effective_n)
        assert_allclose(figures(found), figures(expected), atol=1e-8 if method == "nig" else 2e-3)


@pytest.mark.parametrize("ageing", sorted(AGEING))
def test_the_full_model_of_aged_records_is_statsmodels(ageing):
    config = config_of([ageing, "records"], family="poisson", method="offline", forced=["x0", "x1", "g"])
    messages, frame = messages_of("poisson", ["records"])
    ((_, rows),) = remaining(messages, config)
    rows = rows[rows["weight"] > 0]
    expected = smf.glm("y ~ x0 + x1 + g", rows, family=families.Poisson(), freq_weights=rows["weight"]).fit()
    found = figures(run(Pipeline(config), messages, frame).posterior())[:, 1:3]
    order = ["Intercept", "x0", "x1", "g[T.b]", "g[T.c]"]
    assert_allclose(found, np.column_stack([expected.params[order], expected.bse[order]]), atol=1e-5)


@pytest.mark.parametrize("other", [name for name in FEATURES if name != "records"])
def test_adaptive_withdraws_rows_that_it_has_summarised(other):
    """Far more rows than are kept, so most withdrawals subtract a quadratic."""
    features, forced = [other, "records"], ["x0", "x1", "g"]
    config = config_of(features, family="binomial", keep_rows=200, forced=forced)
    if "seconds" not in config["window"]:
        config["model"] |= {name: own for name, own in (("forgetting", 0.97), ("rolling_windows", 30)) if name == other}
    messages, frame = messages_of("binomial", features, rows=1500)
    pipeline = run(Pipeline(config), messages, frame)
    for key, rows in remaining(messages, config):
        found, expected = pipeline.posterior(key), direct_fit(rows, config["model"], forced=forced)
        (_, mean, sd, *_), (_, their_mean, their_sd, *_) = figures(found)[:5].T, figures(expected)[:5].T
        assert found.n == len(rows)
        assert np.all(np.abs(mean - their_mean) < 0.25 * their_sd)
        assert_allclose(sd, their_sd, rtol=0.15)


@pytest.mark.parametrize(
    ("features", "method"), [*zip((case for case in CASES if {"records", "keys"} & set(case)), cycle(METHODS))], ids=str
)
def test_a_pipeline_goes_on_from_a_saved_state(features, method, tmp_path):
    config = config_of(features, family=METHODS[method], method=method)
    messages, frame = messages_of(METHODS[method], features)
    half = len(messages) // 2
    whole = run(Pipeline(config), messages[:half], frame)
    whole.save(tmp_path / "history")
    resumed = run(Pipeline(config | {"initial_state": tmp_path / "history"}), messages[half:], frame)
    run(whole, messages[half:], frame)
    for key in ["north", "south"] if "keys" in features else [None]:
        found, expected = resumed.posterior(key), whole.posterior(key)
        assert (found.n, found.corrections, found.withdrawals) == (
            expected.n,
            expected.corrections,
            expected.withdrawals,
        )
        assert_allclose(figures(found), figures(expected), atol=1e-8 if method == "nig" else 2e-3)


def test_a_cluster_whose_rows_are_all_withdrawn_no_longer_counts():
    config = config_of(["cluster", "records"])
    messages, frame = messages_of("gaussian", [])
    messages += [(number, None) for number, row in messages if row["site"] < 5]
    found = run(Pipeline(config), messages, frame).posterior()
    ((_, rows),) = remaining(messages, config)
    assert found.diagnostics["clusters"] == len(rows.groupby(["site", "unit"]))
    assert_allclose(figures(found), figures(direct_fit(rows, config["model"])), atol=1e-8)
