"""What users see of the smc method as a stream goes on, awkward ones included."""

import json
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from streambma import InputError, OnlineBMA
from streambma.data.rows import read_rows
from streambma.inference.methods.smc import sampler
from streambma.state import format as state_format
from support.smc import errors, fitted_state, logistic_example, means_and_sds

FORMULA = "y ~ s(x, k=6) + z + (1 | g)"
QUICK = {"particles": 200, "warmup_rows": 100}


def stream(rows, family="gaussian", seed=0):
    random = np.random.default_rng(seed)
    x, z, group = random.uniform(-2, 2, rows), random.normal(size=rows), random.integers(12, size=rows)
    predictor = np.sin(2 * x) + z / 2 + np.linspace(-1, 1, 12)[group]
    draw = {
        "gaussian": lambda: random.normal(predictor, 0.5),
        "binomial": lambda: random.binomial(1, expit(predictor)),
        "poisson": lambda: random.poisson(np.exp(predictor)),
    }
    return pd.DataFrame({"y": draw[family](), "x": x, "z": z, "g": group, "truth": predictor})


def kinds(model):
    return [caveat.kind for caveat in model.posterior().caveats]


def assert_finite(model, frame):
    json.dumps(model.posterior().to_dict(), allow_nan=False)
    assert all(np.isfinite(column).all() for column in model.predict_intervals(frame).values())


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_an_additive_mixed_model_is_recovered_and_checked(family):
    frame = stream(1500, family)
    model = OnlineBMA(FORMULA.replace("6", "10"), family, **QUICK).update(frame, batch_size=500)
    posterior = model.posterior()
    assert (posterior.method, posterior.caveats) == ("smc", [])
    assert [row.name for row in posterior.coefficients] == ["Intercept", "z"]
    assert 100 <= posterior.diagnostics["ess"] <= 200 + 1e-9
    assert {row.n for row in posterior.validation} == {200}
    (smooth,) = posterior.smooths
    curve = np.sin(2 * np.array(smooth.grid)) - np.sin(2 * frame["x"]).mean()
    assert np.mean((smooth.lower < curve) & (curve < smooth.upper)) > 0.7
    bounds = model.predict_intervals(frame[:200])
    mean = {"gaussian": np.positive, "binomial": expit, "poisson": np.exp}[family](frame["truth"][:200])
    assert np.mean((bounds["lower"] < mean) & (mean < bounds["upper"])) > 0.8


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_posterior_is_finite_from_the_first_row(family):
    frame = stream(14, family)
    model = OnlineBMA("y ~ s(x, k=4) + (z | g)", family, particles=100, warmup_rows=10, validation_rows=2)
    for row in range(14):
        model.update(frame[row : row + 1])
        if row in (0, 1, 2, 9, 13):
            assert_finite(model, frame)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_constant_response(family):
    frame = stream(250, family).assign(y=0)
    model = OnlineBMA(FORMULA, family, **QUICK).update(frame, batch_size=125)
    assert_finite(model, frame)
    assert "constant_response" in kinds(model)


def test_a_separating_level_is_named():
    frame = stream(400, "binomial").assign(f=lambda rows: np.where((rows["y"] == 0) & (rows["z"] > 1), "b", "a"))
    posterior = OnlineBMA("y ~ z + f", "binomial", method="smc", **QUICK).update(frame, batch_size=100).posterior()
    assert [row.status for row in posterior.coefficients] == ["estimated", "estimated", "separated"]


def test_crossed_and_nested_groups():
    random = np.random.default_rng(0)
    school, room, rater = random.integers([[30], [10], [25]], size=(3, 3000))
    effects = [random.normal(0, sd, size) for sd, size in ((2, 30), (0.5, (30, 10)), (1, 25))]
    y = random.normal(effects[0][school] + effects[1][school, room] + effects[2][rater], 0.3)
    model = OnlineBMA("y ~ (1 | school/room) + (1 | rater)", particles=100, warmup_rows=2000)
    posterior = model.update({"y": y, "school": school, "room": room, "rater": rater}, batch_size=1000).posterior()
    assert len(posterior.group_effects) == 30 + 300 + 25
    for row, sd in zip(posterior.variance_components, [*(effect.std() for effect in effects), 0.3], strict=True):
        assert abs(row.mean - sd) < 3 * row.sd


def test_an_unseen_group_gets_the_population_mean_and_the_groups_spread():
    frame = stream(600)
    model = OnlineBMA("y ~ z + (1 | g)", warmup_rows=100).update(frame)
    posterior, bounds = model.posterior(), model.predict_intervals({"z": [0.0], "g": ["new"]})
    intercept, sd = posterior.coefficients[0], posterior.variance_components[0]
    assert bounds["mean"][0] == pytest.approx(intercept.mean)
    spread = np.sqrt(intercept.sd**2 + sd.mean**2 + sd.sd**2)
    assert bounds["upper"][0] - bounds["lower"][0] == pytest.approx(2 * 1.96 * spread, rel=0.15)


def test_raw_scales_change_nothing():
    frame, formula = stream(400), "y ~ s(x, k=6) + (z | g)"
    raw = frame.assign(x=frame["x"] * 1e5 + 1.7e12, z=frame["z"] * 1e-6, y=frame["y"] * 1e4 + 1e9)
    plain, scaled = (OnlineBMA(formula, **QUICK).update(rows).predict_intervals(rows[:20]) for rows in (frame, raw))
    assert_allclose((scaled["mean"] - 1e9) / 1e4, plain["mean"], atol=0.1 * np.mean(plain["upper"] - plain["lower"]))


def test_a_random_slope_on_years_is_reported_at_year_zero():
    frame = stream(400).assign(z=lambda rows: rows["z"] + 1997)
    model = OnlineBMA("y ~ z + (z | g)", **QUICK).update(frame, batch_size=100)
    posterior = model.posterior()
    own = means_and_sds([effect for effect in posterior.group_effects if effect.group == "3"])[0]
    line = means_and_sds(posterior.coefficients)[0] + own
    assert model.predict({"z": [1998], "g": [3]})[0] == pytest.approx(line @ [1, 1998], abs=1e-8)
    assert posterior.variance_components[2].mean < -0.99


def test_a_smooth_whose_variable_is_constant_at_first_gets_its_knots_later():
    frame = stream(600)
    frame.loc[:199, "x"] = np.tile([0.5, 1.0], 100)
    late = OnlineBMA("y ~ s(x, k=6)", **QUICK).update(frame[:200])
    assert kinds(late) == ["no_knots"]
    ours = fitted_state(late.update(frame[200:]))
    whole = fitted_state(OnlineBMA("y ~ s(x, k=6)", **QUICK).update(frame))
    assert_allclose(ours.placement.curves[0].totals, whole.placement.curves[0].totals, atol=1e-9)
    assert_allclose(ours.folded.moments.mean, whole.folded.moments.mean, atol=1e-9)
    assert_allclose(ours.folded.moments.scatter, whole.folded.moments.scatter, atol=1e-9)
    assert kinds(late) == []


def test_rows_beyond_the_knots_are_announced_unless_the_range_is_given():
    frame = stream(400).sort_values("x")
    assert "outside_knots" in kinds(OnlineBMA("y ~ s(x, k=8)", **QUICK).update(frame, batch_size=100))
    assert "outside_knots" not in kinds(
        OnlineBMA("y ~ s(x, k=8, from=-2, to=2)", **QUICK).update(frame, batch_size=100)
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_late_level_that_becomes_the_baseline(family):
    frame = stream(600, family).assign(
        f=lambda rows: np.where(rows.index < 300, "c", np.where(rows["x"] > 0, "a", "b"))
    )
    online, batch = (
        OnlineBMA("y ~ f + z + (1 | g)", family, warmup_rows=rows).update(frame, batch_size=150).posterior()
        for rows in (100, 1000)
    )
    assert max(errors(means_and_sds(online.coefficients), means_and_sds(batch.coefficients))) < 0.2


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("warmup", [100, 500])
def test_stability_is_the_change_in_the_predictions(family, warmup):
    frame = stream(400, family)
    model = OnlineBMA("y ~ s(x, k=6) + (z | g)", family, particles=100, warmup_rows=warmup).update(frame[:250])

    def plug_in():
        analysis = model._session.analysis()
        rows = analysis.engine.window(read(analysis), analysis.summary.levels)
        mixture = analysis.fit.predictor(rows, "average", 100, spread=False)
        return (expit if family == "binomial" else np.positive)(mixture.weight @ mixture.location)

    def read(analysis):
        return read_rows(analysis.engine.coding, frame.to_dict("list"), analysis.summary.levels)[0]

    before = plug_in()
    stability = model.update(frame[250:]).posterior().stability
    assert stability == pytest.approx(np.sqrt(np.mean((plug_in() - before) ** 2)), rel=1e-8 if warmup == 100 else 0.02)


def test_a_large_window_is_tempered():
    model = OnlineBMA(FORMULA, **QUICK).update(stream(200)).update(stream(20_000, seed=1))
    diagnostics = model.posterior().diagnostics
    assert diagnostics["stages"] > 1
    assert diagnostics["ess"] >= 100
    assert kinds(model) == []


def test_collapsed_weights_are_announced_and_mended():
    frame = stream(2000)
    frame.loc[1999, "y"] = 1e12
    model = OnlineBMA(FORMULA, **QUICK).update(frame[:1999]).update(frame[1999:])
    assert kinds(model) == ["outlier", "degenerate"]
    assert model.posterior().variance_components[-1].mean == pytest.approx(frame["y"].std(), rel=0.05)


def test_a_failed_validation_lengthens_the_warm_up():
    frame, model = stream(400), OnlineBMA(FORMULA, **QUICK)
    temper = sampler.temper

    def biased(*arguments):
        moved = temper(*arguments)
        return replace(moved, cloud=moved.cloud._replace(coefficients=moved.cloud.coefficients + 1))

    with patch.object(sampler, "temper", biased):
        assert kinds(model.update(frame[:200])) == ["validation_failed"]
    assert model.posterior().coefficients[1].mean == pytest.approx(0.5, abs=0.15)
    assert kinds(model.update(frame[200:])) == []
    assert {row.n for row in model.posterior().validation} == {400}


def test_rows_past_the_limit_are_announced_and_still_count():
    frame = logistic_example(3000)
    exact, limited = (
        OnlineBMA("y ~ x", "binomial", method="smc", row_limit=rows).update(frame, batch_size=400)
        for rows in (3000, 1000)
    )
    assert (kinds(exact), kinds(limited), fitted_state(limited).kept) == ([], ["row_limit"], 1000)
    mean_error, sd_error = errors(*(means_and_sds(model.posterior().coefficients) for model in (limited, exact)))
    assert mean_error < 0.3
    assert sd_error < 0.15


def test_full_chunks_of_rows_never_change_even_for_a_new_group():
    model = OnlineBMA("y ~ z + (1 | h) + (1 | g)", "binomial", particles=100).update(
        stream(9000, "binomial").assign(h=0)
    )
    before = set(state_format.dump_parts(fitted_state(model)))
    after = state_format.dump_parts(fitted_state(model.update(stream(50, "binomial", 1).assign(h=1))))
    assert sum(len(part) for part in after if part not in before) < 0.1 * sum(map(len, after))


def test_a_gaussian_state_does_not_grow():
    model = OnlineBMA(FORMULA, **QUICK)
    small, large = (len(state_format.dump(fitted_state(model.update(stream(rows))))) for rows in (1000, 50_000))
    assert large <= small + 64


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_saved_state_goes_on_to_the_same_particles(family, tmp_path):
    frame = stream(300, family)
    model = OnlineBMA(FORMULA, family, **QUICK)
    for start, stop in ((0, 90), (90, 230), (230, 300)):
        model.update(frame[start:stop], batch_size=60).save(tmp_path / "state")
        model = OnlineBMA.load(tmp_path / "state")
    assert model.posterior() == OnlineBMA(FORMULA, family, **QUICK).update(frame, batch_size=60).posterior()


def test_settings_may_change_on_resuming():
    model = OnlineBMA(FORMULA, **QUICK).update(stream(300))
    session = model._session
    session.reconfigure(session.engine.spec.changed(particles=300, levels={"g": list(range(14))}))
    assert len(model.posterior().group_effects) == 14
    assert model.update(stream(100, seed=1)).posterior().diagnostics["particles"] == 300


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "nig"}, "need method smc"),
        ({"family": "gamma"}, "takes no family gamma"),
        ({"max_terms": 1}, "max_terms"),
    ],
)
def test_settings_that_do_not_suit_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        OnlineBMA(FORMULA, **settings)
