"""Average over models, given only a normal posterior for the model with every term."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.inference.basis import Basis
from streambma.inference.ensemble import Ensemble
from streambma.inference.evidence.sandwich import Sandwich
from streambma.inference.glm.robust import RobustFit, wald_average
from streambma.inference.search.find import Search
from streambma.inference.search.model_prior import ModelPrior
from streambma.timeline.dependence import Widened

# However dependent the rows are, BIC charges for a slope as if there were this many independent ones.
_LEAST_OBSERVATIONS = 200.0


class FullPosterior(NamedTuple):
    """In working coefficients, for independent rows. `observations` is the n of BIC."""

    basis: Basis
    mode: Floats
    covariance: Floats
    dispersion: float
    observations: float


def average(
    full: FullPosterior, wider: Widened | None, prior: ModelPrior, search: Search, random: np.random.Generator
) -> Ensemble:
    """Models are weighed by BIC, with the Wald statistic of the terms that they leave out.

    A `wider` covariance allows for dependence. The rows then count as fewer, and since that covariance is itself an
    estimate, a Wald statistic must reach the F distribution's quantile in place of the χ² distribution's.
    """
    basis, observations, inverse = full.basis, full.observations, _inverse(full.covariance)
    covariance, freedom, precision = full.covariance, max(observations - len(full.mode), 1.0), inverse
    if wider:
        covariance, freedom = wider
        inflation = float(np.exp(np.log(covariance.diagonal() / full.covariance.diagonal()).mean()))
        observations = max(observations / inflation, min(observations, _LEAST_OBSERVATIONS))
        needed = math.log(max(observations, 2.0))
        precision = _inverse(covariance) * needed / special.stdtrit(freedom, special.ndtr(-math.sqrt(needed))) ** 2
    information = inverse * full.dispersion
    sandwich = Sandwich(information, information @ covariance @ information, precision, np.zeros(0))
    fit = RobustFit(sandwich, full.mode, full.dispersion, freedom)
    ensemble = wald_average(fit, basis, prior.space(basis, full.observations), search, observations, random)
    if wider:
        return ensemble
    diagnostics = {name: value for name, value in ensemble.details.diagnostics.items() if name != "design_effect"}
    return replace(ensemble, details=replace(ensemble.details, diagnostics=diagnostics))


def _inverse(covariance: Floats) -> Floats:
    scale = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
    inverse = np.linalg.inv(covariance / scale + 1e-12 * np.eye(len(scale))) / scale
    return np.asarray((inverse + inverse.T) / 2)
