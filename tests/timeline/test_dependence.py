"""The caveat `serial_dependence`, and its remedy."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from streambma import InputError, OnlineBMA, Pipeline
from support import telemetry
from support.oracle import kinds
from support.telemetry import dependent, honest_error

FORMULA = "y ~ x0 + x1 + x2 + x3 + x4 + x5"


def sds(posterior):
    return np.array([row.sd for row in posterior.coefficients[1:]])


def test_the_caveat_says_how_much_too_narrow_and_its_advice_gives_the_true_sds():
    plain = OnlineBMA(FORMULA, prior="flat").update(dependent(0, 20_000, 0.9), batch_size=5000)
    (caveat,) = plain.posterior().caveats
    assert (caveat.kind, {*caveat.terms}) == ("serial_dependence", {"Intercept", *FORMULA[4:].split(" + ")})
    assert 'Set dependence = "serial"' in caveat.message
    factors = [factor for (name, _), factor in plain._session.analysis().over_time.too_narrow.items() if name[0] == "x"]
    assert np.median(factors) == pytest.approx(honest_error(1, 0.9), rel=0.2)
    serial = plain.with_settings(dependence="serial").posterior()
    assert serial.caveats == []
    assert np.median(sds(serial)) == pytest.approx(honest_error(20_000, 0.9), rel=0.2)
    assert [row.mean for row in serial.coefficients] == pytest.approx(
        [row.mean for row in plain.posterior().coefficients]
    )


def test_noise_is_seldom_selected_and_a_real_effect_is():
    chances = np.array(
        [
            list(
                OnlineBMA(FORMULA, dependence="serial")
                .update(dependent(seed, 5000, 0.95))
                .posterior()
                .inclusion_probabilities.values()
            )
            for seed in range(40)
        ]
    )
    assert (chances[:, 0] > 0.5).mean() >= 0.9
    assert (chances[:, 1:] > 0.5).mean() <= 0.08


def test_independent_rows_get_no_caveat_even_with_unequal_variances_and_heavy_tails():
    shown = []
    for seed in range(50):
        frame = dependent(seed, 3000, 0.0)
        frame["y"] = np.random.default_rng(seed).standard_t(3, len(frame)) * (1 + frame["x1"] ** 2)
        shown.append("serial_dependence" in kinds(OnlineBMA(FORMULA).update(frame).posterior()))
    assert np.mean(shown) <= 0.02


def test_on_real_weather_the_sds_are_near_newey_wests_and_slow_noise_is_dropped():
    frame = telemetry.with_noise(telemetry.weather("LGA"), 0, 0.99)
    formula = "humid ~ temp + wind_speed + noise0 + noise1 + noise2 + noise3"
    model = OnlineBMA(formula, dependence="serial").update(frame, batch_size=2000)
    expected = smf.ols(formula, frame).fit(cov_type="HAC", cov_kwds={"maxlags": 500}).bse[1:]
    assert np.median(sds(model.with_settings(prior="flat").posterior()) / expected) == pytest.approx(1.2, abs=0.3)
    assert not [term for term in model.posterior().median_model if "noise" in term]
    assert [term for term in model.with_settings(dependence="none").posterior().median_model if "noise" in term]


@pytest.mark.parametrize(
    "settings",
    [
        {"cluster": "c"},
        {"sampling_weights": "w"},
        {"weights": "w"},
        {"forgetting": 0.9},
        {"rolling_windows": 4},
        {"missing": "indicator"},
    ],
    ids=lambda settings: next(iter(settings)),
)
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_it_widens_intervals_beside_other_settings(family, settings):
    random, frame = np.random.default_rng(0), dependent(0, 6000, 0.9)
    frame = frame.assign(c=random.integers(300, size=6000), w=random.uniform(0.5, 1.5, 6000))
    frame["y"] = frame["y"] if family == "gaussian" else (frame["y"] > 0) * 1
    frame["x2"] = frame["x2"].mask(random.random(6000) < 0.1 * ("missing" in settings))
    model = OnlineBMA("y ~ x0 + x1 + x2", family, prior="flat", keep_rows=1000, **settings).update(
        frame, batch_size=1000
    )
    assert "serial_dependence" in kinds(model.posterior())
    ratios = (sds(model.with_settings(dependence="serial").posterior()) / sds(model.posterior()))[:3]
    assert 1.8 < np.median(ratios) < 4


def test_the_sign_and_stability_alerts_allow_for_dependence():
    raised = []
    for seed in range(4):
        outputs = Pipeline({"model": {"formula": FORMULA}}).update(dependent(seed, 10_000, 0.98, 0))
        raised += [alert.kind for alert in outputs.alerts]
    assert "term_entered" in raised
    assert not {"sign_flipped", "unstable"} & {*raised}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dependence": "serial", "prior": "g"}, "takes prior bic or flat"),
        ({"dependence": "serial", "method": "online1"}, "needs method adaptive or nig"),
        ({"forgetting": "auto", "half_life": 5}, "leave out half_life"),
        ({"forgetting": "often"}, 'at most 1, or "auto"'),
    ],
)
def test_settings_that_do_not_fit_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        OnlineBMA(FORMULA, "binomial", **settings)
