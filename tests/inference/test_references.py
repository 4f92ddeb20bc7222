"""Real data against R's answers."""

import pytest

from streambma import OnlineBMA
from support.data import CRASH_FORMULA, CRASH_LEVELS, dataset, reference, reference_frame, worst_errors

pytestmark = pytest.mark.filterwarnings("ignore::streambma.RejectedRowsWarning")


@pytest.mark.parametrize("batch_size", [1, 7, 500])
@pytest.mark.parametrize(
    ("case", "model_prior"),
    [("kidiq_bic", "uniform"), ("uscrime_bic", "uniform"), ("uscrime_bic_betabinomial", "beta-binomial")],
)
def test_gaussian_averaging_is_exact_at_any_batch_size(case, model_prior, batch_size):
    model = OnlineBMA("y ~ .", model_prior=model_prior).update(reference_frame(case), batch_size=batch_size)
    posterior, values = model.posterior(), reference(case)["values"]
    assert max(worst_errors(posterior.to_dict(), case)) < 1e-6
    for slope in posterior.coefficients[1:]:
        assert slope.sd == pytest.approx(values["posterior_sd"][slope.name], rel=1e-6)
    for ours, theirs in zip(posterior.models[:5], values["top_models"], strict=False):
        assert ours.terms == theirs["predictors"]
        assert ours.probability == pytest.approx(theirs["probability"], abs=1e-6)


@pytest.mark.parametrize("case", ["nasscds_logit_bic", "nmes1988_poisson_bic"])
def test_adaptive_follows_the_exact_answer_with_default_settings(case):
    model = OnlineBMA("y ~ .", reference(case)["family"]).update(reference_frame(case), batch_size=500)
    pip, slope = worst_errors(model.posterior().to_dict(), case)
    assert pip < 0.03
    assert slope < 0.25


def test_adaptive_selects_a_factor_whole():
    model = OnlineBMA(CRASH_FORMULA, "binomial", levels=CRASH_LEVELS).update(dataset("nassCDS"), batch_size=500)
    posterior = model.posterior()
    pip, slope = worst_errors(posterior.to_dict(), "nasscds_logit_bic_factors_whole")
    assert (posterior.n, posterior.rejected) == (26216, 1)
    assert pip < 0.03
    assert slope < 0.25


@pytest.mark.parametrize("case", ["nasscds_logit_bic", "nmes1988_poisson_bic"])
def test_adaptive_is_exact_while_it_keeps_every_row(case):
    answer = reference(case)
    posterior = OnlineBMA("y ~ .", answer["family"], keep_rows=30_000).update(reference_frame(case)).posterior()
    assert max(worst_errors(posterior.to_dict(), case)) < 1e-3
    for coefficient in posterior.coefficients:
        assert coefficient.sd == pytest.approx(answer["values"]["posterior_sd"][coefficient.name], rel=2e-3)
