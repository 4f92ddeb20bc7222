"""The likelihood of some groups' kept and folded rows, with their effects integrated out."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.methods.smc.panel.design import PanelDesign
from streambma.inference.methods.smc.panel.differences import derivatives
from streambma.inference.methods.smc.panel.integral import GroupedRows, Integral
from streambma.inference.methods.smc.panel.quadrature import normal_rule
from streambma.inference.methods.smc.records import Records
from streambma.inference.methods.smc.state import SmcState
from streambma.numerics.quadratic import Quadratic

# Rows times nodes times parameters in one block of groups.
_BLOCK_CELLS = 2_000_000


class PanelLikelihood:
    """The log-likelihood of some `groups`, listed in increasing order, up to a term that involves only the others."""

    def __init__(self, design: PanelDesign, state: SmcState, groups: Ints) -> None:
        self.design, self.groups, outer = design, groups, design.outer
        place = np.full(len(design.context.groups), -1)
        place[groups] = np.arange(len(groups))
        parts = [chunk.take(np.flatnonzero(place[design.columns.groups(chunk)] >= 0)) for chunk in state.chunks]
        rows = Records.join([Records.empty(), *filter(len, parts)], outer.columns.width)
        rows = rows.take(np.argsort(design.columns.groups(rows), kind="stable"))
        self._rows, self._values = outer.observations(rows), design.values(rows)
        self._place = place[design.columns.groups(rows)]
        # Rows that stand for the folded ones: what multiplies the effects, and the working design and response.
        self._normal_values, self._normal = np.zeros((0, design.columns.order)), np.zeros((0, design.width + 1))
        self._within, self._folded_weight = Quadratic.empty(design.width), 0.0
        if state.folded:
            self._take_folded(state)

    def _take_folded(self, state: SmcState) -> None:
        assert state.folded and state.panel and state.panel.sums
        outer, basis = self.design.outer, self.design.outer.basis
        sums = state.panel.sums.widen(outer.columns.places(state.folded.keys), len(outer.columns.keys))
        self._normal_values, table = sums.rows(self.groups[self.groups < len(sums.gram)])
        columns, one = np.append(basis.columns, len(outer.columns.keys)), table[:, :1]
        centred = table[:, columns + 1] + one * (sums.origin[columns] - np.append(basis.centre, outer.level))
        self._normal = np.hstack([one, centred / np.append(basis.unit, 1.0)])
        whole = outer.summarised(state.folded.over(outer.columns).moments)
        assert whole.summary
        # What those rows leave of the folded rows' sum of squares has no part in these groups' effects.
        products = self._normal.T @ self._normal
        self._within = whole.summary + Quadratic(-products[:-1, :-1], -products[-1, :-1], products[-1, -1] / 2)
        self._folded_weight = whole.summarised

    def integrals(self, point: Floats, *, checking: bool = False) -> Iterator[Integral]:
        """The integrals at `point`, a block of groups at a time, in order. `checking` uses a finer quadrature rule."""
        at, order, rows = self.design.parameters(point), self.design.columns.order, self._rows
        normal_place = np.arange(len(self._normal)) // order
        sizes = 1 + np.bincount(np.append(self._place, normal_place), minlength=len(self.groups))
        rule = normal_rule(order, quadratic=self.design.outer.gaussian, checking=checking)
        block = np.cumsum(sizes) * (len(rule[1]) * (len(point) + 8)) // _BLOCK_CELLS
        for first, end in pairwise([*np.unique(block, return_index=True)[1].tolist(), len(block)]):
            exact, folded = slice(*self._place.searchsorted([first, end])), slice(first * order, end * order)
            design, normal = rows.dense[exact], self._normal[folded]
            if rows.groups.shape[1]:
                design = np.hstack([design, rows.groups[exact].toarray()])
            grouped = GroupedRows(
                self.design.family,
                end - first,
                np.append(self._place[exact], normal_place[folded]) - first,
                np.vstack([design, normal[:, :-1]]),
                np.vstack([self._values[exact], self._normal_values[folded]]),
                np.append(rows.response[exact], normal[:, -1]),
                np.append(rows.offset[exact], np.zeros(len(normal))),
                rows.weight[exact],
            )
            yield Integral(grouped, at, rule)

    def expand(self, point: Floats, *, checking: bool = False) -> tuple[Quadratic, Floats]:
        """The log-likelihood as a quadratic in the distance from a point, and the groups' mean effects there."""
        total, effects = None, []
        for integral in self.integrals(point, checking=checking):
            total = integral.expansion() + total if total else integral.expansion()
            effects.append(integral.mean)
        assert total
        return self._chained(total, point) + self._within_groups(point), np.concatenate(effects)

    def _chained(self, expansion: Quadratic, point: Floats) -> Quadratic:
        """Apply the chain rule, to go from the parameters of `Integral.expansion` to those of a `PanelDesign` point."""
        design, width, below = self.design, self.design.width, np.tril_indices(self.design.columns.order)
        _, slopes, bends = derivatives(lambda variances: design.root(variances)[:, *below], point[width:])
        own = [-1] if design.outer.gaussian else list(range(1, 1 + len(design.family.parameters)))
        identity = np.eye(len(point))
        jacobian = np.vstack([identity[:width], identity[own], np.pad(slopes.T, ((0, 0), (width, 0)))])
        precision = jacobian.T @ expansion.precision @ jacobian
        precision[width:, width:] -= bends @ expansion.linear[width + len(own) :]
        return Quadratic(precision, expansion.linear @ jacobian, expansion.constant)

    def _within_groups(self, point: Floats) -> Quadratic:
        within, coefficients = self._within, point[: self.design.width]
        gradient, value = within.linear - within.precision @ coefficients, float(within.at(coefficients))
        here = Quadratic(within.precision, gradient, value).widen(np.arange(len(coefficients)), len(point))
        if not self.design.outer.gaussian:
            return here
        # With s = log σ, the log-likelihood is that times exp(−2s), less s for each row.
        here = here.scaled(np.exp(-2 * point[-1]))
        here.precision[-1] = here.precision[:, -1] = 2 * here.linear
        here.precision[-1, -1], here.linear[-1] = -4 * here.constant, -2 * here.constant - self._folded_weight
        return Quadratic(here.precision, here.linear, float(here.constant - self._folded_weight * point[-1]))
