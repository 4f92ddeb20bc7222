"""`adaptive` on rows in any order, and what every method says of its own error. benchmarks/any_order.py has more."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streambma import OnlineBMA
from streambma.numerics.balancing import calibrate, draw_balanced, inclusion_chances
from support.oracle import figures
from support.ordered import actual_and_reported, drifting, errors, exact, feed, slope_error
from support.stages import Stages


def one_pass(name, order, **settings):
    return OnlineBMA(**feed(name).model, **settings).update(feed(name).ordered(order), batch_size=500).posterior()


def is_flagged(posterior):
    flagged = "approximate" in [caveat.kind for caveat in posterior.caveats]
    assert flagged == (posterior.diagnostics["approximation_error"] >= 0.25)
    return flagged


@pytest.mark.parametrize("order", ["file", "shuffled", "predictor"])
@pytest.mark.parametrize("name", ["flights", "VietNamI", "nassCDS", "MplsStops", "CPSSW8"])
def test_one_pass_is_near_the_exact_answer(name, order):
    posterior = one_pass(name, order)
    pip, slope = errors(posterior, exact(name))
    assert (pip < 0.1, slope < 0.25, is_flagged(posterior)) == (True, True, False)


@pytest.mark.parametrize("keep_rows", [4, 150, 3000, 10_000])
@pytest.mark.parametrize("name", ["VietNamI", "nassCDS", "MplsStops"])
def test_sorted_by_outcome_it_is_right_or_says_that_it_is_not(name, keep_rows):
    posterior = one_pass(name, "outcome", keep_rows=keep_rows)
    assert errors(posterior, exact(name))[1] < 0.5 or is_flagged(posterior)


@pytest.mark.parametrize("settings", [{"keep_rows": 0}, *({"method": m} for m in ("online1", "online2", "changing"))])
def test_methods_without_a_sample_say_when_the_estimate_has_moved(settings):
    assert is_flagged(one_pass("VietNamI", "predictor", **settings))
    assert not is_flagged(one_pass("VietNamI", "shuffled", **settings))


@pytest.mark.parametrize(("drift", "flagged"), [(0, False), (4, True)])
def test_smc_says_so_past_its_row_limit(drift, flagged):
    model = OnlineBMA("y ~ .", "poisson", method="smc", particles=200, row_limit=600)
    assert is_flagged(model.update(drifting("poisson", drift, 8000, 0), batch_size=500).posterior()) == flagged


@pytest.mark.parametrize("settings", [{}, {"family": "poisson"}, {"family": "poisson", "method": "offline"}])
def test_exact_results_report_no_error(settings):
    posterior = OnlineBMA("y ~ .", **settings).update(drifting("poisson", 3, 2000, 0), batch_size=500).posterior()
    assert posterior.diagnostics["approximation_error"] == 0


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_the_reported_error_is_of_the_right_size(family):
    actual, reported = actual_and_reported(family, 1.0, 10_000, 1000, range(20))
    assert np.mean(actual <= reported) >= 0.8
    assert reported.mean() < 4 * actual.mean()


@pytest.mark.parametrize("memory", [{"forgetting": 0.95}, {"rolling_windows": 20}])
def test_a_sample_forgets_as_all_the_rows_would(memory):
    frame = drifting("poisson", 2, 20_000, 0)
    sampled, whole = (
        OnlineBMA("y ~ .", "poisson", prior="flat", keep_rows=rows, **memory).update(frame, batch_size=500).posterior()
        for rows in (2000, 20_000)
    )
    assert errors(sampled, whole)[1] < 0.25
    assert_allclose(figures(sampled)[:, 2], figures(whole)[:, 2], rtol=0.02)


def test_keep_rows_is_a_cap_and_the_seed_fixes_the_sample():
    frame = drifting("binomial", 1, 6000, 0)
    models = [OnlineBMA("y ~ .", "binomial", keep_rows=700, seed=seed) for seed in (0, 0, 1)]
    for start in range(0, 6000, 250):
        for model in models:
            assert len(model.update(frame[start : start + 250])._session.stream.closed.method.sample) <= 700
    assert models[0].posterior() == models[1].posterior() != models[2].posterior()


def test_lowering_keep_rows_to_nothing_folds_the_sample():
    frame = drifting("poisson", 0, 6000, 0)
    model = OnlineBMA("y ~ .", "poisson", prior="flat", keep_rows=1000).update(frame[:5000], batch_size=500)
    assert slope_error(model.with_settings(keep_rows=0).update(frame[5000:]).posterior(), frame, "poisson") < 0.05


@pytest.mark.parametrize("keep_rows", [0, 1000])
def test_folding_a_few_rows_at_a_time_as_a_wide_model_does_changes_nothing(keep_rows, monkeypatch):
    frame, posteriors = drifting("poisson", 1, 3000, 0), []
    for cells in (10**9, 300):
        monkeypatch.setattr("streambma.inference.methods.adaptive.method._FOLDED_CELLS", cells)
        posteriors.append(OnlineBMA("y ~ .", "poisson", keep_rows=keep_rows).update(frame, batch_size=500).posterior())
    assert_allclose(*map(figures, posteriors), atol=1e-8)
    assert_allclose(*(posterior.diagnostics["approximation_error"] for posterior in posteriors), rtol=1e-6)


def test_a_pipeline_raises_the_caveat_as_an_alert_with_the_remedy():
    stages = Stages(feed("VietNamI").model | {"keep_rows": 300}, window={"rows": 2000})
    stages.feed(feed("VietNamI").ordered("outcome").to_dict("records"))
    (alert,) = [alert for alert in stages.outputs["alerts"] if alert["kind"] == "approximate"]
    assert (alert["severity"], alert["evidence"]["approximation_error"] >= 0.25) == ("warning", True)
    assert "keep_rows" in alert["message"] and "streambma replay" in alert["message"]


def test_balancing_keeps_each_chance_and_beats_independent_draws():
    random = np.random.default_rng(0)
    design = np.vstack([np.ones(400), random.normal(size=(2, 400))])
    chance = inclusion_chances(random.exponential(size=400) ** 2 + 0.3, 200)
    assert (chance.sum(), chance.max()) == (pytest.approx(200), 1)
    drawn = np.array([draw_balanced(design, chance, random) for _ in range(2000)])
    assert set(drawn.sum(axis=1)) == {200}
    assert np.all(np.abs(drawn.mean(axis=0) - chance) <= 4.5 * np.sqrt(chance * (1 - chance) / 2000))
    independent, ones, values = design[1] ** 2 @ (1 / chance - 1), np.ones(400), design[1]
    assert np.mean(((drawn / chance - 1) @ values) ** 2) < independent / 2
    weights = drawn[0] / chance
    calibrated = calibrate(ones, weights, weights**2 * (1 - chance), design, [(np.eye(len(design)), ones)])
    gaps = [np.linalg.norm((design * (own - 1)) @ design.T) for own in (weights, calibrated)]
    assert gaps[1] < gaps[0] / 10
