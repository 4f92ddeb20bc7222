"""Merging sites, and looking at a state again: under other priors, as a summary and as draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from streambma import InputError, NormalInverseGamma, OnlineBMA
from support.linear import small
from support.oracle import figures, simulate


@pytest.mark.parametrize(
    "settings",
    [
        {"prior": "flat"},
        {"prior": "hyper-g"},
        {"prior": "ridge"},
        {"prior": "ssvs", "draws": 100},
        {"family": "poisson"},
    ],
)
def test_sites_with_other_levels_scales_and_orders_of_terms(settings):
    frame = simulate(settings.get("family", "gaussian"), 900).assign(h=np.resize(["u", "v"], 900))
    east = frame[:450].query("g != 'c'")
    west = frame[450:].query("g != 'a'").eval("x1 = x1 * 1e3 + 1e5")[::-1]
    merged = OnlineBMA("y ~ x0 + x1 + g * h + x2:g", **settings).update(east)
    merged.merge(OnlineBMA("y ~ h * g + g:x2 + x1 + x0", **settings).update(west))
    whole = OnlineBMA("y ~ x0 + x1 + g * h + x2:g", **settings).update(pd.concat([east, west]))
    assert_allclose(figures(merged.posterior()), figures(whole.posterior()), atol=1e-7)


def test_sites_that_cannot_be_merged_are_left_as_they_were():
    frame = small(150).assign(g=[f"east {row}" for row in range(150)])
    model = OnlineBMA("y ~ x0 + g").update(frame)
    others = {
        "its formula is": OnlineBMA("y ~ x1 + g").update(frame),
        "its forgetting is 0.9, not 1": OnlineBMA("y ~ x0 + g", forgetting=0.9).update(frame),
        "its list of factors": OnlineBMA("y ~ g + x0").update(frame.assign(g=1)),
        "g would have more than 200 levels": OnlineBMA("y ~ x0 + g").update(frame.assign(g=frame["g"] + " west")),
    }
    for reason, other in others.items():
        with pytest.raises(InputError, match=reason):
            model.merge(other)
    assert model.summary().precision[0, 0] == 150


def test_one_pass_serves_every_prior(tmp_path):
    frame = simulate("gaussian", 300)
    first = OnlineBMA("y ~ .", prior="g", g=10, model_prior="beta-binomial").update(frame)
    first.save(tmp_path / "state")
    for prior, kept in {"bic": True, "hyper-g": True, "ssvs": True, "ridge": False, "lasso": False}.items():
        again = OnlineBMA.load(tmp_path / "state").with_settings(prior=prior)
        fresh = OnlineBMA("y ~ .", prior=prior, model_prior="beta-binomial" if kept else "uniform").update(frame)
        assert again.posterior() == fresh.posterior()
    first.with_settings(prior="flat").update(frame)
    assert (first.posterior().prior, first.posterior().n) == ("g", 300)
    with pytest.raises(InputError, match="its formula is"):
        first.with_settings(formula="y ~ x0")


def test_a_models_summary_is_its_least_squares():
    frame = simulate("gaussian", 200)
    summary = OnlineBMA("y ~ x0 + g").update(frame, batch_size=70).summary()
    assert summary.names == ("Intercept", "x0", "g[b]", "g[c]")
    assert_allclose(summary.standard_errors[[0, 2, 3, 1]], smf.ols("y ~ x0 + g", frame).fit().bse)
    late = (summary - OnlineBMA("y ~ x0 + g").update(frame[:50]).summary()).restrict(["Intercept", "x0"])
    assert_allclose(late.mean, smf.ols("y ~ x0", frame[50:]).fit().params)
    assert (summary + NormalInverseGamma.identity(4)).names == summary.names
    with pytest.raises(InputError, match="merge the models instead"):
        summary + OnlineBMA("y ~ x1 + g").update(frame).summary()


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("prior", ["g", "ridge", "lasso", "ssvs"])
def test_arviz_reads_the_draws(prior):
    import arviz

    model = OnlineBMA("y ~ .", prior=prior).update(small(60).rename(columns={"x0": "sigma"}))
    draws, expected = model.draws(), figures(model.posterior())
    assert list(draws)[:5] == ["Intercept", "sigma", "x1", "x2", "sigma_"]
    assert {values.shape for values in draws.values()} == {(4, 1000)}
    data = arviz.from_dict(posterior=draws) if arviz.__version__ < "1" else arviz.from_dict({"posterior": draws})
    means = np.array([data.posterior[name].mean() for name in list(draws)[:4]])
    assert_allclose(means / expected[:, 2], expected[:, 1] / expected[:, 2], atol=0.1)
    assert_allclose([draws[name].std() for name in list(draws)[:4]], expected[:, 2], rtol=0.15)
    if prior in ("g", "ssvs"):
        assert draws["included[x1]"].mean() == pytest.approx(expected[2, 0], abs=0.03)
