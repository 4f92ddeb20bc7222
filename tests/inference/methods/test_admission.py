"""In large windows `adaptive` admits only some rows to its sample."""

import numpy as np
import pandas as pd
import pytest

from streambma import OnlineBMA
from streambma.inference.methods.adaptive.admission import Admission
from support.oracle import figures
from support.ordered import drifting, slope_error

SMALL = {"prior": "flat", "keep_rows": 1000}


@pytest.fixture
def admitted(monkeypatch):
    """Each window's rows with the weights that admission gave them."""
    weighed, seen = Admission.weighed, []
    monkeypatch.setattr(Admission, "weighed", lambda self, rows: seen.append(weighed(self, rows)) or seen[-1])
    return seen


def share(samples):
    return np.mean(np.concatenate([sample.weight for sample in samples]) > 0)


def test_a_steady_feed_has_few_rows_admitted_and_a_drifting_one_more(admitted):
    steady = drifting("binomial", 0.0, 200_000, 0)
    posterior = OnlineBMA("y ~ .", "binomial", **SMALL).update(steady, batch_size=10_000).posterior()
    assert slope_error(posterior, steady, "binomial") < 0.01
    assert (few := share(admitted[-6:])) == pytest.approx(2 * 1000 / 165_000, rel=0.25)
    OnlineBMA("y ~ .", "binomial", **SMALL).update(drifting("binomial", 2.0, 200_000, 0), batch_size=10_000)
    assert share(admitted[-6:]) > 5 * few


def test_the_reported_error_covers_that_of_admission_after_a_sudden_change():
    """The steady rows were admitted sparingly, and then the estimate moves far from where they were folded."""
    errors = []
    for seed in range(8):
        frame = pd.concat([drifting("poisson", 0.0, 60_000, seed), drifting("poisson", 0.0, 20_000, seed + 10)])
        frame.iloc[60_000:, 1] *= -1
        posterior = OnlineBMA("y ~ .", "poisson", **SMALL).update(frame, batch_size=10_000).posterior()
        errors.append((slope_error(posterior, frame, "poisson"), posterior.diagnostics["approximation_error"]))
    actual, reported = np.transpose(errors)
    assert np.mean(actual <= reported) >= 0.75 and 1 < reported.mean() / actual.mean() < 8


def test_a_large_window_is_folded_as_it_would_be_by_blas(monkeypatch):
    def posterior():
        model = OnlineBMA("y ~ .", "poisson", **SMALL).update(drifting("poisson", 1.0, 39_000, 0), batch_size=13_000)
        return np.append(figures(model.posterior()), model.posterior().stability)

    compiled = posterior()
    monkeypatch.setattr("streambma.inference.glm.folded._FEW_COLUMNS", 0)
    assert compiled == pytest.approx(posterior(), rel=1e-7)


def test_rows_unlike_all_earlier_ones_are_admitted_for_certain(admitted):
    frame = drifting("binomial", 0.0, 50_000, 0).assign(late=lambda own: 1.0 * (own.index >= 49_980))
    OnlineBMA("y ~ .", "binomial", **SMALL).update(frame, batch_size=5000)
    assert (admitted[-1].weight[-20:] == 1).all() and share(admitted[-1:]) < 0.2


@pytest.mark.parametrize(
    "model",
    [
        {"family": "binomial", "link": "probit", "cluster": "site"},
        {"family": "binomial", "sampling_weights": "w"},
        {"family": "binomial", "rolling_windows": 4},
        {"family": "negative-binomial", "forgetting": 0.9},
        {"family": "gamma", "weights": "w"},
        {"family": "multinomial", "formula": "kind ~ x1 + x2"},
        {"family": "ordinal", "formula": "kind ~ x1 + x2"},
        {"family": "survival", "formula": "Surv(w, x4) ~ x1 + x2"},
    ],
    ids=lambda model: " ".join(map(str, model.values())),
)
def test_every_family_and_weighting_agrees_with_keeping_all_rows(admitted, model):
    random, model = np.random.default_rng(1), {"formula": "y ~ x1 + x2", "prior": "flat"} | model
    frame = drifting(model["family"] if model["family"] in ("binomial", "gamma") else "poisson", 0.0, 24_000, 0)
    frame = frame.assign(site=frame.index // 8, w=random.uniform(0.5, 2, len(frame)), kind=frame["y"].clip(upper=2))
    sampled, exact = (
        figures(OnlineBMA(**model, **own).update(frame, batch_size=3000).posterior())
        for own in ({"keep_rows": 1000}, {"method": "offline"})
    )
    assert share(admitted[-1:]) < 0.8
    assert (np.abs(sampled[:, 1:3] - exact[:, 1:3]) < 0.05 * exact[:, 2:3]).all()
