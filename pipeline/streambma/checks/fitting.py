"""The model with every term, fitted to the checked rows, and score tests of columns that it lacks.

For such a column z, let U be its score at that fit, and V its information after allowing for the model's columns.
Adding z would explain a further U²/V, on the scale of the deviance. That is called its gain.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from streambma.arrays import Floats, Ints
from streambma.checks.expansion import ExpandedRows
from streambma.checks.findings import Finding
from streambma.checks.sums import CheckSums, Sum
from streambma.checks.variables import Variable, Variables
from streambma.inference.method import Context

# The chance that one check speaks of a model that is right. It is shared among that check's tests.
LEVEL = 0.01
# With enough rows every test rejects. So a gain must be some share of what the model explains, or leaves unexplained.
# A smaller share will do if the gain is large beside what its own term explains. Each pair has those two shares.
_NOTABLE = ((0.025, 0.0), (0.01, 0.2), (0.002, 1.0))
# Of a column's information: a ridge, since the stored columns include baselines; and what an aliased column keeps.
_RIDGE, _ALIASED = 1e-10, 1e-5
# Rows count as sorted by their outcome if it goes one way this much less often than it would by chance.
_SORTED = 0.05


def record(rows: ExpandedRows) -> dict[str, Sum]:
    """The sums that every test needs."""
    window, feeds, size = rows.window, rows.wiring.feeds, len(rows.design)
    quadratic = np.zeros((size + 1, size + 1))
    for predictor, table in enumerate(rows.by_predictor):
        quadratic[:-1][feeds == predictor] = rows.design[feeds == predictor] @ table.T
    quadratic[-1] = quadratic[:, -1]
    if rows.family.free_dispersion:
        quadratic[-1, -1] = (rows.by_predictor[0, -1] ** 2 / np.maximum(rows.curvature[0, 0], 1e-300)).sum()
    information = rows.curvature.diagonal().T[rows.sloped].sum(axis=0)
    own = window.design[:, : rows.wiring.count - 1].sum(axis=1)
    outcomes = np.array([rows.observed_and_expected[0], own * rows.family.timed])
    steps, count = np.diff(outcomes), len(window)
    order = (steps > 0).sum(axis=1), (steps < 0).sum(axis=1), outcomes.sum(axis=1), (outcomes**2).sum(axis=1)
    return {
        "quadratic": Sum("cc", quadratic),
        "totals": Sum(".", np.array([window.weight.sum(), information.sum()])),
        "variances": Sum(
            ".", np.array([information @ (window.cases / rows.repeats), rows.squares[rows.sloped].sum()]), 2
        ),
        "order": Sum("..", np.array([*order, [count, 1]], dtype=np.float64)),
    }


def is_sorted_by_outcome(sums: CheckSums) -> bool:
    """Whether the rows came in several windows, in the order of their response or of their time to an event."""
    rises, falls, total, squares, (count, windows) = sums["order"]
    spread, several = np.minimum(squares / count - (total / count) ** 2, 0.25), windows * sums.rows / count > 1.5
    return bool(several and (np.minimum(rises, falls) < _SORTED * (count - windows) * spread).any())


class Tests(NamedTuple):
    """For each of some added columns, its gain and its squared z-score. Both are 0 if the model has that column."""

    gain: Floats
    squared_z: Floats


class CheckedFit:
    """`dependence` says how many times the dependence between rows widens the variances of some stored columns."""

    def __init__(
        self, sums: CheckSums, context: Context, variables: Variables, dependence: Callable[[Ints], float]
    ) -> None:
        self.context, self.variables, self.dependence = context, variables, dependence
        self.family, self._stored = context.wiring.family, sums.of(variables)
        quadratic, (self.weight, information) = sums["quadratic"], sums["totals"]
        self.information, linear = quadratic[:-1, :-1], quadratic[:-1, -1]
        unit = np.sqrt(np.where(self.information.diagonal() > 0, self.information.diagonal(), 1.0))
        scaled = self.information / np.outer(unit, unit) + _RIDGE * np.eye(len(unit))
        # The covariance is root' root. Only products with the root keep their digits beside the ridge.
        self.root = np.linalg.inv(np.linalg.cholesky(scaled)) / unit
        self._whitened = self.root @ linear
        self.estimate = self._whitened @ self.root
        dispersion = 1.0
        if self.family.free_dispersion:
            residual = max(quadratic[-1, -1] - self._whitened @ self._whitened, 1e-9 * quadratic[-1, -1])
            dispersion = residual / max(self.weight - len(context.basis.places) * self.weight / sums.rows, 1e-9)
        by_model, by_rows = sums["variances"]
        # What ageing, sampling and survey weights do to the variance of a sum.
        self.weighting = float(by_model / information)
        self._least_variance = dispersion * self.weighting
        self._unexplained = self.weight * max(dispersion, by_rows / by_model)

    @cached_property
    def sums(self) -> CheckSums:
        """With the crossed columns about their means."""
        return self._stored.about(self.context.moments.mean[self._stored.crossed])

    def score(self, working: Floats) -> Floats:
        """At the estimate, from sums whose last axis is c."""
        return np.asarray(working[..., -1] - working[..., :-1] @ self.estimate)

    def absorbed(self, working: Floats) -> Floats:
        """How much of a column's information is used up in estimating the model's own coefficients."""
        whitened = working[..., :-1] @ self.root.T
        return np.asarray(np.vecdot(whitened, whitened))

    def test(self, working: Floats, information: Floats, squares: Floats) -> Tests:
        """Each argument is a sum over rows: of z times `ExpandedRows.working`, and of z² times the curvature and the
        squared score.

        The variance is the model's or the rows' own, whichever is larger. The first is too small if variances differ,
        and the second if events are rare.
        """
        left = information - self.absorbed(working)
        usable = (left > _ALIASED * information) & (information > 0)
        gain = self.score(working) ** 2 / np.where(usable, left, np.inf)
        return Tests(gain, gain / np.maximum(squares / np.where(usable, information, 1.0), self._least_variance))

    def finding(self, tests: Tests, among: int, first: Variable, second: Variable | None) -> Iterator[Finding]:
        """The largest gain that is beyond chance, `among` so many tests, if it also matters."""
        if tests.squared_z.max() <= (limit := critical(among)):
            return
        involved = [variable.involved for variable in (first, second) if variable]
        limit *= self.dependence(np.concatenate(involved))
        best = np.where(tests.squared_z > limit, tests.gain, 0.0).argmax()
        gain, squared_z = float(tests.gain.flat[best]), float(tests.squared_z.flat[best])
        whole, own = min(self.explained, self._unexplained), min(map(self._explained_by, involved))
        notable = min(max(of_whole * whole, of_own * own) for of_whole, of_own in _NOTABLE)
        if squared_z > limit and gain > notable:
            yield Finding(first, second, gain, max(notable, gain * limit / squared_z))

    @cached_property
    def explained(self) -> float:
        """By all the slopes together."""
        wiring = self.context.wiring
        return self._explained_by(np.setdiff1d(np.arange(wiring.count - 1, len(wiring.sources)), wiring.strata))

    def _explained_by(self, columns: Ints) -> float:
        """What would be lost without these stored columns."""
        along = np.linalg.qr(self.root[:, columns + 1])[0].T @ self._whitened
        return float(along @ along)

    def share_text(self, gain: float) -> str:
        """Such as "12% more", for what the model would explain."""
        if gain > self.explained:
            return "more than twice as much"
        return f"about {gain / self.explained:.{0 if gain > 0.02 * self.explained else 1}%} more"


def critical(among: int) -> float:
    """The squared z-score that one of so many tests must reach."""
    return float(special.ndtri(LEVEL / 2 / max(among, 1)) ** 2)
