"""Posterior summaries from weighted particles: fixed effects, curves, variance components and group effects."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import softmax

from streambma.arrays import Floats
from streambma.inference.methods.smc.design import Design
from streambma.inference.methods.smc.state import Particles
from streambma.inference.term_draws import GroupDraws, Multipliers, SmoothDraws
from streambma.numerics.quantiles import point_interval
from streambma.numerics.splines import spline_basis
from streambma.results import GroupEffect, Smooth, VarianceComponent

_GRID_POINTS = 101


class ParticleSummary:
    """Draws of the reported quantities, on the data's scale. Every array has a row for each particle."""

    def __init__(self, design: Design, particles: Particles) -> None:
        self.design, self._model = design, design.model
        probability = softmax(particles.log_weight)
        alive = probability > 0
        self.probability: Floats = probability[alive]
        self.coefficients, self.variances = particles.coefficients[alive], particles.variances[alive]
        self.random_components = design.prior.components[len(self._model.smooths) :]

    def moments(self, draws: Floats) -> tuple[Floats, Floats]:
        mean = self.probability @ draws
        return mean, np.sqrt(self.probability @ (draws - mean) ** 2)

    @cached_property
    def fixed(self) -> Floats:
        """The intercept and the basis's slopes. Curves average zero over the rows, so the intercept has their level."""
        fixed: Floats = self.coefficients[:, : len(self.design.prior.precision)].copy()
        for index, curve in enumerate(self.design.placement.curves):
            fixed[:, 0] += self._curve_coefficients(index) @ curve.totals[1:] / curve.totals[0]
        return fixed

    def curve(self, index: int, x: Floats) -> Floats:
        curve = self.design.placement.curves[index]
        centred = np.column_stack([x, spline_basis(curve.knots, x)]) - curve.totals[1:] / curve.totals[0]
        return np.asarray(self._curve_coefficients(index) @ centred.T)

    def effects(self, index: int) -> Floats:
        """A random term's effects, as (particle, group, effect), its intercepts being at zero of each slope."""
        return self.random_components[index].effects(self.coefficients) @ self._uncentring(index).T

    @cached_property
    def components(self) -> dict[tuple[str, str], Floats]:
        """Standard deviations and correlations, by term and name."""
        model, prior, draws = self._model, self.design.prior, {}
        for smooth, part in zip(model.smooths, prior.components, strict=False):
            draws[model.term_names[smooth.term], "sd(curve)"] = part.root(self.variances)[:, 0, 0]
        for index, (term, part) in enumerate(zip(model.random, self.random_components, strict=True)):
            root = self._uncentring(index) @ part.root(self.variances)
            draws |= spreads(model.term_names[term.term], term.effects, root)
        if prior.residual:
            draws["Residual", "sd"] = np.sqrt(prior.dispersion(self.variances))
        return draws

    def named_components(self) -> dict[str, Floats]:
        return {f"{term} {name}": draws for (term, name), draws in self.components.items()}

    def monitored(self) -> dict[str, Floats]:
        """The fixed effects, each curve at three points, and the variance components."""
        context, names = self.design.context, self._model.term_names
        draws = {"Intercept": self.fixed[:, 0]}
        for place, column in enumerate(context.basis.columns.tolist(), 1):
            term, cell = context.cells[column]
            if column not in self.design.columns.curved:
                draws[(names[term] if term >= 0 else "log") + (f"[{', '.join(cell)}]" if cell else "")] = self.fixed[
                    :, place
                ]
        for index, (smooth, curve) in enumerate(zip(self._model.smooths, self.design.placement.curves, strict=True)):
            points = np.quantile(curve.knots, [0.25, 0.5, 0.75] if curve.placed else [])
            labels = [f"{names[smooth.term]} at {point:.6g}" for point in points]
            draws |= dict(zip(labels, self.curve(index, points).T, strict=True))
        return draws | self.named_components()

    def smooths(self, level: float) -> Iterator[Smooth]:
        for index, (smooth, curve) in enumerate(zip(self._model.smooths, self.design.placement.curves, strict=True)):
            grid = np.unique(np.linspace(curve.extremes[0], curve.extremes[-1], _GRID_POINTS))
            mean, _, lower, upper = self.figures(self.curve(index, grid), level).T.tolist()
            yield Smooth(
                term=self._model.term_names[smooth.term], grid=grid.tolist(), mean=mean, lower=lower, upper=upper
            )

    def variance_components(self, level: float) -> Iterator[VarianceComponent]:
        for (term, name), draws in self.components.items():
            ((mean, sd, lower, upper),) = self.figures(draws[:, None], level).tolist()
            yield VarianceComponent(term=term, name=name, mean=mean, sd=sd, lower=lower, upper=upper)

    def group_effects(self, level: float) -> Iterator[GroupEffect]:
        for index, (random, groups) in enumerate(zip(self._model.random, self.design.columns.groups, strict=True)):
            term = self._model.term_names[random.term]
            labels = [(self.design.context.cells[column][1][0], name) for column in groups for name in random.effects]
            figures = self.figures(self.effects(index).reshape(len(self.probability), -1), level).tolist()
            for (group, name), (mean, sd, lower, upper) in zip(labels, figures, strict=True):
                yield GroupEffect(term=term, group=group, name=name, mean=mean, sd=sd, lower=lower, upper=upper)

    def smooth_draws(self) -> tuple[SmoothDraws, ...]:
        parts = zip(self._model.smooths, self.design.columns.curved, self.design.placement.curves, strict=True)
        return tuple(
            SmoothDraws(
                smooth.term,
                column,
                curve.knots,
                curve.totals[2:] / curve.totals[0],
                self._curve_coefficients(at)[:, 1:],
            )
            for at, (smooth, column, curve) in enumerate(parts)
        )

    def group_draws(self) -> tuple[GroupDraws, ...]:
        columns, placement = self.design.columns, self.design.placement
        return tuple(
            GroupDraws(
                self._model.random[at].term,
                columns.groups[at],
                Multipliers(columns.slopes[at], placement.centres[at]),
                part.effects(self.coefficients),
                part.root(self.variances),
            )
            for at, part in enumerate(self.random_components)
        )

    def figures(self, draws: Floats, level: float) -> Floats:
        return np.column_stack([*self.moments(draws), *point_interval(self.probability, draws, level)])

    def _curve_coefficients(self, index: int) -> Floats:
        """Draws of a smooth's linear slope, then of its spline coefficients. A constant or aliased x has slope 0."""
        place = np.flatnonzero(self.design.context.basis.columns == self.design.columns.curved[index])
        slope = self.coefficients[:, place + 1].sum(axis=1)
        return np.column_stack([slope, self.coefficients[:, self.design.prior.components[index].coefficients]])

    def _uncentring(self, index: int) -> Floats:
        centres = self.design.placement.centres[index]
        matrix = np.eye(len(centres))
        matrix[0] -= centres
        return matrix


def spreads(term: str, effects: tuple[str, ...], root: Floats) -> dict[tuple[str, str], Floats]:
    """A random term's sds and correlations, from draws of a square root of its covariance."""
    sd, covariance = np.linalg.norm(root, axis=2), root @ root.mT
    draws = {(term, f"sd({effect})"): sd[:, i] for i, effect in enumerate(effects)}
    for (i, first), (j, second) in combinations(enumerate(effects), 2):
        draws[term, f"cor({first}, {second})"] = covariance[:, i, j] / sd[:, i] / sd[:, j]
    return draws
