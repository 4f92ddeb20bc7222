"""What every method must do. Add a method to CASES and it is held to all of this."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

from streambma import InputError, OnlineBMA
from streambma.config.methods.registry import METHODS
from support.oracle import distribution, figures, response_of, simulate

SURVIVAL = {"family": "survival", "cut_points": [0.3, 0.5, 0.7, 0.9, 1.2]}
# Each case's settings, and how far its figures may move when the same rows come in other windows.
# Online 1's model weights follow each window's noise, by design, so only its strong effects are held steady.
CASES = {
    "nig": ({"family": "gaussian", "method": "nig"}, 1e-9),
    "nig-mc3": ({"family": "gaussian", "method": "nig", "enumerate_up_to": 0}, 1e-3),
    "nig-g": ({"family": "gaussian", "method": "nig", "prior": "g"}, 1e-9),
    "nig-hyper-g": ({"family": "gaussian", "method": "nig", "prior": "hyper-g"}, 1e-9),
    "adaptive-binomial": ({"family": "binomial", "method": "adaptive", "keep_rows": 600}, 0.05),
    "adaptive-poisson": ({"family": "poisson", "method": "adaptive", "keep_rows": 600}, 0.05),
    "offline": ({"family": "binomial", "link": "probit", "method": "offline"}, 1e-4),
    "adaptive-gamma": ({"family": "gamma", "method": "adaptive", "keep_rows": 600, "prior": "normal"}, 0.05),
    "adaptive-negative-binomial": ({"family": "negative-binomial", "method": "adaptive", "keep_rows": 600}, 0.05),
    "adaptive-ordinal": ({"family": "ordinal", "method": "adaptive", "keep_rows": 600}, 0.05),
    "adaptive-multinomial": ({"family": "multinomial", "method": "adaptive", "keep_rows": 600}, 0.05),
    "adaptive-survival": (SURVIVAL | {"method": "adaptive", "keep_rows": 600}, 0.05),
    "offline-ordinal": ({"family": "ordinal", "link": "probit", "method": "offline", "prior": "g"}, 1e-4),
    "adaptive-hyper-g": ({"family": "poisson", "method": "adaptive", "keep_rows": 600, "prior": "hyper-g"}, 0.05),
    "online2-negative-binomial": ({"family": "negative-binomial", "method": "online2"}, 0.1),
    "changing-negative-binomial": ({"family": "negative-binomial", "method": "changing"}, 0.05),
    "changing": ({"family": "binomial", "method": "changing"}, 0.05),
    "online1": ({"family": "binomial", "method": "online1"}, None),
    "online2": ({"family": "poisson", "method": "online2"}, 0.1),
    "online2-screened": ({"family": "binomial", "link": "cloglog", "method": "online2", "enumerate_up_to": 0}, 0.1),
    "smc": ({"family": "gaussian", "method": "smc", "particles": 400}, 0.03),
}
FORMULA = "y ~ x0 + x1 + x2 + x3 + g"


class Case:
    def __init__(self, settings, tolerance):
        self.settings, self.tolerance = settings, tolerance
        # Rounding sends a particle sampler down another path, so it agrees with itself to Monte Carlo error only.
        self.rounding = tolerance if settings["method"] == "smc" else 1e-6
        self.frame, self.family = simulate(settings["family"], 1500), distribution(settings["family"])
        self.when = {"time": 1} if self.family.timed else {}
        # How many coefficients a column has.
        self.outcomes = 2 if self.family.slopes_by_outcome else 1

    def fit(self, frame=None, batch_size=200, formula=FORMULA):
        return self.model(formula).update(self.frame if frame is None else frame, batch_size=batch_size)

    def model(self, formula=FORMULA, **more):
        return OnlineBMA(formula.replace("y", response_of(self.settings["family"]), 1), **self.settings, **more)

    def assert_near_the_plain_fit(self, model):
        assert model.posterior().n == len(self.frame)
        if self.tolerance is None:
            assert_allclose(figures(model.posterior())[[1, 3]], figures(self.fit().posterior())[[1, 3]], atol=0.05)
            return
        assert_allclose(figures(model.posterior())[:, :3], figures(self.fit().posterior())[:, :3], atol=self.tolerance)


@pytest.fixture(params=CASES)
def case(request):
    return Case(*CASES[request.param])


def assert_sound(posterior):
    json.dumps(posterior.to_dict(), allow_nan=False)
    pip, _, sd, lower, upper = figures(posterior).T
    assert np.all((pip >= 0) & (pip <= 1) & (sd >= 0) & (lower <= upper))
    assert sum(model.probability for model in posterior.models) <= 1 + 1e-9


def test_every_registered_method_has_a_case():
    assert {settings["method"] for settings, _ in CASES.values()} == set(METHODS)


def test_the_same_input_gives_the_same_answer_however_it_is_delivered(case):
    pieces = case.model()
    for start in range(0, 1500, 137):
        pieces.update(case.frame[start : start + 137], batch_size=200).posterior()
    assert pieces.posterior() == case.fit().posterior()


@pytest.mark.parametrize("stop", [600, 1500])
def test_a_saved_state_goes_on_as_if_never_stopped(case, tmp_path, stop):
    first = case.fit(case.frame[:stop])
    first.save(tmp_path / "state")
    resumed = OnlineBMA.load(tmp_path / "state").update(case.frame[stop:], batch_size=200).posterior()
    plain = case.fit().posterior()
    assert_allclose(figures(resumed), figures(plain), rtol=1e-12)
    assert (resumed.n, resumed.stability) == (plain.n, pytest.approx(plain.stability, rel=1e-12))


def test_row_order(case):
    case.assert_near_the_plain_fit(case.fit(case.frame[::-1]))


def test_column_order(case):
    reordered = case.fit(formula="y ~ g + x3 + x2 + x1 + x0").posterior()
    expected = case.fit().posterior().inclusion_probabilities
    sampled = reordered.search != "enumeration"
    assert reordered.inclusion_probabilities == pytest.approx(expected, abs=case.tolerance if sampled else 1e-3)


def test_shifted_and_rescaled_inputs(case):
    raw = case.frame.assign(x0=case.frame["x0"] * 1e-6, x2=case.frame["x2"] + 1997, x3=case.frame["x3"] * 1e5 + 1.7e9)
    scaled = figures(case.fit(raw).posterior())[case.outcomes :, :3]
    scaled[: 4 * case.outcomes, 1:] *= np.repeat([[1e-6], [1], [1], [1e5]], case.outcomes, axis=0)
    assert_allclose(scaled, figures(case.fit().posterior())[case.outcomes :, :3], atol=case.rounding)


def test_one_row_windows(case):
    model = case.model()
    for row in range(25):
        assert_sound(model.update(case.frame[row : row + 1]).posterior())
    case.assert_near_the_plain_fit(model.update(case.frame[25:], batch_size=200))


def test_fewer_rows_than_columns(case):
    wide = simulate(case.settings["family"], 12, slopes=[0.5] + [0] * 24)
    posterior = case.fit(wide, formula="y ~ .").posterior()
    assert_sound(posterior)
    assert "few_rows" in [caveat.kind for caveat in posterior.caveats]


def test_a_late_level_that_becomes_the_baseline(case):
    case.assert_near_the_plain_fit(case.fit(case.frame.sort_values("g", ascending=False, kind="stable")))


def test_constant_and_aliased_columns_are_named_and_change_nothing(case):
    frame = case.frame.assign(year=1997.1, twin=2 * case.frame["x0"] - case.frame["x1"])
    posterior = case.fit(frame, formula=FORMULA + " + year + twin").posterior()
    assert [(row.term, row.status, row.pip) for row in posterior.coefficients[-2 * case.outcomes :: case.outcomes]] == [
        ("year", "constant", 0),
        ("twin", "aliased", 0),
    ]
    assert [(caveat.kind, caveat.terms) for caveat in posterior.caveats[:2]] == [
        ("constant", ["year"]),
        ("aliased", ["twin"]),
    ]
    assert_allclose(figures(posterior)[: -2 * case.outcomes], figures(case.fit().posterior()), atol=case.rounding)


def test_a_response_with_one_value(case):
    posterior = case.fit(case.frame.assign(y=int(case.settings["family"] == "gamma"))).posterior()
    assert_sound(posterior)
    assert posterior.median_model == [] or posterior.search == "none"
    assert posterior.caveats[0].kind == "constant_response"


def test_intercept_alone(case):
    model = case.fit(formula="y ~ 1")
    expected = case.frame["y"].mean()
    if case.family.categorical:
        expected = np.bincount(case.frame["y"]) / len(case.frame)
    elif case.family.timed:
        expected = SurvfuncRight(case.frame["time"], case.frame["y"])
        expected = expected.surv_prob[expected.surv_times.searchsorted(1.2) - 1]
    when = {"time": 1.2} if case.when else {}
    assert model.predict(case.frame[:1], **when)[0] == pytest.approx(expected, rel=0.01, abs=0.005 * len(when))


def test_merging_sites_that_saw_different_levels(case):
    east = (case.frame["g"] == "a") | ((case.frame["g"] == "b") & (case.frame.index % 2 == 0))
    first, second = case.fit(case.frame[~east]), case.fit(case.frame[east])
    if case.settings["method"] in ("online1", "online2", "smc"):
        with pytest.raises(InputError, match="cannot be merged"):
            first.merge(second)
        assert first.posterior() == case.fit(case.frame[~east]).posterior()
    else:
        case.assert_near_the_plain_fit(first.merge(second))


def test_predictions_have_ordered_intervals_and_windows_have_scores(case):
    model = case.fit()
    for choice in ("average", "median", "best"):
        columns = list(model.predict_intervals(case.frame[:30], model=choice, **case.when).values())
        mean, lower, upper, *predictive = np.reshape(columns, (3, -1, 30)) if case.family.joint else columns
        assert_allclose(mean.T.squeeze(), model.predict(case.frame[:30], model=choice, **case.when))
        assert np.all((lower < mean) & (mean < upper))
        assert case.family.joint or np.all(predictive[0] <= predictive[1])
    assert np.isfinite(model.posterior().scores["log_score"])


def test_a_weight_counts_as_repeats_of_its_row(case):
    frame = case.frame[:400].assign(w=np.resize([1, 3, 2], 400))
    weighted = case.model(weights="w").update(frame).posterior()
    repeated = case.model().update(frame.loc[frame.index.repeat(frame["w"])]).posterior()
    assert (weighted.n, weighted.effective_n) == (400, repeated.n)
    assert_allclose(figures(weighted)[:, :3], figures(repeated)[:, :3], atol=case.tolerance or 1e-6)


def test_the_state_does_not_grow(case, tmp_path, monkeypatch):
    # The concordance's histogram has fixed bins, of which a survival model is still meeting its rarest.
    monkeypatch.setattr("streambma.analysis.ranks.Ranks.of", lambda *_: None)
    if case.settings["method"] == "offline":
        pytest.skip("offline keeps every row")
    model, sizes = case.fit(batch_size=500), []
    for seed in (1, 2):
        model.update(simulate(case.settings["family"], 10_000, seed), batch_size=500).save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[1] <= sizes[0] + 64
