"""The model with every term, whose estimates and intervals no selection has pulled toward zero."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from streambma.analysis.analysis import Analysis
from streambma.arrays import Flags, Floats
from streambma.inference.basis import Basis
from streambma.inference.ensemble import Ensemble, SingleModel
from streambma.results import Effect


@dataclass(frozen=True)
class FullModel:
    """Its working coefficients and their covariance. An interval reaches `reach` standard errors either way."""

    basis: Basis
    mode: Floats
    covariance: Floats
    dispersion: float
    reach: float

    @classmethod
    def of(cls, analysis: Analysis) -> "FullModel | None":
        """None while the rows do not determine it. It allows for clusters and dependence as the posterior does."""
        basis = analysis.fit.basis
        if basis.underdetermined or not analysis.context.response_varies:
            return None
        try:
            single = _from_the_average(analysis) if basis.singular else _fitted(analysis)
        except np.linalg.LinAlgError:
            return None
        share = (1 + analysis.engine.spec.credible_level) / 2
        reach = special.ndtri(share) if single.freedom is None else special.stdtrit(single.freedom, share)
        return cls(basis, single.mode, single.covariance, single.dispersion, float(reach))

    def margins(self, gradients: Floats) -> Floats:
        """Half the width of the interval for each quantity, given a row of its derivatives in the coefficients."""
        return np.asarray(self.reach * np.sqrt(np.maximum(np.vecdot(gradients @ self.covariance, gradients), 0.0)))


def effects(names: list[str], estimates: Floats, margins: Floats) -> list[Effect]:
    """A figure that has overflowed is left out."""
    return [
        Effect(name=name, mean=mean, lower=mean - margin, upper=mean + margin)
        for name, mean, margin in zip(names, estimates.tolist(), margins.tolist(), strict=True)
        if abs(mean) + margin < np.inf
    ]


def unselected(analysis: Analysis, full: FullModel) -> list[Effect]:
    """In the order of the update's coefficients."""
    basis = full.basis
    position = {place: at for at, place in enumerate(basis.places.tolist())}
    listed = {name: position[place] for name, _, place in analysis.layout.listing if place in position}
    margins = full.reach * np.sqrt(np.maximum(full.covariance.diagonal(), 0.0)) / basis.scale
    margins[: basis.leading] = full.margins(basis.origins)
    chosen = list(listed.values())
    return effects(list(listed), basis.raw(full.mode)[chosen], margins[chosen])


def _fitted(analysis: Analysis) -> SingleModel:
    engine, fit = analysis.engine, analysis.fit
    if engine.entry.additive:
        return _of_draws(analysis)
    if engine.spec.prior not in ("bic", "flat") and not engine.entry.fixed_pool:
        # Any other prior shrinks the slopes.
        fit = engine.full_method.posterior(analysis.summary.method, analysis.context)
    assert isinstance(fit, Ensemble)
    return fit.single(np.ones(len(fit.basis.terms), dtype=np.bool_))


def _of_draws(analysis: Analysis) -> SingleModel:
    """An additive model selects nothing, so its own posterior serves."""
    basis, draws = analysis.fit.basis, analysis.fit.details.coefficient_draws
    assert draws is not None
    working = np.vstack([analysis.fit.average()[0], draws.reshape(-1, len(basis.places))])
    working[:, 0] += working[:, 1:] @ basis.centre
    working *= basis.scale
    return SingleModel(working[0], np.atleast_2d(np.cov(working[1:].T)), 1.0)


def _from_the_average(analysis: Analysis) -> SingleModel:
    """The levels of `each(site)` have no baseline, and no model can hold them all.

    So the model is fitted without the first, and the levels are then measured from the average over the rows.
    """
    engine, fit, context = analysis.engine, analysis.fit, analysis.context
    if engine.spec.prior not in ("bic", "flat"):
        # Other priors shrink the slopes, and the flat one would insist on every level.
        method = engine.entry.build(engine.spec.model_copy(update={"prior": "bic"}))
        fit = method.posterior(analysis.summary.method, context)
    assert isinstance(fit, Ensemble)
    basis, sources = fit.basis, context.wiring.sources[fit.basis.columns]
    baselines: Flags = np.isin(sources[basis.starts[:-1]], context.candidates.overlapping)
    single, change = fit.single(~baselines), np.eye(len(basis.places))
    parents = np.append(np.full(basis.leading, -1), basis.parents.repeat(basis.widths))
    for parent in basis.parents[baselines]:
        for predictor in np.unique(basis.feeds[parents == parent]):
            levels = np.flatnonzero((parents == parent) & (basis.feeds == predictor))
            shares = basis.centre[levels - 1]
            # The intercept is the predictor at the columns' means, which this leaves as it was.
            change[np.ix_(levels, levels)] -= shares / shares.sum()
    return single._replace(mode=change @ single.mode, covariance=change @ single.covariance @ change.T)
