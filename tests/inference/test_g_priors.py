"""Li and Clyde's g-priors against quadrature of the exact likelihood."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

from streambma import OnlineBMA
from support.oracle import glm_family, simulate

ROWS = 1500


def by_quadrature(frame, family, log_prior):
    """The slope's inclusion probability, mean and sd. `log_prior` takes slopes and their information."""
    x, y, distribution = frame["x0"].to_numpy(), frame["y"].to_numpy(), glm_family(family)
    fit = sm.GLM(y, sm.add_constant(x), distribution).fit()
    intercepts, slopes = (fit.params[at] + fit.bse[at] * np.linspace(-9, 9, 91) for at in (0, 1))

    def integrated(slope):
        means = distribution.link.inverse(intercepts[:, None] + slope * x)
        return special.logsumexp(distribution.loglike_obs(y, means).sum(axis=1))

    information = 1 / np.linalg.inv(-fit.model.hessian(fit.params, observed=True))[1, 1]
    slab = np.array(list(map(integrated, slopes))) + log_prior(slopes, information) + np.log(slopes[1] - slopes[0])
    weight = special.softmax(np.append(slab, integrated(0.0)))[:-1]
    return weight.sum(), weight @ slopes, np.sqrt(weight @ slopes**2 - (weight @ slopes) ** 2)


def normal(slopes, information, g):
    return (np.log(information / g / (2 * np.pi)) - slopes**2 * information / g) / 2


def mixed(slopes, information, a=3):
    """Each slope's density is its mean over the grid's step, since this prior has a cusp at 0."""
    g = np.exp(np.linspace(-20, 30, 1001))[:, None]
    edges = np.append(slopes, 2 * slopes[-1] - slopes[-2]) - (slopes[1] - slopes[0]) / 2
    mass = np.diff(special.ndtr(edges * np.sqrt(information / g)), axis=1)
    return np.log(((a / 2 - 1) * (1 + g) ** (-a / 2) * g * 0.05 * mass).sum(axis=0) / (slopes[1] - slopes[0]))


PRIORS = {
    "unit information": ({"prior": "g"}, lambda *given: normal(*given, ROWS)),
    "g = 4": ({"prior": "g", "g": 4}, lambda *given: normal(*given, 4)),
    "hyper-g": ({"prior": "hyper-g"}, mixed),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(("family", "link"), [("binomial", "logit"), ("binomial", "probit"), ("poisson", "log")])
def test_the_posterior_matches_quadrature(family, link, prior):
    (settings, log_prior), frame = (
        PRIORS[prior],
        simulate(family, ROWS, slopes=[0.11 if family == "binomial" else 0.05], level_b=0),
    )
    pip, mean, sd = by_quadrature(frame, "probit" if link == "probit" else family, log_prior)
    ours = (
        OnlineBMA("y ~ x0", family, link=link, keep_rows=600, **settings)
        .update(frame, batch_size=500)
        .posterior()
        .coefficients[1]
    )
    assert 0.02 < pip < 0.99
    assert ours.pip == pytest.approx(pip, abs=0.003)
    assert (ours.mean, ours.sd) == pytest.approx((mean, sd), abs=0.01 * sd)
