"""Does one variable's effect depend on another? The product of every two of their columns is tested."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from streambma.arrays import Ints
from streambma.checks.base import Check, listed
from streambma.checks.expansion import ExpandedRows
from streambma.checks.findings import Finding, named
from streambma.checks.fitting import CheckedFit, Tests, critical
from streambma.checks.sums import Sum
from streambma.config.model import ModelSpec
from streambma.formula.syntax import column_names
from streambma.results import Caveat


class Interaction(Check):
    def record(self, rows: ExpandedRows) -> dict[str, Sum]:
        crossed, powers, sloped, axis = rows.crossed, rows.powers, rows.sloped, rows.sloped_axis
        first, second, places = _pairs(len(crossed))
        working = (crossed[first] * crossed[second]) @ rows.by_predictor[sloped].transpose(0, 2, 1)
        information = (powers * rows.curvature.diagonal().T[sloped, None]) @ powers.T
        return {
            "products": Sum(f"{axis}ffc", working[:, places]),
            "product information": Sum(f"{axis}qq", information),
            "product squares": Sum(f"{axis}qq", (powers * rows.squares[sloped, None]) @ powers.T, 2),
        }

    def findings(self, fit: CheckedFit) -> Iterator[Finding]:
        crossed, sums = fit.variables.crossed, fit.sums
        sizes, size = [len(variable.columns) for variable in crossed], len(sums.crossed) + 1
        owner = np.repeat(np.arange(len(crossed)), sizes)
        first, second = np.nonzero(owner[:, None] < owner)
        squared = slice(None), first + size, second + size
        working = sums["products"][:, first + 1, second + 1]
        tests = fit.test(working, sums["product information"][squared], sums["product squares"][squared])
        # The two levels of a factor give the same test twice.
        once = np.repeat([0.5 if count == 2 else 1.0 for count in sizes], sizes)
        among = round(float(((tests.gain > 0) * once[first] * once[second]).sum()))
        pair = owner[first] * len(crossed) + owner[second]
        for number in dict.fromkeys(pair[tests.squared_z.max(axis=0) > critical(among)].tolist()):
            one, other = crossed[number // len(crossed)], crossed[number % len(crossed)]
            # The product of x and I(x^2) is a matter of shape.
            if set(column_names([one.node])) != set(column_names([other.node])):
                yield from fit.finding(Tests(*(part[:, pair == number] for part in tests)), among, one, other)

    def caveats(self, fit: CheckedFit, findings: Sequence[Finding], spec: ModelSpec) -> Iterator[Caveat]:
        if not findings:
            return
        shown, terms = named(findings)
        pairs = [(own.first, own.second) for own in shown if own.second]
        message = (
            f"The effect of {terms[0]} depends on {terms[1]}, so one figure for each can mislead. With their "
            f"interaction the model would explain {fit.share_text(shown[0].gain)}. "
        )
        if others := [f"{one.term} with {other.term}" for one, other in pairs[1:]]:
            message += f"The same holds for {listed(others)}. "
        message += f"Add {' + '.join(f'{one.written}:{other.written}' for one, other in pairs)} to the formula."
        yield Caveat(kind="interaction", terms=terms, message=message)


@cache
def _pairs(size: int) -> tuple[Ints, Ints, Ints]:
    """The two indices of each entry of a triangle, and for each entry of the square its place in that triangle."""
    first, second = np.tril_indices(size)
    places = np.zeros((size, size), dtype=np.int64)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places
