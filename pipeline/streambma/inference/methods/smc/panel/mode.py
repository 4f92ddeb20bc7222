"""The mode of a panel's posterior, and the normal distribution about it."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from streambma.arrays import Floats
from streambma.inference.methods.smc.panel.design import PanelDesign
from streambma.inference.methods.smc.panel.differences import derivatives
from streambma.inference.methods.smc.panel.likelihood import PanelLikelihood
from streambma.inference.methods.smc.panel.state import Expansion
from streambma.numerics.quadratic import Quadratic
from streambma.numerics.stacks import factor, inverse, solve

_MOST_TRIALS = 100
# A step is negligible below this squared length in sds, if no parameter of `Normal.curved` moves by more than this.
_CONVERGED, _LEAST_MOVE = 0.01, 0.03
# On the scale of a log sd: the longest Newton step, and the step for finite differences of the information.
_LONGEST_MOVE, _PROBE = 1.0, 0.01
# Keeps a variance parameter's sd finite where nothing else does.
_LEAST_PRECISION = 0.01
# Keeps a variance itself finite and positive where the search for the mode has failed.
_FURTHEST_DRAW = 20.0


class Normal:
    """The normal approximation to a panel's posterior, as a function of the distance from the expansion's `point`.

    `likelihood` includes the prior of the integrated variances, and is concave. The coefficients' prior depends on the
    outer model's variance parameters, so the methods take typical values of those as `typical`.
    """

    def __init__(self, design: PanelDesign, expansion: Expansion) -> None:
        self.design, self.expansion, scales, width = design, expansion, design.scales, design.width
        self.point = np.append(design.outer.working(expansion.coefficients[None])[0], expansion.variances)
        value, slopes, bends = derivatives(
            lambda rows: scales.log_density(rows, [part.precision(rows) for part in scales.every_component]),
            expansion.variances,
        )
        prior = Quadratic(
            _LEAST_PRECISION * np.eye(len(slopes)) - bends,
            slopes + expansion.allowance,
            float(value + expansion.allowance @ expansion.variances),
        )
        total = expansion.quadratic + prior.widen(np.arange(width, len(self.point)), len(self.point))
        self.likelihood = replace(total, precision=_definite(total.precision))

    def posterior(self, typical: Floats) -> Quadratic:
        prior, width = self.design.outer.prior, self.design.width
        precision = prior.pull(np.eye(width), [part.precision(typical[None]) for part in prior.components])
        pull = precision @ self.point[:width]
        shrinkage = Quadratic(precision, -pull, -float(pull @ self.point[:width]) / 2)
        return self.likelihood + shrinkage.widen(np.arange(width), len(self.point))

    def step(self, typical: Floats) -> Floats:
        """Newton's step from the expansion point to the mode."""
        posterior = self.posterior(typical)
        return _solved(posterior.precision, posterior.linear)

    def curved(self, step: Floats) -> float:
        """The largest move among the parameters in which the likelihood is not quadratic, however few the rows."""
        fixed = 0 if self.design.outer.gaussian else len(self.design.outer.prior.precision)
        return float(np.abs(np.append(step[:fixed], step[self.design.width :])).max())

    def error(self, step: Floats, groups: int) -> float:
        """The error, in posterior sds, that third derivatives may cause in a step. The formula is that for a log sd."""
        return float(step @ self.likelihood.precision @ step) / math.sqrt(2 * max(groups, 1))

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats, Floats]:
        """F⁻¹, and F⁻¹ times the variance parameters' cross terms and gradient, where FFᵀ is their precision."""
        width, likelihood = self.design.width, self.likelihood
        whiten = inverse(factor(likelihood.precision[None, width:, width:]))[0]
        return whiten, whiten @ likelihood.precision[width:, :width], whiten @ likelihood.linear[width:]

    def of_coefficients(self) -> Quadratic:
        """The likelihood of the working coefficients themselves, with the variances integrated out too."""
        (_, cross, gradient), width = self._whitened, self.design.width
        precision = self.likelihood.precision[:width, :width] - cross.T @ cross
        return Quadratic(precision, self.likelihood.linear[:width] - gradient @ cross + precision @ self.point[:width])

    def variances(self, coefficients: Floats, noise: Floats) -> Floats:
        """Draws of the variance parameters, given rows of working coefficients and of standard normal noise."""
        (whiten, cross, gradient), width = self._whitened, self.design.width
        moves = (gradient - (coefficients - self.point[:width]) @ cross.T + noise) @ whiten
        return np.asarray(self.point[width:] + moves.clip(-_FURTHEST_DRAW, _FURTHEST_DRAW))


def refit(likelihood: PanelLikelihood, point: Floats, allowance: Floats, typical: Floats) -> tuple[Expansion, Floats]:
    """Newton's method from a point. Returns the expansion where it ends, and the groups' mean effects."""
    design, basis, width = likelihood.design, likelihood.design.outer.basis, likelihood.design.width

    def expand(point: Floats) -> tuple[Normal, Floats] | None:
        with np.errstate(all="ignore"):
            quadratic, effects = likelihood.expand(point)
        if not np.isfinite(quadratic.precision).all():
            return None
        raw = design.outer.raw(point[None, :width])[0]
        found = Expansion(design.outer.keys, basis.centre, basis.unit, raw, point[width:], quadratic, allowance)
        return Normal(design, found), effects

    reached, share = expand(point), 1.0
    assert reached
    for _ in range(_MOST_TRIALS):
        normal = reached[0]
        here, step = normal.posterior(typical), normal.step(typical)
        if (step @ here.linear < _CONVERGED and normal.curved(step) < _LEAST_MOVE) or share < 1e-6:
            break
        longest = np.abs(np.append(step[1 : basis.leading], step[width:])).max()
        trial = expand(normal.point + step * share / max(longest / _LONGEST_MOVE, 1.0))
        if trial and _is_better(trial[0].posterior(typical), here):
            reached, share = trial, min(4 * share, 1.0)
        else:
            share /= 4
    normal, effects = reached
    error = 0.0 if design.outer.gaussian else _quadrature_error(likelihood, normal, typical)
    return replace(normal.expansion, allowance=_allowance(likelihood, normal, typical), quadrature_error=error), effects


def _is_better(there: Quadratic, here: Quadratic) -> bool:
    """Near the mode the quadrature's error can hide a gain in height, but not the fall of the gradient."""
    if there.constant >= here.constant:
        return True
    before, after = (part.linear @ _solved(here.precision, part.linear) for part in (here, there))
    return bool(after < before / 2 and there.constant > here.constant - 10)


def _allowance(likelihood: PanelLikelihood, normal: Normal, typical: Floats) -> Floats:
    """The REML correction: the gradient of −log|A|/2 in the variance parameters.

    A is the coefficients' precision at their mode, which moves with those parameters. Without the correction, a
    variance would be too small by about the number of coefficients over the number of groups.
    """
    width, precision = normal.design.width, normal.posterior(typical).precision
    whiten = inverse(factor(precision[None, :width, :width]))[0]
    covariance, before = whiten.T @ whiten, normal.expansion.quadratic.precision
    directions = np.hstack([-precision[width:, :width] @ covariance, np.eye(len(precision) - width)])
    slopes = []
    for direction in directions:
        length = _PROBE / normal.curved(direction)
        change = likelihood.expand(normal.point + length * direction)[0].precision - before
        slopes.append(-np.vdot(covariance, change[:width, :width]) / (2 * length))
    return np.array(slopes)


def _quadrature_error(likelihood: PanelLikelihood, normal: Normal, typical: Floats) -> float:
    """The most that a finer rule changes a parameter's mode or its sd, in the smaller of the two sds."""
    finer = replace(normal.expansion, quadratic=likelihood.expand(normal.point, checking=True)[0])
    both = normal, Normal(normal.design, finer)
    roots = inverse(factor(np.array([each.posterior(typical).precision for each in both])))
    sds, modes = np.linalg.norm(roots, axis=1), [each.step(typical) for each in both]
    return float(np.max(np.ptp([modes, sds], axis=1) / sds.min(axis=0)))


def _solved(precision: Floats, vector: Floats) -> Floats:
    root = factor(precision[None])
    return solve(root, solve(root, vector[None, :, None]), transpose=True)[0, :, 0]


def _definite(precision: Floats) -> Floats:
    """The precision with its negative eigenvalues made positive, so that Newton's step goes uphill."""
    size = np.sqrt(np.abs(precision.diagonal()).clip(1e-12))
    scale = np.outer(size, size)
    return np.asarray(precision + 2 * scale * Quadratic(precision / scale, size).upward_curvature())
