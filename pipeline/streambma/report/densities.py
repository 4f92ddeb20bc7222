"""Posterior densities of single quantities, as curves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from streambma.analysis.analysis import Analysis
from streambma.arrays import Floats
from streambma.inference.ensemble import Ensemble

_MIXED_MODELS = 512
# online-smc's equation S.11: a frequency polygon's bin width over a Gaussian kernel's bandwidth.
_POLYGON_WIDTH = (1280 * np.sqrt(np.pi) / 49) ** 0.2
_MOST_BINS = 200


class Density(NamedTuple):
    """`spike` is the probability of exactly 0. The curve is the density given any other value."""

    name: str
    spike: float
    grid: Floats
    curve: Floats


def densities(analysis: Analysis) -> Iterator[Density]:
    """The posterior densities to plot: the slopes, the intercept if there is one model, and a sampler's others."""
    fit = analysis.fit
    names = [analysis.layout.name(place - 1) for place in fit.basis.places.tolist()]
    draws = fit.details.coefficient_draws
    # A smooth's column is only its straight-line part.
    fixed = set(analysis.layout.fixed_terms)
    slopes = [at for at, column in enumerate(fit.basis.columns, 1) if analysis.layout.columns[column].term in fixed]
    slopes = [at for at in slopes if not fit.basis.strata[at - 1]]
    # Models disagree so widely about the intercept of uncentred columns that its density shows nothing.
    for index in [*slopes, *[0] * (fit.details.search == "none")]:
        if draws is not None:
            yield frequency_polygon(names[index], draws[..., index].ravel())
        elif isinstance(fit, Ensemble):
            yield _spike_and_slab(names[index], fit, index)
    for name, values in fit.details.other_draws.items():
        # Those with a further axis are not of one quantity, as MC3's flags for each term are not.
        if values.ndim == 2:
            yield frequency_polygon(name, values.ravel())


def frequency_polygon(name: str, draws: Floats) -> Density:
    """Joins a histogram's mid-bin heights. The kernel bandwidth behind its bins is Silverman's."""
    slab = draws[draws != 0]
    spike = 1 - len(slab) / len(draws)
    if len(slab) < 2 or np.ptp(slab) <= 1e-12 * np.abs(slab).max():
        return Density(name, spike, np.zeros(0), np.zeros(0))
    spread = min(slab.std(), stats.iqr(slab) / 1.349 or np.inf)
    width = _POLYGON_WIDTH * 0.9 * spread * len(slab) ** -0.2
    middle, reach = np.median(slab), width * _MOST_BINS / 2
    edges = np.arange(max(slab.min(), middle - reach) - 1.5 * width, min(slab.max(), middle + reach) + 2 * width, width)
    return Density(name, spike, edges[:-1] + width / 2, np.histogram(slab, edges)[0] / (len(slab) * width))


def _spike_and_slab(name: str, fit: Ensemble, index: int) -> Density:
    members = fit.members
    term = np.searchsorted(fit.basis.starts, index - 1, side="right") - 1
    holding = np.flatnonzero(members.models[:, term]) if index else np.arange(len(members.models))
    spike = max(1 - float(members.probability[holding].sum()), 0.0)
    holding = holding[(fit.variance[holding, index] > 0) & (members.probability[holding] > 0)][:_MIXED_MODELS]
    if not len(holding):
        return Density(name, spike, np.zeros(0), np.zeros(0))
    weight = members.probability[holding] / members.probability[holding].sum()
    mean, scale = fit.mean[holding, index], np.sqrt(fit.variance[holding, index])
    visible = weight >= 0.003 * weight[0]
    grid = np.linspace((mean - 4 * scale)[visible].min(), (mean + 4 * scale)[visible].max(), 301)
    standard = (grid[:, None] - mean) / scale
    each = stats.norm.pdf(standard) if members.freedom is None else stats.t.pdf(standard, members.freedom[holding])
    return Density(name, spike, grid, each @ (weight / scale))
