"""Separate what a term adds from what its lower-order terms could have said.

The column `age:year` is nearly 2000 times `age`, so by its own spread it would look both huge and badly estimated. What
it adds is its residual on `age` and `year`, wherever their zeros lie. The bend of `curve(x)` is likewise measured
against the line.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.arrays import Flags, Floats
from streambma.formula.terms.base import Term


class Separated(NamedTuple):
    """A design in which each term's columns are residuals on those of its lower-order terms.

    `change` takes working coefficients to that design's, or is None if no term has such others. `covariance` is that
    of its columns, among the rows. Both have a row and a column for every working coefficient.
    """

    change: Floats | None
    covariance: Floats


def separated(analysis: Analysis, available: Flags) -> Separated:
    """Only the basis's terms that are flagged as `available` take anything over from higher-order ones."""
    basis, moments = analysis.fit.basis, analysis.context.moments
    sources, slopes = basis.wiring.sources[basis.columns], slice(basis.leading, None)
    covariance = np.zeros((len(basis.places),) * 2)
    own = sources[basis.leading - 1 :]
    covariance[slopes, slopes] = moments.scatter.take(own, 0).take(own, 1) / moments.weight
    covariance /= np.outer(basis.scale, basis.scale)
    if not (lower := _lower_order(analysis.engine.coding.formula.terms)):
        return Separated(None, covariance)
    parents, usable = (
        np.append(np.full(basis.leading, -1), part.repeat(basis.widths))
        for part in (basis.parents, np.where(available, basis.parents, -1))
    )
    # Column j of `residuals` gives the new design's column j in terms of the old columns.
    residuals = np.eye(len(covariance))
    for term, others in lower.items():
        for predictor in np.unique(basis.feeds[parents == term]):
            same = basis.feeds == predictor
            high, low = np.flatnonzero(same & (parents == term)), np.flatnonzero(same & np.isin(usable, others))
            if len(low):
                slope = np.linalg.lstsq(covariance[np.ix_(low, low)], covariance[np.ix_(low, high)])[0]
                residuals[np.ix_(low, high)] = -slope
    return Separated(np.asarray(np.linalg.inv(residuals)), residuals.T @ covariance @ residuals)


@lru_cache(maxsize=8)
def _lower_order(terms: tuple[Term, ...]) -> dict[int, list[int]]:
    """For each term that has any, the numbers of its lower-order terms."""
    variables = [set(term.variables) for term in terms]
    found = {
        at: [other for other, part in enumerate(terms) if variables[other] < variables[at] or term.requires(part)]
        for at, term in enumerate(terms)
        if not term.penalised and (len(term.variables) > 1 or term.derived())
    }
    return {at: others for at, others in found.items() if others}
