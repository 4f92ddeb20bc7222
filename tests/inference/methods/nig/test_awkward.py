"""Every prior gives finite, sensible figures on streams that are short, degenerate or badly scaled."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from support.linear import small
from support.oracle import figures, simulate

PRIORS = {
    "flat": {"prior": "flat"},
    "g": {"prior": "g"},
    "g-exempt": {"prior": "g", "exempt": ["x0", "x1"]},
    "aic": {"prior": "g", "g": "aic"},
    "hyper-g": {"prior": "hyper-g"},
    "jump": {"prior": "g", "sampler": "reversible-jump"},
    "conjugate": {"prior": "conjugate", "variance_prior": (1, 1e-9)},
    "ridge": {"prior": "ridge"},
    "lasso": {"prior": "lasso"},
    "lasso-exempt": {"prior": "lasso", "exempt": ["x0", "x1"]},
    "ssvs": {"prior": "ssvs"},
    "ssvs-exempt": {"prior": "ssvs", "exempt": ["x0", "x1"]},
}


@pytest.fixture(params=PRIORS)
def settings(request):
    return PRIORS[request.param] | {"draws": 100, "chains": 2}


def sound(model, frame):
    posterior = model.posterior()
    json.dumps(posterior.to_dict(), allow_nan=False)
    pip, _, sd, lower, upper = figures(posterior).T
    assert np.all((pip >= 0) & (pip <= 1) & (sd >= 0) & (lower <= upper))
    for choice in ("average", "median"):
        assert np.isfinite(list(model.predict_intervals(frame[:2], model=choice).values())).all()
    return posterior


def test_from_the_first_row_on(settings):
    frame, model = simulate("gaussian", 10), OnlineBMA("y ~ .", **settings)
    for row in range(10):
        sound(model.update(frame[row : row + 1]), frame[:1])


def test_fewer_rows_than_columns_some_of_them_equal(settings):
    frame = small(9, [1.0] + [0.0] * 9)
    frame = frame.assign(x1=2 * frame["x0"], x3=frame["x2"])
    assert "few_rows" in [caveat.kind for caveat in sound(OnlineBMA("y ~ .", **settings).update(frame), frame).caveats]


def test_a_perfect_fit(settings):
    frame = small(3000).eval("y = 1 + 2 * x0 - x2")
    posterior = sound(OnlineBMA("y ~ .", **settings).update(frame), frame)
    assert_allclose(figures(posterior)[1:, 1], [2, 0, -1], atol=0.01)


def test_a_constant_response(settings):
    frame = small().assign(y=7.3)
    posterior = sound(OnlineBMA("y ~ .", **settings).update(frame), frame)
    assert_allclose(figures(posterior)[:, 1], [7.3, 0, 0, 0], atol=1e-6)


@pytest.mark.parametrize("terms", ["1", "x0 + x1"])
def test_nothing_left_to_shrink(settings, terms):
    frame = small()
    model = OnlineBMA(f"y ~ {terms}", **settings | ({"exempt": []} if terms == "1" else {})).update(frame)
    sound(model, frame)
    assert model.predict(frame).mean() == pytest.approx(frame["y"].mean())


def test_weights_that_add_up_to_less_than_a_row(settings):
    frame = small().assign(w=0.01)
    sound(OnlineBMA("y ~ .", weights="w", **settings).update(frame), frame)


def test_units_and_origins_do_not_matter(settings):
    frame = small(200)
    raw = frame.assign(x0=frame["x0"] * 1e-6, x1=frame["x1"] + 1997, x2=frame["x2"] * 1e5 + 1.7e9, y=frame["y"] + 1e6)
    plain, scaled = (figures(OnlineBMA("y ~ .", **settings).update(rows).posterior())[1:] for rows in (frame, raw))
    scaled[:, 1:] *= np.array([[1e-6], [1], [1e5]])
    assert_allclose(scaled, plain, atol=1e-5)


def test_heredity_binds_the_samplers():
    frame = small(200).eval("y = y - 0.5 * x0 + 0.3 * (x0 - 2) * x1")
    for chosen in ("ssvs", "jump"):
        posterior = OnlineBMA("y ~ x0 * x1 * x2", heredity=True, **PRIORS[chosen]).update(frame).posterior()
        assert all({"x0", "x1", "x0:x1"} <= set(model.terms) for model in posterior.models)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prior": "lasso", "g": 5}, "g is a setting of prior g, not lasso"),
        ({"prior": "g", "g": -1}, "positive number"),
        ({"prior": "hyper-g", "sampler": "reversible-jump"}, "sampler is a setting of prior g"),
        ({"prior": "ridge", "model_prior": "beta-binomial"}, "ridge keeps them all"),
        ({"prior": "ssvs", "occam_window": 20}, "ssvs takes draws and chains"),
        ({"prior": "ssvs", "spike": 2}, "smaller than slab"),
        ({"prior": "ssvs", "standardise": False}, "give spike"),
        ({"prior": "lasso", "exempt": ["x9"]}, "exempt names 'x9'"),
        ({"prior": "conjugate", "conjugate_mean": {"x0": 1}}, "conjugate_precision must too"),
        ({"prior": "lasso", "family": "poisson"}, "method adaptive takes prior"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        OnlineBMA("y ~ .", **settings).update(small())
