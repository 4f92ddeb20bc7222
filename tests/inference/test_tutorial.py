"""The tables of Mansoor, Arsenault-Mahjoubi and Min (2020), to their printed digits, and R's answers behind them."""

import numpy as np
import pytest

from streambma import OnlineBMA
from support.data import reference, reference_frame, worst_errors


def printed(figures):
    """Equal to each figure within half a unit of its last digit."""
    return [pytest.approx(float(text), abs=0.5001 * 10 ** -len(text.partition(".")[2])) for text in figures.split()]


def baseball(**settings):
    frame = reference_frame("baseball_logit_bic")
    return OnlineBMA("y ~ .", "binomial", **{"method": "offline"} | settings).update(frame, batch_size=100).posterior()


@pytest.fixture
def kidiq():
    """Centred, as the paper's intercept is."""
    frame = reference_frame("kidiq_bic")
    return (frame - frame.mean()).assign(y=frame["y"])


def test_table_2_backward_elimination(kidiq):
    assert OnlineBMA("y ~ .", method="offline", stepwise="backward").update(kidiq).posterior().median_model == [
        "hs",
        "iq",
    ]


def test_table_3_top_models(kidiq):
    posterior = OnlineBMA("y ~ .").update(kidiq).posterior()
    top = posterior.models[:5]
    assert [row.pip for row in posterior.coefficients] == printed("1 0.611 1 0.112 0.069")
    assert [" ".join(model.terms) for model in top] == ["hs iq", "iq", "iq work", "hs iq work", "hs iq age"]
    assert [model.bayes_factor for model in top] == printed("1 0.562 0.109 0.088 0.061")
    assert [model.probability for model in top] == printed("0.529 0.297 0.058 0.046 0.032")
    assert [model.r_squared for model in top] == printed("0.214 0.201 0.206 0.216 0.215")
    assert [model.log_evidence for model in top] == printed("-2583.135 -2583.712 -2585.349 -2585.57 -2585.939")


def test_table_4_averaged_coefficients(kidiq):
    rows = OnlineBMA("y ~ .").update(kidiq).posterior().coefficients
    assert [row.mean for row in rows] == printed("86.79724 3.59494 0.58101 0.36696 0.02089")
    assert [row.sd for row in rows] == printed("0.87287 3.35643 0.06363 1.30939 0.11738")
    assert [row.pip for row in rows] == printed("1.0000 0.61064 1.0000 0.1121 0.06898")


def test_table_7_backward_elimination():
    posterior = baseball(stepwise="backward")
    rows = [row for row in posterior.coefficients if row.pip]
    assert posterior.median_model == ["OBP", "runs", "RBI", "s_outs", "fa"]
    assert [row.mean for row in rows] == printed("-0.969 -12.264 0.058 0.042 -0.025 2.88")
    assert [row.sd for row in rows] == printed("1.406 4.921 0.012 0.012 0.008 0.38")
    assert [row.mean / row.sd for row in rows] == printed("-0.689 -2.492 4.665 3.562 -3.214 7.61")
    assert [-2 * fit.models[0].log_evidence for fit in (baseball(prior="flat"), posterior)] == printed("304.45 262.37")


def test_table_8_occams_window():
    posterior = baseball(occam_window=20)
    rows, top = posterior.coefficients, posterior.models
    assert [100 * row.pip for row in rows] == printed(
        "100.0 13.0 26.3 42.9 65.1 2.6 3.6 26.7 47.9 3.0 57.7 8.6 1.7 100.0"
    )
    assert [row.mean for row in rows] == printed(
        "-3.497 -1.730 -2.864 0.020 0.020 0.001 0.002 0.022 0.018 0.000 -0.013 0.002 0.000 2.777"
    )
    assert [row.sd for row in rows] == printed(
        "1.947 5.422 5.532 0.026 0.017 0.008 0.021 0.042 0.021 0.003 0.013 0.009 0.005 0.371"
    )
    assert [len(model.terms) for model in top] == [2, 5, 4, 4, 3, 5, 3, 3, 4, 3]
    assert [model.probability for model in top] == printed(
        "0.119 0.112 0.075 0.060 0.056 0.051 0.048 0.028 0.027 0.024"
    )
    # The paper's BIC is measured from the saturated model's.
    assert [-2 * model.log_evidence - 336 * np.log(336) for model in top] == printed(
        "-1692 -1692 -1691 -1691 -1691 -1691 -1690 -1689 -1689 -1689"
    )


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize(("kind", "odds"), [("bic", None), ("occam", 20)])
def test_the_baseball_references(link, kind, odds):
    case, posterior = f"baseball_{link}_{kind}", baseball(link=link, occam_window=odds)
    assert max(worst_errors(posterior.to_dict(), case)) < 1e-4
    for row in posterior.coefficients:
        assert row.sd == pytest.approx(reference(case)["values"]["posterior_sd"][row.name], rel=1e-4)


def test_adaptive_is_not_misled_by_correlated_strong_terms():
    assert worst_errors(baseball(method="adaptive").to_dict(), "baseball_logit_bic")[0] < 0.01
