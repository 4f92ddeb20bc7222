"""Panels against lme4, brute force, and the particles that sample every group's effects."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.regression.mixed_linear_model import MixedLM

from streambma import OnlineBMA
from support.data import dataset, reference
from support.panels import RWM_FORMULA, brute_force, dense_up_to, panel, shuffled
from support.smc import errors, means_and_sds

# A thousand particles give an sd to about 2.5%.
SD_ERROR = 0.08


def health():
    return dataset("rwm5yr").eval("time = year - 1986").assign(visited=lambda rows: 1 * (rows["docvis"] > 0))


def assert_agrees(posterior, case, within):
    answer = reference("panels")[case]
    mean_error, sd_error = errors(means_and_sds(posterior.coefficients), np.array([answer["estimate"], answer["se"]]))
    assert mean_error < within
    assert sd_error < SD_ERROR
    return answer


@pytest.mark.parametrize(("order", "window"), [("id", 1000), ("year", 5000), ("docvis", 7000)])
def test_doctor_visits_agree_with_glmer_in_any_order(order, window):
    frame = health().sort_values(order, kind="stable")
    posterior = OnlineBMA(RWM_FORMULA, "poisson").update(frame, batch_size=window).posterior()
    assert (posterior.n, posterior.diagnostics["groups"]) == (19_609, 6127)
    assert_agrees(posterior, "poisson", 0.3)
    # glmer's default is Laplace's approximation. With quadrature it is nearer.
    (sd,), (ours,) = assert_agrees(posterior, "poisson_quadrature", 0.1)["components"], posterior.variance_components
    assert abs(ours.mean - sd) < 0.15 * ours.sd
    assert "overdispersed" in [caveat.kind for caveat in posterior.caveats]


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_a_binary_panel_agrees_with_glmer_by_quadrature(link):
    model = OnlineBMA("visited ~ I(age / 10) + female + (1 | id)", "binomial", link=link)
    posterior = model.update(health().query("id <= 1500"), batch_size=1500).posterior()
    (sd,), (ours,) = assert_agrees(posterior, link, 0.1)["components"], posterior.variance_components
    assert abs(ours.mean - sd) < 0.2 * ours.sd


@pytest.mark.parametrize(("bar", "case"), [("|", "correlated"), ("||", "independent")])
def test_random_slopes_agree_with_lmer(bar, case):
    model = OnlineBMA(f"hhninc ~ age + female + time + (1 + time {bar} id)").update(health(), batch_size=5000)
    posterior = model.posterior()
    answer = assert_agrees(posterior, case, 0.1)
    for ours, theirs in zip(posterior.variance_components, answer["components"], strict=True):
        assert abs(ours.mean - theirs) < 0.2 * ours.sd
    modes = dict(
        zip(
            product(map(str, np.unique(health()["id"])[:10]), ["Intercept", "time"]), answer["first_modes"], strict=True
        )
    )
    listed = [effect for effect in posterior.group_effects if (effect.group, effect.name) in modes]
    assert listed
    assert all(abs(effect.mean - modes[effect.group, effect.name]) < 0.05 * effect.sd for effect in listed)


def test_a_negative_binomial_panel_agrees_with_brute_force():
    frame = panel(500, "negative-binomial")
    y, x, b = frame[["y", "x", "b"]].to_numpy().T[:, :, None]

    def log_density(at, grid):
        theta, mean = np.exp(at[3]), np.exp(at[0] + at[1] * x + at[2] * b + at[4] * grid[0])
        ways = special.gammaln(y + theta) - special.gammaln(theta)
        return ways + y * np.log(mean / (mean + theta)) + theta * np.log(theta / (mean + theta))

    exact = brute_force(frame, log_density, [0.3, 0.4, -0.5, 0.7, 0.8], 1, 0.2)
    posterior = (
        OnlineBMA("y ~ x + b + (1 | g)", "negative-binomial").update(shuffled(frame), batch_size=500).posterior()
    )
    (theta,) = posterior.parameters
    ours = np.insert(
        means_and_sds(posterior.coefficients + posterior.variance_components),
        3,
        [np.log(theta.mean), theta.sd / theta.mean],
        1,
    )
    mean_error, sd_error = errors(ours, exact)
    assert mean_error < 0.25
    assert sd_error < SD_ERROR


def test_a_quadrature_that_is_too_coarse_says_so():
    frame = panel(1500, "binomial", sd=7)
    y, x, b = frame[["y", "x", "b"]].to_numpy().T[:, :, None]

    def log_density(at, grid):
        return -np.logaddexp(0, (1 - 2 * y) * (at[0] + at[1] * x + at[2] * b + at[3] * grid[0]))

    posterior = OnlineBMA("y ~ x + b + (1 | g)", "binomial").update(frame).posterior()
    ours = means_and_sds(posterior.coefficients + posterior.variance_components)
    (message,) = [caveat.message for caveat in posterior.caveats if caveat.kind == "rough_integral"]
    error = errors(ours, brute_force(frame, log_density, ours[0], 1, 0.15))[0]
    assert float(message.split()[-3]) == pytest.approx(error, rel=0.5)


def test_four_effects_a_group_agree_with_statsmodels():
    random, group = np.random.default_rng(0), np.arange(3200) // 8
    design = np.column_stack([np.ones(3200), random.normal(size=(3200, 3))])
    y = random.normal(np.vecdot(design, random.normal(1, 1, (400, 4))[group]), 0.5)
    frame = dict(zip(["y", "g", "a", "b", "c"], [y, group, *design.T[1:]], strict=True))
    posterior = OnlineBMA("y ~ a + b + c + (a + b + c | g)").update(frame).posterior()
    exact = MixedLM(y, design, group, design).fit(method="lbfgs")
    mean_error, sd_error = errors(means_and_sds(posterior.coefficients), np.array([exact.fe_params, exact.bse_fe]))
    assert mean_error < 0.1
    assert sd_error < SD_ERROR
    mean, sd = means_and_sds([row for row in posterior.variance_components if row.name.startswith("sd")])
    assert np.all(np.abs(mean - np.sqrt([*np.diag(exact.cov_re), exact.scale])) < 0.25 * sd)


@pytest.mark.parametrize(
    ("family", "terms"),
    [("gaussian", "s(t, k=6) + (1 | g) + (1 | site)"), ("poisson", "s(t, k=6) + (x | g) + (1 | site)")],
)
def test_beside_a_curve_and_a_smaller_term_it_agrees_with_the_particles(family, terms):
    frame, random = shuffled(panel(320, family, rows=3, slope_sd=0.4)), np.random.default_rng(1)
    frame = frame.assign(t=random.uniform(-2, 2, len(frame)), site=frame["g"] % 12)
    truth = frame["truth"] + np.sin(2 * frame["t"]) / 2 + np.linspace(-1, 1, 12)[frame["site"]]
    frame["y"] = random.normal(truth, 0.5) if family == "gaussian" else random.poisson(np.exp(truth))
    formula, new = f"y ~ x + b + {terms}", frame[:40].assign(g=[*frame["g"][:30], *[-1] * 10])

    def figures(model):
        posterior, bounds = model.posterior(), model.predict_intervals(new)
        effects = sorted(posterior.group_effects, key=lambda effect: (effect.term, effect.group))
        rows = posterior.coefficients + posterior.variance_components + effects
        (curve,) = posterior.smooths
        bands = [[getattr(row, end) for row in rows] for end in ("mean", "lower", "upper")]
        return np.hstack(
            [bands, [curve.mean, curve.lower, curve.upper], [bounds[end] for end in ("mean", "lower", "upper")]]
        )

    ours = figures(OnlineBMA(formula, family, warmup_rows=2000).update(frame))
    with dense_up_to(2000):
        theirs = figures(OnlineBMA(formula, family, warmup_rows=2000).update(frame))
    sd = (theirs[2] - theirs[1]) / (2 * stats.norm.ppf(0.975))
    assert np.all(np.abs(ours[0] - theirs[0]) < 0.3 * sd)
    assert_allclose(ours[2] - ours[1], theirs[2] - theirs[1], rtol=0.25)
