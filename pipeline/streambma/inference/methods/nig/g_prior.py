"""Zellner's g-priors: a model's slopes are N(0, gσ²(XᵀX)⁻¹), with X's flat-prior part projected out.

Given g, the posterior mean lies a share u = g / (1 + g) of the way from the base model's least
squares to the model's own.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.ensemble import Ensemble, Members, SingleModel, invert_within
from streambma.inference.evidence.criterion import FIXED_G, HYPER_G, KNOWN_VARIANCE_G, PERFECT_FIT, Criterion
from streambma.inference.evidence.hyper_g import complement_moments
from streambma.inference.methods.nig.closed import ExactEnsemble, t_variance
from streambma.inference.methods.nig.regression import Regression
from streambma.inference.search.find import Search, find_models, prior_inclusion
from streambma.inference.search.space import log_evidences
from streambma.numerics.quadratic import Fits


@dataclass(frozen=True)
class GPrior:
    """By default g is the sample size. `g` may be a number, or "aic" or "bic" to rank models as that criterion does.

    `hyper` is the a of a hyper-g prior, under which g is integrated out.
    """

    search: Search
    g: float | Literal["aic", "bic"] | None = None
    hyper: float | None = None

    def posterior(self, regression: Regression, random: np.random.Generator) -> Ensemble:
        models, basis = self.models(regression), regression.basis
        space = models.regression.space
        # Steps are cheap in a small space, and a g-prior spreads its mass over more models than BIC does.
        terms = max(len(basis.terms), 20)
        search = replace(self.search, steps=self.search.steps or max(1000 * terms, 4_000_000 // terms))
        found = find_models(regression.quadratic, basis, space, models.evidence, search, random)
        details = replace(
            found.details,
            diagnostics={**found.details.diagnostics, **({} if self.hyper else {"g": models.evidence.parameter})},
            prior_inclusion=None if self.search.stepwise else prior_inclusion(space),
        )
        members = models.members(found.models, found.probability, found.fits)
        return ExactEnsemble.of(basis, members, models.single, details, self.search)

    def models(self, regression: Regression) -> "GModels":
        kind, parameter, variance = FIXED_G, max(regression.size, 1.0), 0.0
        if self.hyper:
            kind, parameter = HYPER_G, self.hyper
        elif isinstance(self.g, str):
            # The calibration holds for a known σ², so that is fixed at its estimate (Qian 2018, footnote 3).
            kind, variance = KNOWN_VARIANCE_G, _residual_variance(regression)
            regression = _calibrated(regression, parameter, 2.0 if self.g == "aic" else math.log(parameter))
        elif self.g:
            parameter = self.g
        residual, slopes = regression.base_residual, int(regression.flat.sum()) - 1
        gain = regression.total - residual
        return GModels(
            regression, Criterion(kind, regression.base_freedom, residual, parameter, gain, slopes, variance)
        )


def _calibrated(regression: Regression, g: float, penalty: float) -> Regression:
    """Give each slope the prior odds under which models rank by RSS / σ² + penalty · slopes (George and Foster 2000).

    Even odds and a g to suit would do so too, but AIC's g of 3.92 shrinks every slope by a fifth.
    """
    space = regression.space
    log_odds = (math.log1p(g) - penalty * g / (1 + g)) / 2 * np.diff(space.starts)
    return replace(regression, space=space._replace(term_log_odds=space.term_log_odds + log_odds))


def _residual_variance(regression: Regression) -> float:
    """The full model's residual variance or, while there are too few rows for that, the base model's."""
    basis = regression.basis
    if basis.underdetermined:
        return regression.base_residual / regression.base_freedom
    full = regression.quadratic.fit(np.ones((1, len(basis.columns) + 1), dtype=np.bool_), basis.origin)
    residual = max(regression.total - float(full.value[0]), PERFECT_FIT * regression.total)
    return residual / max(regression.size - 1 - len(basis.columns), 1.0)


class _Shrinkage(NamedTuple):
    """How each model's slopes are shrunk by u = g / (1 + g).

    `share` is E[u]. `dispersion` and `shrunk_dispersion` are the squared Student-t scales of σ and of σ√u. `spread` is
    what the variance of u adds to a slope's squared scale, per squared slope.
    """

    share: Floats
    dispersion: Floats
    shrunk_dispersion: Floats
    spread: Floats


@dataclass(frozen=True)
class GModels:
    """Each model's posterior. Under hyper-g a Student-t with the exact mean and covariance stands for it."""

    regression: Regression
    evidence: Criterion

    @cached_property
    def _freedom(self) -> float | None:
        return None if self.evidence.kind == KNOWN_VARIANCE_G else self.evidence.rows

    def members(self, models: Flags, probability: Floats, fits: Fits) -> Members:
        regression, basis = self.regression, self.regression.basis
        slopes: Ints = np.dot(models, basis.widths)
        share, dispersion, shrunk, spread = (part[:, None] for part in self._shrinkage(fits.value, slopes))
        base_variance = np.diag(regression.base_covariance).copy()
        base_variance[0] = basis.origin @ regression.base_covariance @ basis.origin
        step = fits.mode - regression.base_mode
        mode = regression.base_mode + share * step
        mode[:, 0] += regression.level
        step[:, 0] = step @ basis.origin
        return Members(
            models,
            probability,
            mode,
            (dispersion - shrunk) * base_variance + shrunk * fits.variance + spread * step**2,
            dispersion[:, 0],
            log_evidences(self.evidence, fits.value, slopes),
            None if self._freedom is None else np.full(len(models), self._freedom),
            np.clip(fits.value / regression.total, 0, 1) if regression.total else np.zeros(len(models)),
        )

    def single(self, model: Flags) -> SingleModel:
        regression, basis = self.regression, self.regression.basis
        mask = basis.coefficient_mask(model[None])
        fit = regression.quadratic.fit(mask, basis.origin)
        share, dispersion, shrunk, spread = (part[0] for part in self._shrinkage(fit.value, mask.sum(axis=1) - 1))
        step = fit.mode[0] - regression.base_mode
        mode = regression.base_mode + share * step
        mode[0] += regression.level
        own = invert_within(regression.quadratic.precision, mask[0])
        covariance = (dispersion - shrunk) * regression.base_covariance + shrunk * own + spread * np.outer(step, step)
        return SingleModel(mode, covariance, dispersion, self._freedom)

    def _shrinkage(self, gain: Floats, slopes: Ints) -> _Shrinkage:
        evidence = self.evidence
        unexplained = np.clip(1 - (gain - evidence.base_gain) / (evidence.total or np.inf), PERFECT_FIT, 1)
        # The moments of 1 − u keep their digits when u is all but 1.
        if evidence.kind == HYPER_G:
            shape = (slopes - evidence.base_slopes + evidence.parameter) / 2
            first, second = complement_moments(evidence.rows / 2, shape, unexplained)
        else:
            first = np.full(len(gain), 1 / (1 + evidence.parameter))
            second = first**2
        if evidence.kind == KNOWN_VARIANCE_G:
            known = np.full(len(gain), evidence.known_variance)
            return _Shrinkage(1 - first, known, known * (1 - first), np.zeros(len(gain)))
        scale, explained = evidence.total / evidence.rows, 1 - unexplained
        return _Shrinkage(
            1 - first,
            scale * (unexplained + explained * first),
            scale * (unexplained * (1 - first) + explained * (first - second)),
            np.maximum(second - first**2, 0.0) / t_variance(evidence.rows),
        )
