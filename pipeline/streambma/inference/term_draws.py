"""What smooths and random terms add to a linear predictor. Results have the axes (draw, row).

Every `design` here is the stored one, and `term` is a term's number in the formula.
"""

from dataclasses import dataclass

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.numerics.splines import spline_basis


@dataclass(frozen=True)
class SmoothDraws:
    """A smooth's spline part. Its basis columns average `centre` over the rows that were learned."""

    term: int
    column: int
    knots: Floats
    centre: Floats
    coefficients: Floats

    def added(self, design: Floats) -> Floats:
        return np.asarray(self.coefficients @ spline_basis(self.knots, design[:, self.column]).T)


@dataclass(frozen=True)
class Multipliers:
    """What multiplies each of a random term's effects: 1 for its intercept, and then its slopes' centred columns."""

    slopes: Ints
    centres: Floats

    def of(self, design: Floats) -> Floats:
        ones = np.ones((len(design), len(self.centres) - len(self.slopes)))
        return np.asarray(np.column_stack([ones, design[:, self.slopes]]) - self.centres)


@dataclass(frozen=True)
class GroupDraws:
    """A random term with a stored column for each group. `effects` has the axes (draw, group, effect).

    `roots` are draws of the Cholesky factor of a group's covariance.
    """

    term: int
    columns: Ints
    multipliers: Multipliers
    effects: Floats
    roots: Floats

    def groups(self, design: Floats) -> Ints:
        """Each row's group, or −1 for one that has not been seen."""
        return np.rint(design[:, self.columns] @ np.arange(1.0, len(self.columns) + 1)).astype(np.int64) - 1

    def values(self, design: Floats) -> Floats:
        return self.multipliers.of(design)

    def draws(self, groups: Ints, values: Floats) -> Floats:
        return np.asarray(np.einsum("dnq,nq->dn", self.effects[:, groups], values))


@dataclass(frozen=True)
class GroupMoments:
    """The posterior of some groups' effects, given the other parameters. The first axis is the group.

    `sensitivity` is how the mean moves with the outer model's working coefficients.
    """

    mean: Floats
    covariance: Floats
    third: Floats
    sensitivity: Floats

    def draws(self, groups: Ints, values: Floats, moves: Floats, noise: Floats) -> Floats:
        """Draws of what their groups' effects add to some rows' predictors.

        Each draw has a row of `moves`, which is its coefficients' distance from their mean, and a standard normal
        `noise`. The noise is given the posterior's variance, and its skewness by Cornish and Fisher's expansion.
        """
        variance = np.maximum(np.einsum("npq,np,nq->n", self.covariance[groups], values, values), 0.0)
        third = np.einsum("npqr,np,nq,nr->n", self.third[groups], values, values, values)
        # No distribution on a few nodes is more skewed than this, but rounding can make it seem so.
        skew = np.clip(third / np.maximum(variance, 1e-100) ** 1.5, -1e6, 1e6) / 6
        shaped = (noise[:, None] + np.outer(noise**2 - 1, skew)) / np.sqrt(1 + 2 * skew**2)
        moved = moves @ np.einsum("nqp,nq->pn", self.sensitivity[groups], values)
        return np.asarray(np.vecdot(self.mean[groups], values) + moved + np.sqrt(variance) * shaped)


@dataclass(frozen=True)
class PanelDraws:
    """The terms of a panel's large grouping, whose stored `column` holds each row's group number, from 1.

    `moments` are those of the groups that are `listed`, in rising order.
    """

    term: int
    column: int
    multipliers: tuple[Multipliers, ...]
    listed: Ints
    moments: GroupMoments
    moves: Floats
    noise: Floats
    roots: Floats

    def groups(self, design: Floats) -> Ints:
        return design[:, self.column].astype(np.int64) - 1

    def values(self, design: Floats) -> Floats:
        return np.hstack([own.of(design) for own in self.multipliers])

    def draws(self, groups: Ints, values: Floats) -> Floats:
        return self.moments.draws(self.listed.searchsorted(groups), values, self.moves, self.noise)


@dataclass(frozen=True)
class TermDraws:
    """`noise` is standard normal, and gives each draw's effect for a group that has not been seen."""

    smooths: tuple[SmoothDraws, ...]
    groups: tuple[GroupDraws, ...]
    noise: Floats
    panel: PanelDraws | None = None

    def added(self, design: Floats, weight: Floats, family: Family, *, spread: bool) -> Floats:
        """A new group's effects are drawn from their prior."""
        added, unseen = np.zeros((2, len(weight), len(design)))
        for smooth in self.smooths:
            added += smooth.added(design)
        for term in self._random:
            groups, values = term.groups(design), term.values(design)
            known = groups >= 0
            added[:, known] += term.draws(groups[known], values[known])
            unseen[:, ~known] += np.sum((values[~known] @ term.roots) ** 2, axis=2)
        if unseen.any() and (spread or not family.least_squares):
            if not (family.binary or spread):
                # exp(σ²/2) has no posterior mean under a prior with such tails.
                unseen[:] = np.quantile(unseen, 0.5, axis=0, weights=weight, method="inverted_cdf")
            added += np.sqrt(unseen) * self.noise[:, None]
        return added

    def contributions(self, design: Floats, weight: Floats) -> dict[int, Floats]:
        """By term, the posterior mean of what it adds to each row. A curve averages zero, and a new group adds 0."""
        found = {own.term: weight @ own.added(design) - weight @ own.coefficients @ own.centre for own in self.smooths}
        for term in self._random:
            groups, found[term.term] = term.groups(design), np.zeros(len(design))
            known = groups >= 0
            found[term.term][known] = weight @ term.draws(groups[known], term.values(design)[known])
        return found

    @property
    def terms(self) -> list[int]:
        return [own.term for own in self.smooths] + [own.term for own in self._random]

    @property
    def _random(self) -> list[GroupDraws | PanelDraws]:
        return [*self.groups, *([self.panel] if self.panel else [])]
