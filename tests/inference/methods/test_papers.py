"""The renewable methods against RenewGLM, and against the papers' recursions written out."""

from itertools import compress, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from streambma import OnlineBMA
from support.data import crashes_with_noise, reference, reference_frame
from support.oracle import brute_force, figures, inclusion, simulate

TERMS = ["x0", "x1", "x2", "x3"]


@pytest.mark.parametrize("method", ["online1", "online2", "changing"])
@pytest.mark.parametrize("case", ["nasscds_logit_renewglm", "nmes1988_poisson_renewglm"])
def test_the_renewable_update_matches_renewglm(method, case):
    answer = reference(case)
    model = OnlineBMA("y ~ .", answer["family"], method=method, prior="flat")
    posterior = model.update(reference_frame(case), batch_size=answer["data"]["batch_size"]).posterior()
    for row in posterior.coefficients:
        error = answer["values"]["standard_errors"][row.name]
        assert abs(row.mean - answer["values"]["coefficients"][row.name]) < 0.01 * error
        assert row.sd == pytest.approx(error, rel=0.01)


def renew(design, response, size):
    """online-bma's sections 3.2 and 3.3: the last estimate, and the two log-likelihoods."""
    estimate, information, first, second = np.zeros(design.shape[1]), np.zeros((design.shape[1],) * 2), 0.0, 0.0
    for start in range(0, len(design), size):
        rows, outcomes, new = design[start : start + size], response[start : start + size], estimate.copy()
        for _ in range(30):
            chance = expit(rows @ new)
            added = rows.T * chance * (1 - chance) @ rows
            new += np.linalg.lstsq(information + added, rows.T @ (outcomes - chance) - information @ (new - estimate))[
                0
            ]
        likelihood = np.sum(np.log(np.where(outcomes, chance, 1 - chance)))
        first, second = first + likelihood, second + likelihood - (new - estimate) @ information @ (new - estimate) / 2
        estimate, information = new, information + added
    return estimate, first, second


@pytest.mark.parametrize("method", ["online1", "online2"])
def test_online_weights_follow_the_paper_through_a_late_column_and_a_late_baseline(method):
    frame = simulate("binomial", 1200, slopes=[0.6, 0, -0.2, 0.25]).sort_values("g", ascending=False, kind="stable")
    frame.iloc[:450, 3] = 0.0
    terms = [*TERMS, "g"]
    blocks = [frame[[term]] for term in TERMS] + [frame[["g"]].to_numpy() == ["b", "c"]]
    models, scores = list(product([0, 1], repeat=5)), []
    for model in models:
        design = np.column_stack([np.ones(1200), *compress(blocks, model)])
        scores.append(renew(design, frame["y"].to_numpy(), 150)[int(method[-1])] - design.shape[1] * np.log(1200) / 2)
    posterior = OnlineBMA("y ~ .", "binomial", method=method).update(frame, batch_size=150).posterior()
    assert_allclose([posterior.inclusion_probabilities[term] for term in terms], softmax(scores) @ models, atol=1e-4)


def test_changing_selects_by_the_linear_model_and_thresholds_the_full_one():
    frame = simulate("binomial", 1200).drop(columns="g")
    models, _, weights = brute_force(frame, TERMS, "gaussian")
    pips, full = inclusion(models, weights, TERMS), renew(frame.assign(y=1.0).to_numpy(), frame["y"].to_numpy(), 150)[0]
    posterior = OnlineBMA("y ~ .", "binomial", method="changing").update(frame, batch_size=150).posterior()
    assert posterior.inclusion_probabilities == pytest.approx(pips, abs=1e-6)
    assert_allclose(figures(posterior)[1:, 1], full[:4] * [pips[term] >= 0.5 for term in TERMS], atol=1e-5)


def test_changing_does_not_take_exposure_for_an_effect():
    frame = simulate("poisson", 3000)
    frame["days"] = np.exp(frame["x1"])
    frame["y"] = np.random.default_rng(2).poisson(frame["days"] * np.exp(0.2 * frame["x0"]))
    model = OnlineBMA("y ~ x0 + x1 + offset(log(days))", "poisson", method="changing").update(frame, batch_size=500)
    assert model.posterior().median_model == ["x0"]


WIDE = simulate("binomial", 3000, slopes=[0.8, -0.8, 0.5] + [0] * 17).drop(columns="g")


def screened(frame=WIDE, **settings):
    return OnlineBMA("y ~ .", "binomial", method="online2", mc3_steps=4000, **settings).update(frame, batch_size=250)


@pytest.mark.parametrize(
    ("settings", "rule"),
    [
        ({}, "the change in predictions fell"),
        ({"screening_metric": "coefficients"}, "the change in coefficients fell"),
        ({"screening_metric": "inclusion", "screening_threshold": 0.1}, "the change in inclusion fell"),
        ({"screening_threshold": 0, "screening_windows": 4}, "ended at window 4, as it reached the limit of 4"),
    ],
)
def test_screening_says_which_rule_ended_it_and_drops_the_rows(settings, rule, tmp_path):
    model = screened(**settings)
    posterior = model.posterior()
    assert posterior.search == "pool"
    assert rule in next(caveat.message for caveat in posterior.caveats if caveat.kind == "pool_fixed")
    assert posterior.median_model == ["x0", "x1", "x2"]
    model.save(tmp_path / "state")
    assert WIDE["x0"].to_numpy()[0].tobytes() not in (tmp_path / "state").read_bytes()


def test_a_restart_in_the_middle_of_screening_resumes_it(tmp_path):
    early = screened(WIDE[:500])
    assert "screening" in [caveat.kind for caveat in early.posterior().caveats]
    early.save(tmp_path / "state")
    assert OnlineBMA.load(tmp_path / "state").update(WIDE[500:], batch_size=250).posterior() == screened().posterior()


def test_adaptive_does_not_undervalue_many_weak_effects():
    """Where the full model is mostly noise, rows folded at its mode would lower these probabilities by 6%."""
    random, sums = np.random.default_rng(0), np.zeros(2)
    for _ in range(10):
        design = random.normal(size=(3000, 40))
        frame = {f"x{index}": column for index, column in enumerate(design.T)}
        frame["y"] = random.binomial(1, expit(0.08 * design[:, :10].sum(axis=1)))
        for index, method in enumerate(["adaptive", "offline"]):
            model = OnlineBMA("y ~ .", "binomial", method=method, keep_rows=500, mc3_steps=10_000)
            sums[index] += figures(model.update(frame, batch_size=100).posterior())[1:11, 0].sum()
    assert sums[0] == pytest.approx(sums[1], rel=0.03)


def test_sure_screening_keeps_the_most_correlated_terms():
    posterior = screened(WIDE[:250], sure_screening=5).posterior()
    strongest = WIDE[:250].corr()["y"].drop("y").abs().nlargest(5).index
    assert {row.term for row in posterior.coefficients[1:] if row.status == "estimated"} == set(strongest)
    assert {row.status for row in posterior.coefficients} == {"estimated", "screened"}


@pytest.mark.parametrize("kind", ["level", "baseline", "threshold"])
def test_adaptive_on_separated_data_follows_offline(kind):
    frame = simulate("binomial", 9000, slopes=[0.6, 0, -0.3, 0.07])
    if kind == "threshold":
        frame["y"], term = (frame["x0"] > 0.3) * 1, "x0"
    else:
        frame.loc[frame["g"] == ("c" if kind == "level" else "a"), "y"], term = 0, "g"
    adaptive, offline = (
        OnlineBMA("y ~ .", "binomial", method=method).update(frame, batch_size=500).posterior()
        for method in ("adaptive", "offline")
    )
    assert adaptive.inclusion_probabilities[term] > 0.999
    assert np.abs(figures(adaptive)).max() < 1000
    assert term in next(caveat.terms for caveat in adaptive.caveats if caveat.kind == "separated")
    assert adaptive.inclusion_probabilities == pytest.approx(offline.inclusion_probabilities, abs=0.05)


@pytest.mark.parametrize("method", ["adaptive", "offline", "online2", "changing"])
def test_only_the_separating_term_is_named(method):
    frame = simulate("binomial", 2000).assign(rare=lambda frame: frame["y"] * (frame.index % 25 == 0))
    posterior = OnlineBMA("y ~ .", "binomial", method=method).update(frame, batch_size=500).posterior()
    assert [(caveat.kind, caveat.terms) for caveat in posterior.caveats] == [("separated", ["rare"])]
    assert 1 < posterior.coefficients[-1].mean < 6


@pytest.mark.parametrize("method", ["online2", "changing", "adaptive"])
def test_no_noise_column_joins_the_crash_model(method):
    frame, formula = crashes_with_noise(26_216)
    model = OnlineBMA(formula, "binomial", method=method, model_prior="beta-binomial", mc3_steps=100_000)
    chosen = model.update(frame, batch_size=800).posterior().median_model
    assert {"dvcat", "seatbelt", "frontal", "ageOFocc"} <= set(chosen)
    assert not [term for term in chosen if term.startswith("noise")]
