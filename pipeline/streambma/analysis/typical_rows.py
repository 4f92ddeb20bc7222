"""Rows whose weighted average prediction is that of all the rows so far."""

from dataclasses import replace

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.full_model import FullModel
from streambma.inference.window import Window

# A sample is calibrated once each of its rows stands for so many, if it has so many rows for each total.
_THINNED, _ROWS_A_TOTAL = 5, 20


def typical_rows(analysis: Analysis, full: FullModel) -> Window | None:
    """None if the method has kept no such rows. Under least squares one row, of the means, is enough."""
    family = full.basis.wiring.family
    if family.least_squares:
        return Window(analysis.summary.moments.mean[None, :-1], *np.zeros((2, 1)), *np.ones((2, 1)))
    if not (rows := analysis.sample()):
        return None
    if analysis.engine.entry.additive:
        # Curves and group effects stay as they were fitted, and so are part of the offset.
        mixture = analysis.fit.predictor(rows, "average", 1, spread=False)
        return replace(rows, offset=mixture.weight @ mixture.location - full.mode @ full.basis.transform(rows.design))
    is_thin = _ROWS_A_TOTAL * 2 * len(full.mode) < len(rows) < analysis.summary.count / _THINNED
    has_totals = family.canonical and full.basis.wiring.count == 1 and not analysis.over_time.present
    return _calibrated(rows, analysis, full) if is_thin and has_totals else rows


def _calibrated(rows: Window, analysis: Analysis, full: FullModel) -> Window:
    """Reweight a sample to give the totals Σx and Σμx of all the rows; under a canonical link, the second is Σyx.

    An average over the sample then errs by far less than the standard error of millions of rows.
    """
    design = full.basis.transform(rows.design)
    known = np.vstack([design, design * full.basis.wiring.family.mean(full.mode @ design + rows.offset)])
    products, with_response = full.basis.normal_equations(analysis.context.moments)
    weighted = known * (rows.weight * analysis.context.scale)
    gram, missed = weighted @ known.T, np.append(products[0], with_response) - weighted.sum(axis=1)
    # The ridge is for totals that follow from others, as they do where the mean hardly varies.
    ridge = 1e-6 * gram.diagonal() + 1e-12 * gram[0, 0]
    return rows.scaled(1 + np.linalg.solve(gram + np.diag(ridge), missed) @ known)
