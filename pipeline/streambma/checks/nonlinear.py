"""Is each number's effect a straight line? Its bins are tested for a few smooth shapes."""

from collections.abc import Iterator, Sequence

import numpy as np

from streambma.arrays import Floats
from streambma.checks import bins
from streambma.checks.base import Check, listed
from streambma.checks.findings import Finding, named
from streambma.checks.fitting import CheckedFit, Tests, critical
from streambma.checks.residuals import BIN_SQUARES, BIN_WORKING, bins_of, middles
from streambma.checks.sums import BIN_TOTALS
from streambma.checks.variables import Variable
from streambma.config.model import ModelSpec
from streambma.formula.syntax import column_names
from streambma.results import Caveat

# A number with fewer values than this makes a better factor than a curve.
_FEW_VALUES = 8
# What is taken from each shape's squared z-score. The square then has half of the level, and the others share the rest.
_HANDICAPS = np.array([0.0, 2.0, 2.0, 2.0, 2.0])


class Nonlinear(Check):
    def findings(self, fit: CheckedFit) -> Iterator[Finding]:
        """Of several terms from one column, such as x and I(x^2), only the first is named."""
        totals, working, squares = (fit.sums[name][1:] for name in (BIN_TOTALS, BIN_WORKING, BIN_SQUARES))
        if not len(totals):
            return
        # A predictor's curvature is its sum with its own intercept.
        information = working.diagonal(axis1=2, axis2=3)
        shapes = _shapes(totals, information.sum(axis=2))
        along = (shapes @ working.reshape(*working.shape[:2], -1)).reshape(*shapes.shape[:2], *working.shape[2:])
        tests = fit.test(along, shapes**2 @ information, shapes**2 @ squares)
        tests = Tests(tests.gain, tests.squared_z - _HANDICAPS[:, None])
        among, sources = 2 * int(np.count_nonzero(tests.gain.max(axis=1))), set[frozenset[str]]()
        for at in np.flatnonzero(tests.squared_z.max(axis=(1, 2)) > critical(among)).tolist():
            variable = fit.variables.binned[at]
            if variable.is_straight and (source := frozenset(column_names([variable.node]))) not in sources:
                sources.add(source)
                yield from fit.finding(Tests(tests.gain[at], tests.squared_z[at]), among, variable, variable)

    def caveats(self, fit: CheckedFit, findings: Sequence[Finding], spec: ModelSpec) -> Iterator[Caveat]:
        if findings:
            shown, terms = named(findings)
            message = (
                f"The effect of {listed(terms)} is not a straight line, so "
                f"{'those slopes and probabilities' if terms[1:] else 'its slope and its probability'} can mislead. "
                f"With a bend in {terms[0]} the model would explain {fit.share_text(shown[0].gain)}. "
                f"Write {listed([_remedy(fit, own.first) for own in shown])}."
            )
            yield Caveat(kind="nonlinear", terms=terms, message=message)


def _shapes(totals: Floats, information: Floats) -> Floats:
    """For each variable: its square, and the first four powers of its rank; each as a value for every bin.

    Ranks find a bend among the bulk of a skewed variable. The part of a shape that is a straight line is taken out.
    """
    share = totals[..., bins.WEIGHT] / np.maximum(totals[..., bins.WEIGHT].sum(axis=1, keepdims=True), 1e-300)
    weight = information / np.maximum(information.sum(axis=1, keepdims=True), 1e-300)
    rank, value = 2 * share.cumsum(axis=1) - share - 1, middles(totals)
    value = (value - np.vecdot(weight, value)[:, None]) * (share > 0)
    value /= np.sqrt(np.vecdot(weight, value**2))[:, None] + 1e-300
    square = rank * rank
    shapes = np.stack([value**2, rank, square, square * rank, square * (square - 6 / 7)], axis=1)
    shapes -= shapes @ weight[..., None] + (shapes @ (weight * value)[..., None]) * value[:, None]
    return np.asarray(shapes * (np.abs(shapes).max(axis=2, keepdims=True) > 1e-6))


def _remedy(fit: CheckedFit, variable: Variable) -> str:
    values = middles(bins_of(fit, variable))
    is_discrete = len(values) < _FEW_VALUES and np.allclose(values, values.round(3), rtol=0, atol=1e-9)
    return f"{'factor' if is_discrete else 'curve'}({variable.written}) in place of {variable.written}"
