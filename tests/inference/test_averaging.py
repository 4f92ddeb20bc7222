"""Every reported figure against statsmodels, fitted to each model in turn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

from streambma import OnlineBMA
from support.oracle import brute_force, inclusion, simulate

TERMS = ["x0", "x1", "x2", "x3", "g"]
FORMULA = "y ~ " + " + ".join(TERMS)


def mixture(fits, weights, name, family):
    """The coefficient's mean, sd and 95% bounds."""
    held = [(fit, weight) for fit, weight in zip(fits, weights, strict=True) if name in fit.params]
    share, centre, scale, freedom = np.array([(w, f.params[name], f.bse[name], f.df_resid) for f, w in held]).T
    component = stats.t(freedom, centre, scale) if family == "gaussian" else stats.norm(centre, scale)
    mean = share @ centre

    def quantile(level):
        return optimize.brentq(lambda q: share @ component.cdf(q) + (1 - share.sum()) * (q >= 0) - level, -50, 50)

    return mean, np.sqrt(share @ (scale**2 + centre**2) - mean**2), quantile(0.025), quantile(0.975)


@pytest.mark.parametrize(("family", "rows"), [("gaussian", 25), ("gaussian", 400), ("binomial", 400), ("poisson", 150)])
def test_probabilities_coefficients_intervals_and_predictions(family, rows):
    frame, new = simulate(family, rows), simulate(family, 20, seed=1)
    models, fits, weights = brute_force(frame, TERMS, family)
    model = OnlineBMA(FORMULA, family).update(frame, batch_size=9)
    posterior = model.posterior()
    assert posterior.inclusion_probabilities == pytest.approx(inclusion(models, weights, TERMS), abs=1e-4)
    assert posterior.models[0].terms == models[weights.argmax()]
    for ours in posterior.coefficients:
        expected = mixture(fits, weights, ours.name.replace("[", "[T."), family)
        assert_allclose([ours.mean, ours.sd, ours.lower, ours.upper], expected, atol=1e-4)
    assert_allclose(model.predict(new.drop(columns="y")), weights @ [fit.predict(new) for fit in fits], rtol=1e-4)


def test_poisson_offset():
    frame = simulate("poisson", 300).assign(days=np.random.default_rng(5).uniform(1, 400, 300))
    models, fits, weights = brute_force(frame, TERMS, "poisson", offset=np.log(frame["days"]))
    posterior = OnlineBMA(FORMULA + " + offset(log(days))", "poisson").update(frame).posterior()
    assert posterior.inclusion_probabilities == pytest.approx(inclusion(models, weights, TERMS), abs=1e-4)
    assert posterior.coefficients[0].mean == pytest.approx(mixture(fits, weights, "Intercept", "poisson")[0], abs=1e-4)


def test_gaussian_offset_is_taken_from_the_response():
    frame = simulate("gaussian", 100)
    fits, weights = brute_force(frame.assign(y=frame["y"] - frame["x3"]), ["x0"], "gaussian")[1:]
    predicted = OnlineBMA("y ~ x0 + offset(x3)").update(frame).predict(frame)
    assert_allclose(predicted, weights @ [fit.fittedvalues for fit in fits] + frame["x3"], atol=1e-9)


@pytest.mark.parametrize(
    ("family", "inverse_link", "keep_rows", "tolerance"),
    [
        ("gaussian", lambda x: x, 0, 1e-9),
        ("binomial", expit, 5000, 1e-9),
        ("binomial", expit, 300, 0.05),
        ("poisson", np.exp, 0, 0.05),
    ],
)
def test_stability_is_the_rms_change_in_predictions_over_all_rows(family, inverse_link, keep_rows, tolerance):
    frame = simulate(family, 4000).drop(columns="g")
    model = OnlineBMA("y ~ .", family, keep_rows=keep_rows)
    design, predictions = np.column_stack([np.ones(4000), frame.drop(columns="y")]), []
    assert model.update(frame[:500]).posterior().stability is None
    for rows in (frame[500:3500], frame[3500:]):
        posterior = model.update(rows, batch_size=500).posterior()
        predictions.append(inverse_link(design @ [coefficient.mean for coefficient in posterior.coefficients]))
    assert posterior.stability == pytest.approx(np.sqrt(np.mean(np.diff(predictions, axis=0) ** 2)), rel=tolerance)
