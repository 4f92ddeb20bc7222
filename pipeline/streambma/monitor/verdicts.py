"""The evidence for each term, in words. The terminal, the report and the dashboard all show an update's `strength`."""

import math
from bisect import bisect

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.full_model import FullModel
from streambma.analysis.hierarchy import separated
from streambma.arrays import Flags, Floats
from streambma.families.base import Family
from streambma.results import TermEvidence

TOO_FEW_ROWS = "too few rows to tell"
# How near to 0 or 1 a probability can be resolved, with every model scored and with only some.
_ENUMERATED, _SAMPLED = 1e-6, 1e-3
# Kass and Raftery (1995), by the Bayes factor or its inverse.
_STRENGTH_BOUNDS, _GRADES = (3, 20, 150), ("positive", "strong", "very strong")
# A sizeable effect: an odds ratio, any other ratio, and a difference in residual sds or in probits.
_SIZEABLE_ODDS, _SIZEABLE_RATIO, _SIZEABLE_DIFFERENCE = 1.5, 1.25, 0.2


def evidence(analysis: Analysis, names: list[str], pips: Floats, full: FullModel | None) -> list[TermEvidence]:
    """A small Bayes factor counts against a term only if a sizeable effect is ruled out.

    Otherwise it reflects the penalty on every term, and not what the rows say of this one.
    """
    details = analysis.fit.details
    if (prior := details.prior_inclusion) is None:
        return []
    resolution = _ENUMERATED if details.search == "enumeration" else _SAMPLED
    small = _surely_small(analysis, full).tolist() if full else [False] * len(names)
    found = []
    for name, pip, chance, is_small in zip(names, pips.tolist(), prior.tolist(), small, strict=True):
        if 1e-12 < chance < 1 - 1e-12:
            held = min(max(pip, resolution), 1 - resolution)
            factor = held / (1 - held) * (1 - chance) / chance
            strength = _strength(factor, is_small)
            found.append(TermEvidence(term=name, pip=pip, prior=chance, bayes_factor=factor, strength=strength))
    return found


def _strength(factor: float, surely_small: bool) -> str:
    if grade := bisect(_STRENGTH_BOUNDS, factor):
        return f"{_GRADES[grade - 1]} for"
    if grade := bisect(_STRENGTH_BOUNDS, 1 / factor):
        return f"{_GRADES[grade - 1]} against" if surely_small else TOO_FEW_ROWS
    return "not worth more than a bare mention"


def _surely_small(analysis: Analysis, full: FullModel) -> Flags:
    """For each of the basis's terms, whether the intervals of all its slopes hold no sizeable effect.

    An effect is that of a level, of a 0/1 column, or of two standard deviations of a number.
    """
    basis = full.basis
    if not len(basis.terms):
        return np.zeros(0, dtype=np.bool_)
    change, covariance = separated(analysis, np.ones(len(basis.terms), dtype=np.bool_))
    if change is None:
        bounds = np.abs(full.mode) + full.reach * np.sqrt(np.maximum(full.covariance.diagonal(), 0.0))
    else:
        # A column that lower-order terms mostly account for is judged over the spread that it has left.
        left = covariance.diagonal() / np.maximum((change.T @ covariance @ change).diagonal(), 1e-300)
        bounds = (np.abs(change @ full.mode) + full.margins(change)) * np.sqrt(np.maximum(left, 0.0))
    # A level is still a step of 1 after imputing has put fractions in its column.
    bounds[1:] /= np.where(analysis.summary.moments.indicators[basis.wiring.sources[basis.columns]], basis.unit, 1.0)
    return np.asarray(np.maximum.reduceat(bounds, basis.starts[:-1] + 1) < _sizeable(basis.wiring.family, full))


def _sizeable(family: Family, full: FullModel) -> float:
    """The least slope that counts as sizeable."""
    if effect := family.links[family.link].effect:
        return math.log(_SIZEABLE_ODDS if effect == "odds ratio" else _SIZEABLE_RATIO)
    return _SIZEABLE_DIFFERENCE * (math.sqrt(full.dispersion) if family.least_squares else 1.0)
