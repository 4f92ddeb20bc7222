"""Each prior over models against reweighted brute force, by enumeration and by MC3."""

import numpy as np
import pytest
from scipy.special import beta

from streambma import InputError, OnlineBMA
from support.oracle import brute_force, inclusion, simulate

TERMS = ["x0", "x1", "x2", "x3", "x1:x2"]
FORMULA = "y ~ " + " + ".join(TERMS)
PRIORS = {
    "per term": ({"term_priors": {"x1": 0.9, "x2 : x1": 0.2}}, lambda m: 9 ** ("x1" in m) * 0.25 ** ("x1:x2" in m)),
    "beta-binomial": (
        {"model_prior": "beta-binomial", "beta_binomial": (2, 5)},
        lambda m: beta(2 + len(m), 10 - len(m)),
    ),
    "size": ({"max_terms": 1}, lambda m: len(m) <= 1),
    "forced": ({"forced": ["x3"], "max_terms": 2}, lambda m: "x3" in m and len(m) <= 3),
    "heredity": ({"heredity": True}, lambda m: "x1:x2" not in m or {"x1", "x2"} <= set(m)),
}
CASES = {
    "nig": ({"family": "gaussian"}, 1e-6),
    "mc3": ({"family": "gaussian", "enumerate_up_to": 0}, 2e-3),
    "adaptive": ({"family": "binomial"}, 2e-4),
    "online2": ({"family": "binomial", "method": "online2"}, 1e-4),
}


@pytest.fixture(scope="module")
def exact():
    frames = {family: simulate(family, 150, slopes=[0.4, 0, -0.3, 0.1]) for family in ("gaussian", "binomial")}
    return {family: (frame, *brute_force(frame, TERMS, family)) for family, frame in frames.items()}


def shares(models, weights):
    return inclusion(models, np.array(weights) / np.sum(weights), TERMS)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("prior", PRIORS)
def test_posterior_and_bayes_factors(exact, case, prior):
    (settings, tolerance), (options, mass) = CASES[case], PRIORS[prior]
    frame, models, _, weights = exact[settings["family"]]
    posterior = OnlineBMA(FORMULA, **settings, **options).update(frame).posterior()
    masses = np.array([mass(model) for model in models], dtype=float)
    before, after = shares(models, masses), shares(models, masses * weights)
    assert posterior.inclusion_probabilities == pytest.approx(after, abs=tolerance)
    assert {row.term: row.prior for row in posterior.evidence} == pytest.approx(
        {t: p for t, p in before.items() if p < 0.999}
    )
    row = posterior.evidence[1]
    held = max(after[row.term], 1e-3 if case == "mc3" else 1e-6)
    odds = [chance / (1 - chance) for chance in (before[row.term], held)]
    assert row.bayes_factor == pytest.approx(odds[1] / odds[0], rel=0.05)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_imaginary_data_multiply_the_evidence(exact, family):
    frame, models, _, weights = exact[family]
    imagined = simulate(family, 60, seed=3, slopes=[0, 1, 0, 0]).drop(columns="g")
    expected = shares(models, weights * brute_force(imagined, TERMS, family)[2])
    posterior = OnlineBMA(FORMULA, family, imaginary_data=imagined).update(frame).posterior()
    assert posterior.inclusion_probabilities == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_occams_window(exact, family, strict):
    frame, models, _, weights = exact[family]
    beaten = [
        any(set(o) < set(m) and v > w for o, v in zip(models, weights, strict=True))
        for m, w in zip(models, weights, strict=True)
    ]
    kept = (weights > weights.max() / 20) & ~(np.array(beaten) & strict)
    posterior = OnlineBMA(FORMULA, family, occam_window=20, occam_strict=strict).update(frame).posterior()
    assert posterior.inclusion_probabilities == pytest.approx(shares(models, weights * kept), abs=1e-4)


def test_stepwise_directions_part_ways_on_a_suppressor_pair():
    frame = simulate("gaussian", 300)
    frame["x1"] = frame["x0"] + 0.03 * frame["x1"]
    frame["y"] = (frame["y"] + 60 * (frame["x1"] - frame["x0"]) - 1.2 * frame["x0"] > 0) * 1
    chosen = {
        way: OnlineBMA("y ~ x0 + x1", "binomial", method="offline", stepwise=way).update(frame).posterior().median_model
        for way in ("forward", "backward", "both")
    }
    _, _, (neither, second, first, both) = brute_force(frame, ["x0", "x1"], "binomial")
    assert both > neither > max(first, second)
    assert chosen == {"forward": [], "backward": ["x0", "x1"], "both": ["x0", "x1"]}


def test_kass_and_raftery_wording():
    frame = simulate("gaussian", 2000, slopes=[1, 0])
    wording = {row.term: row.strength for row in OnlineBMA("y ~ x0 + x1").update(frame).posterior().evidence}
    models, _, weights = brute_force(frame, ["x0", "x1"], "gaussian")
    assert 20 < 1 / inclusion(models, weights, ["x1"])["x1"] - 1 < 150
    assert wording == {"x0": "very strong for", "x1": "strong against"}


def test_mc3_warns_when_it_cannot_cross_between_modes():
    frame = simulate("gaussian", 500, slopes=[0] * 20).drop(columns="g")
    noise = frame["x1"].copy()
    frame["x1"], frame["y"] = frame["x0"] + 1e-3 * noise, frame["y"] + noise
    stuck, mixed = (OnlineBMA(formula, mc3_steps=400).update(frame).posterior() for formula in ("y ~ .", "y ~ x0 + x1"))
    assert [caveat.kind for caveat in stuck.caveats] == ["not_mixed"]
    assert mixed.caveats == []


def test_a_setting_that_names_no_term_is_refused():
    with pytest.raises(InputError, match="forced names 'x11', which is not a term of the formula; did you mean 'x1'"):
        OnlineBMA(FORMULA, forced=["x11"]).update(simulate("gaussian", 10))
