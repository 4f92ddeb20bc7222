"""Take rows into a panel's state.

The integrated log-likelihood is a sum over groups. So a window changes its expansion by the terms of the groups that it
touches, and by nothing else. All groups are gone through again only when the estimate has left the point of expansion,
which takes ever more rows.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from streambma.arrays import Floats, Ints
from streambma.inference.methods.smc import sampler
from streambma.inference.methods.smc.learner import Learner
from streambma.inference.methods.smc.likelihood import ParticleLikelihood
from streambma.inference.methods.smc.moves import Mover
from streambma.inference.methods.smc.panel import folding
from streambma.inference.methods.smc.panel.design import PanelDesign
from streambma.inference.methods.smc.panel.likelihood import PanelLikelihood
from streambma.inference.methods.smc.panel.mode import Normal, refit
from streambma.inference.methods.smc.panel.state import Expansion, PanelState
from streambma.inference.methods.smc.records import Records, keep
from streambma.inference.methods.smc.state import SmcState
from streambma.inference.methods.smc.target import Target
from streambma.inference.methods.smc.weights import effective_size, reweighted, stratified_normal
from streambma.numerics.quadratic import Quadratic

# An expansion serves while `Normal.error` and `Normal.curved` stay below these.
_TOLERATED_ERROR, _TOLERATED_MOVE = 0.03, 0.15
# Beyond this error, as after a gross outlier, the last estimate is a worse start than none.
_WILD_ERROR = 1000.0
_MOST_REFITS = 4


class _QuadraticLikelihood(ParticleLikelihood):
    def value(self, coefficients: Floats, dispersion: Floats) -> Floats:
        assert self.summary
        return self.summary.at(coefficients)


class PanelLearner:
    """Updates a panel's state for one window, during which the design and the random generator are fixed."""

    def __init__(self, design: PanelDesign, particles: int) -> None:
        self._design, self._count, self._random = design, particles, design.generators[0]
        self._outer = Learner(design.outer, particles, self._random)

    def advance(self, state: SmcState, rows: Records, room: int) -> SmcState:
        """Learn from rows. Unless they are Gaussian, as many are kept as there is `room` for."""
        design, width = self._design, self._design.outer.columns.width
        touched, state = np.unique(design.columns.groups(rows)), self._with_current_columns(state)
        after = replace(state, count=state.count + len(rows))
        if design.outer.gaussian:
            return self._refitted_if_needed(
                self._with_groups_updated(state, folding.exactly(design, after, rows), touched)
            )
        chunks = keep(state.chunks, rows[:room], width) if room else state.chunks
        if len(rows) <= room:
            return self._refitted_if_needed(self._with_groups_updated(state, replace(after, chunks=chunks), touched))
        state = self._refitted_if_needed(
            self._with_groups_updated(state, replace(after, chunks=(*chunks, rows[room:])), touched)
        )
        return self._with_groups_updated(
            state, folding.approximately(design, state, rows[room:], self._point(state)), touched
        )

    def current(self, state: SmcState) -> SmcState:
        """The state brought up to date with the columns and settings, which may have changed since the last window."""
        state = self._with_current_columns(state)
        assert state.panel
        return (
            state
            if state.panel.expansion and self._outer.describes(state.particles)
            else self._refitted_if_needed(state)
        )

    def _with_current_columns(self, state: SmcState) -> SmcState:
        """The state with room for new groups, and its expansion converted to the current columns if possible."""
        design = self._design
        panel = state.panel or PanelState(np.zeros((0, design.columns.order)))
        effects = np.pad(panel.effects, ((0, len(design.context.groups) - len(panel.effects)), (0, 0)))
        expansion = panel.expansion and _with_current_columns(panel.expansion, design)
        return replace(state, panel=replace(panel, effects=effects, expansion=expansion))

    def _with_groups_updated(self, before: SmcState, after: SmcState, groups: Ints) -> SmcState:
        """Bring `after`'s expansion up to date, given that the rows of these groups alone have changed."""
        assert after.panel
        if not (old := after.panel.expansion):
            return after
        point, effects = self._point(after), after.panel.effects.copy()
        with np.errstate(all="ignore"):
            removed = PanelLikelihood(self._design, before, groups).expand(point)[0]
            added, effects[groups] = PanelLikelihood(self._design, after, groups).expand(point)
            quadratic = old.quadratic + added + removed.scaled(-1.0)
        expansion = replace(old, quadratic=quadratic) if np.isfinite(quadratic.precision).all() else None
        return replace(after, panel=replace(after.panel, effects=effects, expansion=expansion))

    def _refitted_if_needed(self, state: SmcState) -> SmcState:
        """Refit while the expansion is too far from the mode, which moves with the particles' variances."""
        design = self._design
        for attempt in range(_MOST_REFITS):
            assert state.panel
            panel, typical = state.panel, typical_variances(design, state)
            error, move = _distance(design, panel, typical)
            if not (error < _TOLERATED_ERROR and move < _TOLERATED_MOVE):
                start, allowance = self._start(state), np.zeros(design.scales.dimension)
                if panel.expansion and error < _WILD_ERROR:
                    start, allowance = self._point(state), panel.expansion.allowance
                everything = PanelLikelihood(design, state, np.arange(len(design.context.groups)))
                expansion, effects = refit(everything, start, allowance, typical)
                events = state.events | {"refits": state.events.get("refits", 0.0) + 1}
                state = replace(state, panel=replace(panel, effects=effects, expansion=expansion), events=events)
            elif attempt:
                break
            state = self._with_new_particles(state)
        return state

    def _with_new_particles(self, state: SmcState) -> SmcState:
        """Weigh the particles' variances by the new likelihood or, if that leaves too few, sample them anew."""
        assert state.panel and state.panel.expansion
        prior, old, count = self._design.outer.prior, state.particles, self._count
        likelihood = _QuadraticLikelihood(None, Normal(self._design, state.panel.expansion).of_coefficients())
        mover, known = Mover(self._random), old is not None and len(old.density) == count
        if known or not prior.dimension:
            variances = old.variances if old and known else np.zeros((count, 0))
            target = Target.of(prior, likelihood, variances[0], self._random)
            with np.errstate(all="ignore"):
                cloud = target.place(variances, stratified_normal(count, prior.width, self._random))
                gain = cloud.density - old.density if old and prior.dimension else np.zeros(count)
            weighed = reweighted(old.log_weight if old and prior.dimension else gain, gain)
            if weighed is not None and effective_size(weighed) >= count / 2:
                return self._outer.moved(state, sampler.Advance(cloud, weighed), mover)
        drawn = sampler.batch(prior, likelihood, count, mover, self._random)
        return self._outer.moved(state, replace(drawn, resamplings=1), mover)

    def _point(self, state: SmcState) -> Floats:
        assert state.panel and state.panel.expansion
        expansion = state.panel.expansion
        return np.append(self._design.outer.working(expansion.coefficients[None])[0], expansion.variances)

    def _start(self, state: SmcState) -> Floats:
        design, moments = self._design, self._design.context.moments
        point = np.zeros(design.width + design.scales.dimension)
        offsets = np.concatenate([[], *(chunk.offset for chunk in state.chunks)])
        point[0] = design.family.starting_intercept(float(moments.mean[-1]), moments.weight, offsets)
        for part in design.scales.every_component:
            point[design.width + part.first :][: part.order] = np.log(part.scale / 4)
        return point


def typical_variances(design: PanelDesign, state: SmcState) -> Floats:
    """The outer model's variance parameters: the particles' mean, or a guess."""
    if state.particles:
        return np.asarray(softmax(state.particles.log_weight) @ state.particles.variances)
    typical = np.zeros(design.outer.prior.dimension)
    for part in design.outer.prior.components:
        typical[part.first : part.first + part.order] = np.log(part.scale / 10)
    return typical


def _distance(design: PanelDesign, panel: PanelState, typical: Floats) -> tuple[float, float]:
    """`Normal.error` and `Normal.curved` for the step to the mode."""
    if not panel.expansion:
        return math.inf, math.inf
    normal = Normal(design, panel.expansion)
    step = normal.step(typical)
    return normal.error(step, panel.observed), normal.curved(step)


def _with_current_columns(old: Expansion, design: PanelDesign) -> Expansion | None:
    """Convert an expansion to the current working coefficients, or return None if that needs a refit.

    A new group of a smaller random term was a column of zeros so far, so it can be added. No other new column can.
    """
    keys, basis = design.outer.keys, design.outer.basis
    _, now, then = np.intersect1d(keys, old.keys, return_indices=True)
    if len(then) < len(old.keys) or np.count_nonzero(now < design.outer.dense_width - 1) < design.outer.dense_width - 1:
        return None
    size = design.width + len(old.variances)
    # The old distances, from the new.
    change = np.zeros((len(old.quadratic.linear), size))
    change[0, 0], change[0, now + 1] = 1.0, (old.centre[then] - basis.centre[now]) / basis.unit[now]
    change[then + 1, now + 1] = old.unit[then] / basis.unit[now]
    change[1 + len(then) :, design.width :] = np.eye(len(old.variances))
    coefficients = np.zeros(design.width)
    coefficients[np.append(0, now + 1)] = old.coefficients[np.append(0, then + 1)]
    quadratic = Quadratic(change.T @ old.quadratic.precision @ change, old.quadratic.linear @ change)
    return replace(old, keys=keys, centre=basis.centre, unit=basis.unit, coefficients=coefficients, quadratic=quadratic)
