"""Normal-inverse-gamma priors on the full model: ridge, and one that the user spells out."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from streambma.arrays import Floats
from streambma.inference.ensemble import Ensemble, SingleModel, invert_within
from streambma.inference.evidence.criterion import PERFECT_FIT
from streambma.inference.fit import Details
from streambma.inference.methods.nig.closed import full_model, t_variance
from streambma.inference.methods.nig.regression import Reduced, Regression, full_rank

INTERCEPT = -1
# The grid in log λ. The posterior's sd there is at least √(2 / slopes), so the trapezoid rule is all but exact.
_LOG_PENALTIES = np.linspace(-45, 45, 3001)


def under_normal_prior(reduced: Reduced, prior_variance: Floats) -> SingleModel:
    """The posterior when each θⱼ is N(0, σ²vⱼ). A variance of 0 leaves the slope out."""
    root = np.sqrt(prior_variance)
    scaled = reduced.gram * np.outer(root, root) + np.eye(len(root))
    covariance = invert_within(scaled, np.ones(len(root), dtype=np.bool_)) * np.outer(root, root)
    mean = covariance @ reduced.linear
    variance = max(1 - float(mean @ reduced.linear), PERFECT_FIT) / reduced.freedom
    scale = reduced.covariance(variance * covariance, variance)
    return SingleModel(reduced.working(mean), scale, variance * reduced.unit**2, reduced.freedom)


@dataclass(frozen=True)
class Ridge:
    """θ is N(0, σ² / λ). If no `penalty` λ is given, 1 / √λ is half-Cauchy and is integrated out."""

    penalty: float | None
    standardise: bool
    variance_prior: tuple[float, float]

    def posterior(self, regression: Regression, random: np.random.Generator) -> Ensemble:
        reduced = regression.reduced(self.standardise, self.variance_prior)
        if self.penalty:
            single, penalty = under_normal_prior(reduced, np.full(len(reduced.linear), 1 / self.penalty)), self.penalty
        else:
            single, penalty = _over_penalties(reduced)
        return full_model(regression, single, Details(diagnostics={"penalty": penalty}))


def _over_penalties(reduced: Reduced) -> tuple[SingleModel, float]:
    """A Student-t with the exact mean and covariance of the mixture over λ; and λ's posterior median."""
    values, vectors = np.linalg.eigh(reduced.gram)
    # Directions that the rows say nothing about hold rounding error only.
    informed = values > 1e-15 * len(values) * values.max(initial=0.0)
    values, linear = values * informed, reduced.linear @ vectors * informed
    penalty = np.exp(_LOG_PENALTIES)[:, None]
    means = linear / (values + penalty)
    residual = np.maximum(1 - means @ linear, PERFECT_FIT)
    log_evidence = -(np.log1p(values / penalty).sum(axis=1) + reduced.freedom * np.log(residual)) / 2
    weight = softmax(log_evidence + _LOG_PENALTIES / 2 - np.logaddexp(0, _LOG_PENALTIES))
    mean, variances = weight @ means, weight * residual / reduced.freedom
    between = (means - mean).T * weight @ (means - mean) / t_variance(reduced.freedom)
    covariance = vectors @ (np.diag(variances @ (1 / (values + penalty))) + between) @ vectors.T
    variance = float(variances.sum())
    scale = reduced.covariance(covariance, variance)
    median = float(np.exp(np.interp(0.5, np.cumsum(weight) - weight / 2, _LOG_PENALTIES)))
    return SingleModel(reduced.working(vectors @ mean), scale, variance * reduced.unit**2, reduced.freedom), median


@dataclass(frozen=True)
class Conjugate:
    """Each raw coefficient of a term in `precision` is N(mean, σ² / precision); the others are flat.

    The keys are the terms' places in the formula, or INTERCEPT. σ² is inverse-gamma.
    """

    mean: dict[int, float]
    precision: dict[int, float]
    variance_prior: tuple[float, float]

    def posterior(self, regression: Regression, random: np.random.Generator) -> Ensemble:
        basis, data = regression.basis, regression.quadratic
        owners = [INTERCEPT, *np.repeat(basis.parents, basis.widths).tolist()]
        weight = np.array([self.precision.get(owner, 0.0) for owner in owners])
        target = np.array([self.mean.get(owner, 0.0) for owner in owners])
        target[0] -= regression.level
        if basis.underdetermined and not full_rank(data.precision, weight == 0):
            # Flat priors would leave the posterior improper. Give those slopes one average row's information.
            weight[1:] += (weight[1:] == 0) * np.diag(data.precision)[1:] * basis.unit**2 / regression.size
        # The prior is a weighted pseudo-observation of each raw coefficient.
        rows = basis.raw(np.eye(len(owners))).T
        covariance = invert_within(data.precision + rows.T * weight @ rows, np.ones(len(owners), dtype=np.bool_))
        mode = covariance @ (data.linear + rows.T @ (weight * target))
        misfit = regression.total - 2 * mode @ data.linear + mode @ data.precision @ mode
        residual = max(misfit, PERFECT_FIT * regression.total) + weight @ (rows @ mode - target) ** 2
        freedom = max(regression.size - int((weight == 0).sum()), 1.0) + 2 * self.variance_prior[0]
        variance = float(residual + 2 * self.variance_prior[1]) / freedom
        mode[0] += regression.level
        return full_model(regression, SingleModel(mode, variance * covariance, variance, freedom), Details())
