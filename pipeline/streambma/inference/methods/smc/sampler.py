"""Draw particles from a batch of rows, and carry them over a new window."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from streambma.arrays import Floats
from streambma.inference.methods.smc.likelihood import ParticleLikelihood
from streambma.inference.methods.smc.moves import Mover, Proposal
from streambma.inference.methods.smc.prior import ParticlePrior
from streambma.inference.methods.smc.target import Cloud, Target
from streambma.inference.methods.smc.weights import effective_size, reweighted, stratified_normal, systematic_resample

_CHAINS = 50
_BURN_IN_ROUNDS, _ROUND_SWEEPS = 4, 12
_THINNING = 2
_SWEEPS_AFTER_RESAMPLING = 3
# A stage of tempering may leave no less than this share of the particles effective.
_LEAST_SHARE = 0.25
# A stage adds at most this many times the rows so far.
_GROWTH = 4.0
_MOST_TRIALS = 30
_PILOTS = 16


@dataclass(frozen=True)
class Advance:
    """The particles after a window, and how many stages and resamplings that took."""

    cloud: Cloud
    log_weight: Floats
    stages: int = 0
    resamplings: int = 0


def batch(
    prior: ParticlePrior, likelihood: ParticleLikelihood, count: int, mover: Mover, random: np.random.Generator
) -> Advance:
    """Algorithm 2 for any model: equally weighted draws from Markov chains that run side by side."""
    variances = random.standard_normal((_CHAINS, prior.dimension)) / 2
    for part in prior.every_component:
        variances[:, part.first : part.first + part.order] += np.log(part.scale / 10)
    target = Target.of(prior, likelihood, variances.mean(axis=0), random)
    cloud = target.place(variances, np.zeros((_CHAINS, prior.width)))
    proposal = Proposal.of(variances)
    for _ in range(_BURN_IN_ROUNDS if prior.components or not target.exact else 1):
        seen = []
        for _ in range(_ROUND_SWEEPS):
            cloud = mover.sweep(target, cloud, proposal)
            seen.append(cloud.variances)
            proposal = Proposal.of(np.concatenate(seen[-_ROUND_SWEEPS // 2 :]))
        if prior.dimension and not target.exact:
            target = Target.of(prior, likelihood, proposal.centre, random)
    draws = []
    for sweep in range(_THINNING * math.ceil(count / _CHAINS)):
        cloud = mover.sweep(target, cloud, proposal)
        if (sweep + 1) % _THINNING == 0:
            draws.append(cloud)
    cloud = Cloud.join(draws).take(slice(count))
    return Advance(mover.sweep(target, cloud, Proposal.of(cloud.variances)), np.zeros(count))


def temper(
    prior: ParticlePrior,
    past: ParticleLikelihood,
    window: ParticleLikelihood,
    start: Advance,
    mover: Mover,
    random: np.random.Generator,
) -> Advance | None:
    """Algorithms 3 and 5 to 7, for a window: weigh, resample below half the particles, and move.

    The window's likelihood comes in by powers from 0 to 1, in as few stages as keep the weights even.
    Only the start's variances, noise and density are read, and they may come from a model with another
    prior or other columns. Returns None if the weights collapse however short the stage.
    """
    cloud, log_weight, count = start.cloud, start.log_weight, len(start.log_weight)
    reached, stride, stages, resamplings = 0.0, 1.0, 0, 0
    for _ in range(_MOST_TRIALS):
        power = min(reached + min(stride, _GROWTH * (past.size / window.size + reached)), 1.0)
        target = Target.of(prior, past.plus(window, power), softmax(log_weight) @ cloud.variances, random)
        variances, noise = cloud.variances, cloud.noise
        if target.exact:
            noise = stratified_normal(count, prior.width, random)
            variances = _residual_moved(target, variances, log_weight, past.size + reached * window.size, random)
        with np.errstate(all="ignore"):
            placed = target.place(variances, noise)
            gain = placed.density - cloud.density
        weighed = reweighted(log_weight, gain)
        if weighed is None or effective_size(weighed) < _LEAST_SHARE * count:
            stride = (power - reached) * _bearable_share(log_weight, gain)
            continue
        cloud, log_weight, sweeps = placed, weighed, 1
        proposal = Proposal.of(cloud.variances, softmax(log_weight))
        if effective_size(log_weight) < count / 2:
            cloud, log_weight = cloud.take(systematic_resample(softmax(log_weight), random)), np.zeros(count)
            sweeps, resamplings = _SWEEPS_AFTER_RESAMPLING - (power < 1), resamplings + 1
        for _ in range(sweeps):
            cloud = mover.sweep(target, cloud, proposal)
        reached, stride, stages = power, (power - reached) * (1.5 if sweeps > 1 else 3.0), stages + 1
        if reached == 1.0:
            return Advance(cloud, log_weight, stages, resamplings)
    return None


def _residual_moved(
    target: Target, variances: Floats, log_weight: Floats, size: float, random: np.random.Generator
) -> Floats:
    """Shift and shrink log σ from its posterior on `size` rows to about the target's.

    That posterior is so narrow that an ordinary window moves it by several standard deviations. The
    map is affine, so its Jacobian is the same for every particle and the weights need no correction.
    """
    assert target.prior.residual
    column, probability = target.prior.residual.first, softmax(log_weight)
    # With hardly more rows than coefficients, the estimate below is too slow to settle.
    if size < 2 * target.prior.width + 10:
        return variances
    centre = probability @ variances
    typical, noise = np.tile(centre, (_PILOTS, 1)), stratified_normal(_PILOTS, target.prior.width, random)
    for _ in range(3):
        squares = target.likelihood.residual_squares(target.place(typical, noise).coefficients)
        typical[:, column] = np.log(squares.mean() / (target.likelihood.size - 2)) / 2
    moved = variances.copy()
    moved[:, column] = typical[0, column] + (variances - centre)[:, column] * math.sqrt(size / target.likelihood.size)
    return moved


def _bearable_share(log_weight: Floats, gain: Floats) -> float:
    """The share of a rejected tempering step that would keep enough particles effective, if its gain were linear."""
    for share in 0.6 ** np.arange(1, 12):
        if effective_size(reweighted(log_weight, share * gain)) >= 1.3 * _LEAST_SHARE * len(gain):
            break
    return float(share)
