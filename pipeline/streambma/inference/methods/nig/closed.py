"""Posteriors in closed form, within each model."""

from dataclasses import dataclass

import numpy as np

from streambma.arrays import Floats
from streambma.inference.ensemble import Ensemble, Members, SingleModel
from streambma.inference.fit import Details, RankedModel
from streambma.inference.methods.nig.regression import Regression


def t_variance(freedom: float) -> float:
    """A Student-t's variance over its squared scale. Fewer than 3 degrees of freedom count as 3, to keep it finite."""
    return max(freedom, 3.0) / (max(freedom, 3.0) - 2)


@dataclass(frozen=True)
class ExactEnsemble(Ensemble):
    """Reports the posterior's own standard deviations, where BIC's ensemble reports classical standard errors."""

    def average(self) -> tuple[Floats, Floats]:
        probability, freedom = self.members.probability, self.members.freedom
        mean: Floats = np.dot(probability, self.mean)
        # Under a conjugate prior all models have the same degrees of freedom.
        within = self.variance * (1.0 if freedom is None else t_variance(freedom[0]))
        return mean, np.sqrt(np.dot(probability, within + (self.mean - mean) ** 2))


def full_model(regression: Regression, single: SingleModel, details: Details) -> ExactEnsemble:
    """The posterior of a prior that selects nothing."""
    basis, quadratic = regression.basis, regression.quadratic
    variance = np.diag(single.covariance).copy()
    variance[0] = basis.origin @ single.covariance @ basis.origin
    centred = single.mode - regression.level * (np.arange(len(variance)) == 0)
    gain = 2 * centred @ quadratic.linear - centred @ quadratic.precision @ centred
    members = Members(
        models=np.ones((1, len(basis.terms)), dtype=np.bool_),
        probability=np.ones(1),
        mode=single.mode[None],
        variance=np.maximum(variance, 0.0)[None],
        dispersion=np.array([single.dispersion]),
        log_evidence=np.zeros(1),
        freedom=np.array([single.freedom]),
        r_squared=np.clip([gain / regression.total if regression.total else 0.0], 0, 1),
    )
    return _FullModel(basis, members, lambda _: single, details)


@dataclass(frozen=True)
class _FullModel(ExactEnsemble):
    def top_models(self, count: int) -> list[RankedModel]:
        """The one model, without a log evidence: its prior is improper, and there is no other to compare it with."""
        return [model._replace(log_evidence=None) for model in super().top_models(count)]
