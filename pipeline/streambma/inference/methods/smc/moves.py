"""Markov moves that leave the posterior unchanged.

A sweep has the paper's Gibbs step for the variances. It then draws the coefficients: exactly for a
Gaussian response, and else by Hamiltonian Monte Carlo where the paper has a random walk. Last, it moves
the variances with the noise held, which frees them where Gibbs steps crawl: near a variance of zero.
"""

import math
from dataclasses import dataclass

import numpy as np

from streambma.arrays import Floats
from streambma.inference.methods.smc.conditional import Conditional
from streambma.inference.methods.smc.target import Cloud, Target
from streambma.inference.methods.smc.weights import stratified_normal
from streambma.numerics.stacks import factor, solve

# A quarter turn takes a normal posterior to an independent draw.
QUARTER_TURN = math.pi / 2
_MOST_LEAPS = 12
_WANTED_ACCEPTANCE = 0.7
_ATTEMPTS = 3
_T_FREEDOM = 5
_REDRAWN = 4
_WALKING_SHARE = 0.25


@dataclass(frozen=True)
class Proposal:
    """Proposes variance parameters from the spread of a population, whitened by `root`."""

    centre: Floats
    root: Floats

    @classmethod
    def of(cls, variances: Floats, probability: Floats | None = None) -> "Proposal":
        if not variances.size:
            return cls(np.zeros(0), np.zeros((0, 0)))
        centre = np.average(variances, axis=0, weights=probability)
        covariance = np.atleast_2d(np.cov(variances.T, aweights=probability, ddof=0))
        return cls(centre, factor(covariance + np.diag(0.02 * np.diag(covariance) + 1e-14)))

    def draw(self, variances: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """New parameters, and the log Hastings correction.

        Most particles redraw a few whitened coordinates from a t distribution. The others take a
        random step in one parameter, which can reach where the population has not been.
        """
        count, dimension = variances.shape
        old = solve(self.root[None], (variances - self.centre)[:, :, None])[:, :, 0]
        walking = random.random((count, 1)) < _WALKING_SHARE
        chosen = (random.random(old.shape) < _REDRAWN / dimension) & ~walking
        new = np.where(chosen, random.standard_t(_T_FREEDOM, old.shape), old)
        correction = (_T_FREEDOM + 1) / 2 * np.log((_T_FREEDOM + new**2) / (_T_FREEDOM + old**2)).sum(axis=1)
        stride = random.standard_normal((count, 1)) * np.exp(random.uniform(-2, 1, (count, 1)))
        walk = walking * stride * (np.arange(dimension) == random.integers(dimension, size=(count, 1)))
        return variances + (new - old) @ self.root.T + walk, correction


class Mover:
    """Applies the Markov moves, and tunes the Hamiltonian `step` between sweeps.

    `acceptance` is the share of the coefficient proposals that the last sweep accepted.
    """

    def __init__(self, random: np.random.Generator, step: float = QUARTER_TURN) -> None:
        self._random = random
        self.step = step
        self.acceptance = 1.0

    def sweep(self, target: Target, cloud: Cloud, proposal: Proposal) -> Cloud:
        """Move every particle once. If few proposals are accepted, try again with the shorter step that tuning gave."""
        for _ in range(_ATTEMPTS):
            cloud = self._sweep(target, cloud, proposal)
            if self.acceptance > _WANTED_ACCEPTANCE / 2:
                break
        return cloud

    def _sweep(self, target: Target, cloud: Cloud, proposal: Proposal) -> Cloud:
        count, accepted = len(cloud.noise), 0
        fresh = stratified_normal(count, target.prior.width, self._random)

        def move(block: slice) -> Cloud:
            nonlocal accepted
            part = cloud.take(block)
            variances = self._gibbs(target, part)
            given = target.conditional(variances)
            if target.exact:
                part = target.from_noise(given, variances, fresh[block])
                accepted += len(variances)
            else:
                part = target.from_coefficients(given, variances, part)
                moved, log_ratio = self._hamiltonian(target, given, part, fresh[block])
                part, taken = self._choose(part, moved, log_ratio)
                accepted += taken
            if not target.prior.dimension:
                return part
            variances, correction = proposal.draw(variances, self._random)
            moved = target.from_noise(target.conditional(variances), variances, part.noise)
            return self._choose(part, moved, moved.density - part.density + correction)[0]

        # A wild proposal may overflow, and is then rejected.
        with np.errstate(all="ignore"):
            cloud = target.in_blocks(count, move)
        self.acceptance = accepted / count
        surplus = self.acceptance - _WANTED_ACCEPTANCE
        self.step = min(max(self.step * math.exp(min(1.5 * surplus, 0.5 * surplus)), 1e-3), QUARTER_TURN)
        return cloud

    def _gibbs(self, target: Target, cloud: Cloud) -> Floats:
        variances = cloud.variances.copy()
        for part in target.prior.components:
            effects = part.effects(cloud.coefficients)
            variances[:, part.parameters] = part.draw(variances, effects.mT @ effects, part.count, self._random)
        if residual := target.prior.residual:
            squares = target.likelihood.residual_squares(cloud.coefficients)[:, None, None]
            variances[:, residual.parameters] = residual.draw(variances, squares, target.likelihood.size, self._random)
        return variances

    def _hamiltonian(self, target: Target, given: Conditional, cloud: Cloud, momentum: Floats) -> tuple[Cloud, Floats]:
        """Split dynamics: the normal part turns exactly, and only the rest needs gradients (Shahbaba et al. 2014)."""
        leaps, count = min(round(QUARTER_TURN / self.step), _MOST_LEAPS), len(momentum)
        # The odd short step lets a particle leave a steep wall.
        jitter = np.where(self._random.random((count, 1)) < 0.05, 0.2, self._random.uniform(0.85, 1.15, (count, 1)))
        angle = jitter * (QUARTER_TURN / leaps if leaps < _MOST_LEAPS else self.step)
        turn, phase = np.exp(-0.5j * angle), cloud.noise + 1j * momentum
        for _ in range(leaps):
            phase *= turn
            coefficients = given.coefficients(phase.real)
            gradient = target.likelihood.gradient(coefficients) - target.prior.pull(coefficients, given.precisions)
            phase.imag += angle * (given.forward(gradient) + phase.real)
            phase *= turn
        moved = target.from_noise(given, cloud.variances, phase.real)
        energy = np.sum(np.abs(phase) ** 2 - cloud.noise**2 - momentum**2, axis=1) / 2
        return moved, moved.density - cloud.density - energy

    def _choose(self, old: Cloud, new: Cloud, log_ratio: Floats) -> tuple[Cloud, int]:
        accept = np.isfinite(new.density) & (log_ratio > -self._random.standard_exponential(len(log_ratio)))
        return old.replaced(accept, new), int(accept.sum())
