"""Each term's share of what the model explains: of the variance, among the rows, of its linear predictor."""

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.hierarchy import separated
from streambma.arrays import Floats
from streambma.formula.terms.smooth import SmoothTerm
from streambma.inference.methods.smc.posterior import ParticleFit
from streambma.results import Importance

# The correlations of this many terms, the largest, are allowed for. Any others count with their own variance.
_CORRELATED = 64


def importance(analysis: Analysis, pips: Floats, coefficients: Floats) -> list[Importance]:
    """Largest first. `coefficients` are the model-averaged ones, on the data's scale."""
    basis, layout = analysis.fit.basis, analysis.layout
    if not len(basis.terms) or not analysis.context.response_varies:
        return []
    change, covariance = separated(analysis, pips >= 0.5)
    slopes = coefficients * basis.scale
    slopes[: basis.leading] = 0.0
    slopes = slopes if change is None else change @ slopes
    if basis.wiring.family.slopes_by_outcome:
        # The outcomes' predictors count by how they differ from their average, so that the baseline plays no part.
        chances = np.append(0.0, analysis.context.moments.mean[: basis.wiring.count - 1])
        covariance = covariance * (np.diag(chances) - np.outer(chances, chances))[np.ix_(basis.feeds, basis.feeds)]
    starts, terms = basis.starts[:-1] + 1, analysis.engine.coding.formula.terms
    between = np.add.reduceat(np.add.reduceat(covariance * np.outer(slopes, slopes), starts, 0), starts, 1)
    if isinstance(analysis.fit, ParticleFit) and any(isinstance(term, SmoothTerm) for term in terms):
        numbers, with_columns, among = analysis.fit.bends()
        with_columns = with_columns if change is None else np.asarray(np.linalg.solve(change.T, with_columns.T).T)
        owners = 1.0 * (basis.terms[:, None] == numbers)
        shared = owners @ np.add.reduceat(with_columns * slopes, starts, 1)
        between += shared + shared.T + owners @ among @ owners.T
    listed = np.flatnonzero([not terms[parent].stratifies for parent in basis.parents])
    parts = _parts(between.take(listed, 0).take(listed, 1))
    shares, names = parts / (parts.sum() or 1.0), [layout.term_names[term] for term in basis.terms[listed]]
    return [Importance(term=names[at], share=float(shares[at])) for at in np.argsort(-shares, kind="stable")]


def _parts(covariance: Floats) -> Floats:
    """Split the variance of a sum among its terms, given their covariance matrix C.

    The parts are the squared row sums of C's symmetric root, which add up to the sum of C. Uncorrelated terms get their
    own variances, a term without effect gets 0, and no part is negative.
    """
    parts = np.maximum(covariance.diagonal(), 0.0)
    large = np.argsort(-parts, kind="stable")[: min(_CORRELATED, np.count_nonzero(parts))]
    values, vectors = np.linalg.eigh(covariance.take(large, 0).take(large, 1))
    parts[large] = np.square(vectors @ (np.sqrt(np.maximum(values, 0.0)) * vectors.sum(axis=0)))
    return np.asarray(parts)
