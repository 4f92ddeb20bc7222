"""Average over models when rows come in clusters, or with sampling weights.

A model is weighed by BIC, with the Wald statistic of the terms that it leaves out in place of their likelihood ratio
(Lumley and Scott 2015). Its variances are the sandwich's, from the full model's residuals.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.inference.basis import Basis
from streambma.inference.ensemble import Ensemble, Members, SingleModel
from streambma.inference.evidence.criterion import KNOWN_DISPERSION_BIC, Criterion
from streambma.inference.evidence.sandwich import Buckets, Sandwich
from streambma.inference.glm.likelihood import GlmLikelihood
from streambma.inference.glm.newton import NearFits
from streambma.inference.method import Context
from streambma.inference.search.find import Search, find_models, prior_inclusion
from streambma.inference.search.space import ModelSpace, log_priors
from streambma.inference.wiring import with_offset
from streambma.numerics.quadratic import Quadratic
from streambma.results import Caveat

# The most probable models each get their own sandwich: at most this many, or until this much probability is left.
_OWN_SANDWICHES, _LEFT = 256, 1e-4
_FEW_CLUSTERS, _CLUSTERS_A_COEFFICIENT, _THIN_SUPPORT = 20, 2, 3.0


class FullFit(NamedTuple):
    """The model with every term, on the working scale. `prior` is each coefficient's curvature beside the rows'.

    `refit` improves on the modes that the quadratic gives for some masks.
    """

    buckets: Buckets
    mode: Floats
    prior: Floats
    dispersion: float
    refit: Callable[[Flags, Quadratic], Floats] | None = None

    @classmethod
    def of(cls, likelihood: GlmLikelihood) -> "FullFit | None":
        """The full model's fit, or None if the rows are independent or do not yet determine it."""
        context, kept, basis = likelihood.context, likelihood.kept, likelihood.basis
        if not likelihood.glm.evidence.clustered or basis.underdetermined or not context.response_varies:
            return None
        objective, mode = likelihood.objective, likelihood.full_mode
        at = likelihood.predictors(mode)
        _, score, curvature = likelihood.glm.family.expansion(with_offset(at, kept), likelihood.observed)
        rows = objective.design, basis.feeds, score * kept.weight, curvature * kept.weight, at
        buckets = Buckets.of(kept.cluster, *rows)
        if folded := likelihood.folded.working_buckets(basis):
            buckets += folded
        tail = np.exp(-np.abs(mode))
        prior = objective.ridge + objective.log_f * tail / (1 + tail) ** 2

        def refit(masks: Flags, near: Quadratic) -> Floats:
            return NearFits(objective, near, basis.origins).of(masks).mode

        return cls(buckets, mode, prior, likelihood.dispersion, refit)


class RobustFit(NamedTuple):
    """The model with every term, and its sandwich with so many degrees of `freedom`. `refit` is as in `FullFit`."""

    sandwich: Sandwich
    mode: Floats
    dispersion: float
    freedom: float
    refit: Callable[[Flags, Quadratic], Floats] | None = None


def robust_average(full: FullFit, context: Context, space: ModelSpace, search: Search) -> Ensemble:
    clusters = len(full.buckets.keys)
    sandwich = Sandwich.of(full.buckets.quadratics, full.mode, full.prior, full.dispersion)
    fit = RobustFit(sandwich, full.mode, full.dispersion, max(clusters - 1.0, 1.0), full.refit)
    ensemble = wald_average(fit, context.basis, space, search, context.observations, context.random())
    return ensemble.noting(
        caveats=(*ensemble.details.caveats, *_caveats(sandwich, context.basis, clusters)),
        diagnostics={**ensemble.details.diagnostics} | ({} if full.buckets.pooled else {"clusters": clusters}),
    )


def wald_average(
    full: RobustFit, basis: Basis, space: ModelSpace, search: Search, observations: float, random: np.random.Generator
) -> Ensemble:
    """`observations` is the n of BIC."""
    sandwich, freedom = full.sandwich, full.freedom
    wald = Quadratic(sandwich.precision, sandwich.precision[:, basis.leading :] @ full.mode[basis.leading :])
    found = find_models(wald, basis, space, Criterion(KNOWN_DISPERSION_BIC, observations), search, random)
    near, masks = (
        Quadratic(sandwich.information, sandwich.information @ full.mode),
        basis.coefficient_mask(found.models),
    )
    fits, along = near.fit(masks, basis.origins), np.vstack([basis.origins, np.eye(len(full.mode))[basis.leading :]])

    def single(model: Flags) -> SingleModel:
        mask = basis.coefficient_mask(model[None])
        mode = full.refit(mask, near) if full.refit else near.fit(mask, basis.origins).mode
        return SingleModel(mode[0], _covariance(sandwich, mask[0]), full.dispersion, freedom)

    everything = np.ones(len(full.mode), dtype=np.bool_)
    effects = (
        np.vecdot(along @ _covariance(sandwich, everything), along)
        / near.fit(everything[None], basis.origins).variance[0]
    )
    variance, head = (
        fits.variance * effects,
        min(int(found.probability.cumsum().searchsorted(1 - _LEFT)) + 1, _OWN_SANDWICHES),
    )
    variance[:head] = [np.vecdot(along @ _covariance(sandwich, mask), along) for mask in masks[:head]]
    if full.refit:
        fits.mode[:head] = full.refit(masks[:head], near)
    log_evidence, ones = found.log_weight - log_priors(space, found.models), np.ones(len(masks))
    figures = np.maximum(variance, 0.0), full.dispersion * ones, log_evidence, freedom * ones
    details = replace(
        found.details,
        diagnostics={
            **found.details.diagnostics,
            "design_effect": float(np.median(effects) / (full.dispersion or 1.0)),
        },
        prior_inclusion=None if found.details.search in ("none", "stepwise") else prior_inclusion(space),
    )
    return Ensemble.of(basis, Members(found.models, found.probability, fits.mode, *figures), single, details, search)


def _covariance(sandwich: Sandwich, mask: Flags) -> Floats:
    covariance, block = np.zeros_like(sandwich.spread), np.ix_(mask, mask)
    inverse = np.linalg.inv(sandwich.information[block])
    covariance[block] = inverse @ sandwich.spread[block] @ inverse
    return covariance


def _caveats(sandwich: Sandwich, basis: Basis, clusters: int) -> Iterator[Caveat]:
    size = len(basis.places)
    if clusters < max(_FEW_CLUSTERS, _CLUSTERS_A_COEFFICIENT * size):
        message = f"Only {clusters} independent units for {size} coefficients: the sds and probabilities are rough."
        yield Caveat(kind="few_clusters", terms=[], message=message)
    elif thin := int((sandwich.support[basis.leading :] < _THIN_SUPPORT).sum()):
        message = (
            f"{thin} of the slopes rest on fewer than {_THIN_SUPPORT:g} independent units each, as that of a cluster's "
            "own level does. Their sds are too small, and their evidence too strong."
        )
        yield Caveat(kind="few_clusters", terms=[], message=message)
