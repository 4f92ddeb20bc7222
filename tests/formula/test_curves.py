"""curve, ns, bs, poly, season and each, against R (tests/reference/analysts.R), statsmodels and simulations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from support.data import dataset, reference
from support.oracle import figures, kinds, simulate
from support.shapes import SHAPES, shaped, sites
from support.stages import Stages


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_curve_names_its_shape(shape, family):
    right = []
    for seed in range(20):
        (found,) = OnlineBMA("y ~ curve(x) + z", family).update(shaped(shape, family, seed)).posterior().curves
        assert found.no_effect + found.line + found.curve == pytest.approx(1)
        right.append(getattr(found, shape) > 0.5)
    assert np.mean(right) >= 0.9


def test_the_age_curve_of_crashes_lies_within_mgcvs_band():
    model = OnlineBMA("dead ~ curve(ageOFocc) + dvcat + seatbelt + frontal", "binomial")
    (ours,), band = (
        model.update(dataset("nassCDS"), batch_size=500).posterior().smooths,
        reference("analysts")["age_curve"],
    )
    fit, se = (np.interp(ours.grid, band["age"], band[name]) for name in ("fit", "se"))
    assert np.max(np.abs(ours.mean - fit) / se) < 2


@pytest.mark.parametrize(
    "settings",
    [
        *({"prior": prior} for prior in ("hyper-g", "ssvs")),
        {"prior": "g", "sampler": "reversible-jump"},
        *({"family": "binomial", "method": method} for method in ("offline", "online2", "changing")),
        *({"family": family} for family in ("ordinal", "multinomial")),
    ],
    ids=str,
)
def test_every_selecting_method_draws_the_curve(settings):
    frame = shaped("curve", settings.get("family", "gaussian"), 0)
    posterior = OnlineBMA("y ~ curve(x) + z", **settings).update(frame, batch_size=1000).posterior()
    drawn = posterior.smooths[0]
    truth = SHAPES["curve"](np.array(drawn.grid)) - SHAPES["curve"](frame["x"]).mean()
    assert posterior.curves[0].curve > 0.9
    assert np.all((np.array(drawn.lower) <= drawn.mean) & (np.array(drawn.mean) <= drawn.upper))
    assert_allclose(drawn.mean, truth, atol=0.2)


@pytest.mark.parametrize("kind", ["ns", "bs", "poly", "crossed"])
def test_bases_have_rs_own_coefficients(kind):
    answer = reference("analysts")["bases"][kind]
    ours = figures(OnlineBMA(f"frontal ~ {answer['term']}", prior="flat").update(dataset("nassCDS")).posterior())
    assert_allclose(ours[:, 1:3].T, [answer["estimate"], answer["se"]], rtol=1e-6)


def test_a_season_is_yearly_harmonics_of_a_date():
    dates = pd.date_range("2015-01-01", periods=900, freq="3D")
    angle = 2 * np.pi * (dates - pd.Timestamp(0)).days / 365.2425
    waves = np.array([wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)]).T
    counts = np.random.default_rng(0).poisson(np.exp(1 + waves @ [0.4, -0.2, 0, 0.1]))
    frame = {"date": dates.strftime("%Y-%m-%d").tolist(), "y": counts}
    posterior = OnlineBMA("y ~ season(date)", "poisson").update(frame).posterior()
    assert posterior.coefficients[1].name == "season(date)[sin1]"
    assert_allclose(figures(posterior)[:, 1], sm.Poisson(counts, sm.add_constant(waves)).fit(disp=0).params, atol=1e-6)


def test_knots_are_fixed_once_and_a_worker_must_be_given_them(tmp_path):
    frame = shaped("curve", "gaussian", 0).sort_values("x")
    model = OnlineBMA("y ~ curve(x)").update(frame[:500])
    placed = model.posterior().formula
    later = model.with_settings(formula="y ~ curve(x)").update(frame[500:]).posterior()
    # The rows are sorted by x, so the bend that the knots miss also looks like a change in time.
    assert (later.formula, kinds(later)[:1]) == (placed, ["narrow_knots"])
    with pytest.raises(InputError, match=r"no knots yet.*streambma init"):
        Stages({"formula": "y ~ curve(x)"})
    assert_allclose(
        figures(Stages({"formula": placed}).feed(frame.to_dict("records")).pause()), figures(later), atol=1e-8
    )


@pytest.mark.parametrize("bad", ["s000", "s198"])
def test_one_bad_site_among_199_is_found(bad):
    frame = sites(0, bad)
    whole = OnlineBMA("y ~ site + x", "binomial").update(frame, batch_size=5000).posterior()
    (caveat,) = [caveat for caveat in whole.caveats if caveat.kind == "level_stands_out"]
    assert (f"site[{bad}] stands out" in caveat.message, "each(site)" in caveat.message) == (True, True)
    posterior = OnlineBMA("y ~ each(site) + x", "binomial").update(frame, batch_size=5000).posterior()
    (found,) = [row for row in posterior.coefficients if row.name == f"site[{bad}]"]
    assert found.pip > 0.99
    assert found.lower < np.log(7) < found.upper
    assert len(posterior.median_model) <= 3


def test_a_level_is_measured_against_the_rest_and_rare_ones_are_pooled():
    frame = simulate("gaussian", 3000, level_b=0.5)
    frame.loc[:4, "g"] = "rare"
    model = OnlineBMA("y ~ x0 + x2 + x3 + each(g, min_rows=10)", max_terms=4).update(frame)
    fit, rows = smf.ols("y ~ x0 + x2 + x3 + I(g == 'b')", frame).fit(), model.posterior().coefficients
    assert [row.name for row in rows[4:]] == ["g[a]", "g[b]", "g[c]"]
    assert (rows[5].mean, rows[5].sd) == pytest.approx((fit.params.iloc[1], fit.bse.iloc[1]), rel=1e-3)
    new = frame[:1].assign(g="never seen")
    assert model.predict(new) == pytest.approx(fit.predict(new).to_numpy(), abs=1e-3)


def test_each_is_not_held_to_the_limit_on_a_factors_levels():
    random = np.random.default_rng(0)
    site = random.integers(0, 300, 6000)
    posterior = OnlineBMA("y ~ each(site)").update({"site": site, "y": random.normal(2.0 * (site == 17))}).posterior()
    assert (posterior.rejected, posterior.median_model) == (0, ["site[17]"])


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ curve(x0):g", {}, r"write ns\(x0, df=3\)"),
        ("y ~ curve(g)", {}, "needs a number, and g is a factor"),
        ("y ~ curve(I(x0 > 0))", {}, "only 2 distinct values"),
        ("y ~ curve(x0, knots=c(1, 0, 2))", {}, "the knots must rise"),
        ("y ~ log(ns(x0, 3))", {}, "must stand alone"),
        ("y ~ each(g):x0", {}, "cannot be part of an interaction"),
        ("y ~ each(g)", {"family": "poisson", "method": "changing"}, "needs method adaptive or nig or offline"),
    ],
)
def test_refusals(formula, settings, message):
    with pytest.raises(InputError, match=message):
        OnlineBMA(formula, **settings).update(simulate("poisson", 200))
