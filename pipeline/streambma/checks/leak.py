"""Does one term all but give the outcome away? It may then have been recorded after the outcome, or made from it.

This needs only the moments, so it also works where nothing else is checked. Bins add what a straight line would miss.
"""

from collections.abc import Iterator

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.checks import bins
from streambma.checks.base import listed
from streambma.checks.sums import BIN_TOTALS, CheckSums
from streambma.checks.variables import Variable, Variables
from streambma.inference.method import Context
from streambma.results import Caveat

# The share of the outcome's variance that one term must explain: for events or categories, for a grade, and otherwise.
# A flag that matches an outcome of even odds in nine rows of ten explains 0.64.
_OF_EVENTS, _OF_GRADES, _OF_AMOUNTS = 0.6, 0.85, 0.95
# A true cause of an amount can explain that much too. But it leaves the other terms more than this part of their share.
_LEFT_TO_OTHERS, _BEYOND_DOUBT = 1 / 3, 0.99
_FEWEST_ROWS = 50


def leaks(context: Context, variables: Variables, sums: CheckSums | None) -> Iterator[Caveat]:
    if min(context.size, context.count) < _FEWEST_ROWS or not context.response_varies or not variables.every:
        return
    family, found = context.wiring.family, dict[str, float]()
    for variable, share, least in _shares(context, variables, sums):
        if least < _OF_AMOUNTS or family.timed or _explains_others_away(context, variable, share):
            found[variable.term] = max(share, found.get(variable.term, 0.0))
    if terms := sorted(found, key=lambda term: -found[term]):
        message = (
            f"{terms[0]} by itself explains {min(found[terms[0]], 1.0):.0%} of the variance of the outcome"
            + (f", and {listed(terms[1:])} nearly as much" if terms[1:] else "")
            + ". If it is recorded after the outcome, or is made from it, it hides the other terms' effects, and "
            f"cannot be known in time to predict: take {listed(terms)} out of the formula."
        )
        yield Caveat(kind="leak", terms=terms, message=message)


def _shares(context: Context, variables: Variables, sums: CheckSums | None) -> Iterator[tuple[Variable, float, float]]:
    """Each variable that explains too much of some form of the outcome, with its share and the limit for that."""
    moments, wiring, family = context.moments, context.wiring, context.wiring.family
    scatter, size = moments.scatter, min(context.size, context.count)
    for outcome, least in _outcomes(context):
        products = scatter @ outcome
        mean, whole = float(moments.mean @ outcome), float(products @ outcome)
        if least == _OF_EVENTS:
            # A share of several trials varies less than the trials do.
            whole, size = moments.weight * mean * (1 - mean), min(context.size, context.count)
            if moments.weight * min(mean, 1 - mean) < _FEWEST_ROWS / 5:
                continue
        single = products**2 / np.where(moments.varies, scatter.diagonal(), np.inf) / (whole or np.inf)
        # A factor explains no more than its levels do one by one.
        for variable in variables.every if single[wiring.count - 1 : -1].sum() >= least else ():
            if single[variable.columns].sum() >= least:
                share = _explained(scatter, variable.columns, products) / whole
                if (share := _beyond_chance(share, len(variable.columns), size)) >= least:
                    yield variable, share, least
    if sums and len(variables.binned) and not (family.least_squares or family.slopes_by_outcome):
        least = _OF_GRADES if family.ordered else _OF_EVENTS if family.binary or family.timed else _OF_AMOUNTS
        totals = sums.of(variables)[BIN_TOTALS][1:]
        weight, observed, squares = totals.sum(axis=1).T[[bins.WEIGHT, bins.OBSERVED, bins.OBSERVED_SQUARES]]
        level = observed**2 / np.maximum(weight, 1e-300)
        between = (totals[..., bins.OBSERVED] ** 2 / np.maximum(totals[..., bins.WEIGHT], 1e-300)).sum(axis=1) - level
        whole_by_bins = (observed if family.binary else squares) - level
        enough = (whole_by_bins > 1e-9 * level) & (observed >= _FEWEST_ROWS / 5) & (weight >= _FEWEST_ROWS)
        for at in np.flatnonzero(enough & (between >= least * whole_by_bins)).tolist():
            if (share := _beyond_chance(between[at] / whole_by_bins[at], bins.room_for(sums.rows), sums.rows)) >= least:
                yield variables.binned[at], share, least


def _outcomes(context: Context) -> Iterator[tuple[Floats, float]]:
    """The forms of the outcome, each as a combination of the moments' columns, and with its limit."""
    wiring, family = context.wiring, context.wiring.family

    def combined(columns: Ints | int, values: Floats | float = 1.0) -> Floats:
        outcome = np.zeros(len(context.moments.mean))
        outcome[columns] = values
        return outcome

    if family.categorical:
        yield from ((combined(column), _OF_EVENTS) for column in wiring.in_use.tolist())
    else:
        yield combined(-1), _OF_EVENTS if family.binary or family.timed else _OF_AMOUNTS
    if family.ordered:
        yield combined(wiring.in_use, np.arange(float(len(wiring.in_use)))), _OF_GRADES
    if family.timed:
        yield combined(wiring.in_use), _OF_AMOUNTS


def _explained(scatter: Floats, columns: Ints, products: Floats) -> float:
    """The sum of squares of the regression on these columns."""
    unit = np.sqrt(np.maximum(scatter.diagonal()[columns], 1e-300))
    right = products[columns] / unit
    correlation = scatter[np.ix_(columns, columns)] / np.outer(unit, unit)
    return float(right @ np.linalg.solve(correlation + 1e-10 * np.eye(len(columns)), right))


def _beyond_chance(share: float, columns: int, rows: float) -> float:
    """The adjusted R²."""
    return float(1 - (1 - share) * rows / (rows - columns)) if rows > 2 * columns else 0.0


def _explains_others_away(context: Context, variable: Variable, share: float) -> bool:
    """Whether the other terms add next to nothing beside this one, though without it they would."""
    scatter, rows = context.moments.scatter, min(context.size, context.count)
    every = np.unique(context.basis.columns[context.basis.leading - 1 :])
    if not len(others := np.setdiff1d(every, variable.involved)):
        return False
    alone, both, without = (
        _explained(scatter, columns, scatter[-1]) / scatter[-1, -1] for columns in (variable.columns, every, others)
    )
    chance, added = (len(others) + 4 * (2 * len(others)) ** 0.5) / rows, (both - alone) / max(1 - alone, 1e-9)
    return added <= _LEFT_TO_OTHERS * without + chance and (without > chance or share >= _BEYOND_DOUBT)
