"""Find the coefficients whose maximum-likelihood estimate is infinite, as flags over the basis's columns."""

from collections.abc import Iterator

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.families.kernel import NO_CURVATURE, OBSERVED
from streambma.inference.glm.newton import maximise_all
from streambma.inference.glm.objective import Objective, Workspace, evaluate
from streambma.inference.method import Context
from streambma.numerics.linalg import cholesky, inverse_root
from streambma.numerics.newton import ascend

_ALMOST_FLAT, _LEAST_GAIN = 1e-6, 1e-2


def separates_wholly(objective: Objective, start: Floats) -> bool:
    """Whether Newton's method, with no prior, comes to put every binary outcome on its own side.

    In a wide model that proves in a few steps what `runs_away` would take a hundred to find.
    """
    flat, side = objective._replace(log_f=np.zeros(len(start))), 2 * objective.observed - 1
    work = Workspace.of(flat)

    def expand(point: Floats) -> tuple[Floats | None, bool]:
        if np.all(np.sign(point @ flat.design) == side):
            return None, True
        evaluate(flat, work.columns, point, work, OBSERVED)
        step = np.asarray(np.linalg.solve(work.curvature, work.gradient), np.float64)
        return step if step @ work.gradient > _LEAST_GAIN else None, False

    return ascend(lambda point: evaluate(flat, work.columns, point, work, NO_CURVATURE), expand, start)[1]


def runs_away(objective: Objective, start: Floats, null: Floats) -> Flags:
    """Flag the separating coefficients, by fitting under an almost flat prior.

    Such a coefficient grows until its rows have no weight left, so its variance becomes huge. A nearly aliased column
    also has a huge variance, but it has one at the `null` estimate too, which tells the two apart.
    """
    flat = objective._replace(log_f=np.full(len(start), _ALMOST_FLAT))
    variance = maximise_all(flat, start).variance[0, 1:]
    huge = (variance > 0.01 / _ALMOST_FLAT) & (np.arange(1, len(start)) >= objective.leading)
    if not huge.any():
        return huge
    factor = flat.expand(null).precision
    cholesky(factor, len(factor))
    return np.asarray(huge & (variance > 100 * np.square(inverse_root(factor)[1:]).sum(axis=1)))


def pure_groups(context: Context) -> Flags:
    """Flag the 0/1 columns that separate because the rows with one of their values all lack some outcome.

    The stream's moments show this exactly, even when the rows have been folded into a finite quadratic.
    """
    basis, wiring = context.basis, context.wiring
    slopes = np.arange(len(basis.columns)) >= basis.leading - 1
    found, sources = np.zeros(len(slopes), dtype=np.bool_), wiring.sources[basis.columns]
    if not (flags := context.moments.indicators[:-1]).any():
        return found
    term = np.array([term for term, _ in context.cells], dtype=np.int64)
    baseline = np.array([len(cell) == 1 for _, cell in context.cells], dtype=np.bool_) & (term >= 0)
    baseline[wiring.sources[context.candidates.columns]] = False
    # A term that is split into its levels has no baseline.
    baseline &= np.isin(term, context.candidates.terms)
    for feeds, inside, outside in lacking_outcomes(context):
        # Every level is measured from the baseline, so a pure baseline sends them all to infinity.
        pure = (flags & (inside | outside)) | np.isin(term, term[flags & inside & baseline])
        found |= pure[sources] & slopes & (feeds is None or basis.feeds[1:] == feeds)
    return found


def lacking_outcomes(context: Context) -> Iterator[tuple[int | None, Flags, Flags]]:
    """For each outcome that a finite estimate needs, find the 0/1 columns that never occur with it.

    Yields the linear predictor that needs the outcome, or None if all do; flags for the columns whose rows with a 1
    lack it; and flags for those whose rows with a 0 lack it.
    """
    moments, family, used = context.moments, context.wiring.family, context.wiring.in_use.tolist()
    share = moments.mean[:-1]

    def lacking(column: int, *, complement: bool) -> tuple[Flags, Flags]:
        rate = moments.mean[column]
        joint, slack = moments.scatter[:-1, column] / moments.weight + share * rate, 1e-12 * rate
        rate, joint = (1 - rate, share - joint) if complement else (rate, joint)
        return joint <= slack, rate - joint <= slack

    if family.slopes_by_outcome:
        yield from ((own + 1 if own != used[0] else None, *lacking(own, complement=False)) for own in used)
    elif family.ordered:
        yield from ((None, *lacking(own, complement=True)) for own in (used[0], used[-1]))
    else:
        yield from ((None, *lacking(-1, complement=side)) for side in (False, True)[: 1 + family.binary])
