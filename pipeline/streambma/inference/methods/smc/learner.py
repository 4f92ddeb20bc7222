"""Take rows into the state: warm up, carry the particles along, and check them (Algorithm 4)."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from streambma.arrays import Floats
from streambma.inference.methods.smc import sampler
from streambma.inference.methods.smc.design import Design
from streambma.inference.methods.smc.likelihood import ParticleLikelihood, in_parameters
from streambma.inference.methods.smc.moves import QUARTER_TURN, Mover
from streambma.inference.methods.smc.records import Records, keep
from streambma.inference.methods.smc.state import FoldedMoments, Particles, SmcState
from streambma.inference.methods.smc.summaries import ParticleSummary
from streambma.inference.methods.smc.target import Cloud
from streambma.inference.methods.smc.validation import compare
from streambma.inference.methods.smc.weights import effective_size, reweighted

# A window of at most this share of the rows so far only reweights the particles, without moving them, provided that
# this share of their effective sample size remains.
_SMALL_WINDOW, _KEPT_SIZE = 0.02, 0.7


class Learner:
    """Updates an `SmcState` for one window, during which the design and the random generator are fixed."""

    def __init__(self, design: Design, particles: int, random: np.random.Generator) -> None:
        self._design, self._count, self._random = design, particles, random
        model = design.model
        self._scales = tuple(scale or 0.0 for scale in (model.sd_scale, model.slope_sd))

    def describes(self, particles: Particles | None) -> bool:
        """Whether the particles are for these columns and settings."""
        return (
            particles is not None
            and (particles.scales, len(particles.density)) == (self._scales, self._count)
            and np.array_equal(particles.keys, self._design.keys)
        )

    def warm_up(self, rows: Records) -> SmcState:
        return self.redrawn(self._store(SmcState(placement=self._design.placement), rows, exactly=True))

    def redrawn(self, state: SmcState) -> SmcState:
        """The state with new particles, drawn by batch MCMC from all the rows so far."""
        mover = Mover(self._random)
        drawn = sampler.batch(self._design.prior, self._past(state), self._count, mover, self._random)
        return self.moved(state, drawn, mover)

    def advance(self, state: SmcState, rows: Records, *, exactly: bool) -> SmcState:
        """Update the particles for new rows. Then keep the rows if `exactly` is set, and otherwise fold them."""
        design, old = self._design, state.particles
        assert old
        if design.gaussian:
            window = design.summarised(design.columns.moments(design.placement, rows))
        else:
            window = ParticleLikelihood(design.observations(rows))
        if len(rows) <= _SMALL_WINDOW * state.count and (weighed := self._reweighted_only(old, window)):
            return self._store(replace(state, particles=weighed), rows, exactly=exactly)
        past, mover = self._past(state), Mover(self._random, old.step)
        moved = None
        if len(old.density) == self._count:
            moved = sampler.temper(design.prior, past, window, self._with_current_columns(old), mover, self._random)
            state = _with_event_counts(state, restarts=moved is None)
        if moved is None:
            mover.step = QUARTER_TURN
            moved = sampler.batch(design.prior, past.plus(window, 1.0), self._count, mover, self._random)
        return self._store(self.moved(state, moved, mover), rows, exactly=exactly)

    def validated(self, state: SmcState) -> SmcState:
        """Compare the particles with a batch MCMC sample. If they disagree, that sample replaces them.

        The comparison is then repeated when the number of rows has doubled.
        """
        fresh = self.redrawn(state)
        assert state.particles and fresh.particles
        online, batch = (ParticleSummary(self._design, particles) for particles in (state.particles, fresh.particles))
        validation, disagreeing = compare(online, batch, state.count)
        check_at = 2 * state.count if disagreeing else 0
        return replace(
            fresh if disagreeing else state, validation=validation, disagreeing=disagreeing, check_at=check_at
        )

    def _reweighted_only(self, old: Particles, window: ParticleLikelihood) -> Particles | None:
        """Reweight the particles by a window's likelihood, without moving them; None if the weights get too uneven.

        This needs no pass over the earlier rows.
        """
        if not self.describes(old):
            return None
        gain = window.value(self._design.working(old.coefficients), self._design.prior.dispersion(old.variances))
        log_weight = reweighted(old.log_weight, gain)
        if log_weight is None or effective_size(log_weight) < max(self._count / 2, _KEPT_SIZE * old.moved_size):
            return None
        return replace(old, log_weight=log_weight, density=old.density + gain)

    def _with_current_columns(self, old: Particles) -> sampler.Advance:
        """The old particles, extended to the current columns. A new group's effects are drawn from their prior."""
        noise = self._random.standard_normal((self._count, self._design.prior.width))
        if old.noise.size:
            _, now, then = np.intersect1d(self._design.keys, old.keys, return_indices=True)
            noise[:, np.append(0, now + 1)] = old.noise[:, np.append(0, then + 1)]
        unread = np.zeros(self._count)
        return sampler.Advance(Cloud(old.variances, noise, unread, unread, old.density), old.log_weight)

    def moved(self, state: SmcState, moved: sampler.Advance, mover: Mover) -> SmcState:
        cloud, design = moved.cloud, self._design
        particles = Particles(
            keys=design.keys,
            variances=cloud.variances,
            noise=cloud.noise[:, :0] if design.gaussian else cloud.noise,
            coefficients=design.raw(cloud.coefficients),
            density=cloud.density,
            log_weight=moved.log_weight,
            moved_size=effective_size(moved.log_weight),
            step=mover.step,
            scales=self._scales,
        )
        state = _with_event_counts(state, stages=moved.stages, resamplings=moved.resamplings)
        return replace(state, particles=particles, events=state.events | {"acceptance": mover.acceptance})

    def _past(self, state: SmcState) -> ParticleLikelihood:
        design = self._design
        rows = design.observations(Records.join(state.chunks, design.columns.width)) if state.chunks else None
        if state.folded:
            return design.summarised(state.folded.over(design.columns).moments, rows)
        return ParticleLikelihood(rows)

    def _store(self, state: SmcState, rows: Records, *, exactly: bool) -> SmcState:
        design, columns = self._design, self._design.columns
        state = replace(state, count=state.count + len(rows))
        if exactly and not design.gaussian:
            return replace(state, chunks=keep(state.chunks, rows, columns.width))
        new = (
            FoldedMoments(columns.keys, columns.moments(design.placement, rows))
            if design.gaussian
            else self._folded(state, rows)
        )
        return replace(state, folded=state.folded.over(columns) + new if state.folded else new)

    def _folded(self, state: SmcState, rows: Records) -> FoldedMoments:
        """Fold rows, with their derivatives averaged over the current posterior."""
        assert state.particles
        design, probability = self._design, softmax(state.particles.log_weight)
        observations, cloud = design.observations(rows), design.working(state.particles.coefficients)
        centre = probability @ cloud
        squares = [probability @ block.times(cloud - centre) ** 2 for block in observations.blocks(len(cloud))]
        predictor, _, score, curvature = observations.averaged(centre, np.sqrt(np.concatenate(squares)).clip(max=2.0))
        return working_rows(design, rows, centre, predictor, score, curvature)[1]


def working_rows(
    design: Design, rows: Records, centre: Floats, predictor: Floats, score: Floats, curvature: Floats
) -> tuple[Records, FoldedMoments]:
    """Rewrite rows as the working responses and weights of IRLS, and return those with their moments.

    Their weighted sum of squares is the quadratic expansion of the rows' log-likelihood at `centre`.
    """
    weight = np.maximum(curvature[0, 0], 1e-9 * rows.weight)
    rows = replace(rows, response=predictor + score[0] / weight, offset=0 * weight, weight=weight)
    working, folded_at = (
        design.columns.moments(design.placement, each) for each in (rows, replace(rows, response=predictor))
    )
    parameters, own = in_parameters(centre, score, curvature), slice(len(score) - 1)
    working.scatter[own, own] = parameters.precision
    working.scatter[own, -1] = working.scatter[-1, own] = parameters.linear
    return rows, FoldedMoments(design.columns.keys, working, folded_at)


def _with_event_counts(state: SmcState, **counts: float) -> SmcState:
    return replace(state, events=state.events | {name: state.events.get(name, 0.0) + n for name, n in counts.items()})
