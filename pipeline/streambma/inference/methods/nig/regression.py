"""What every prior starts from: the normal equations, with the flat-prior coefficients integrated out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import ALIAS_TOLERANCE, Basis
from streambma.inference.ensemble import invert_within
from streambma.inference.evidence.criterion import PERFECT_FIT
from streambma.inference.method import Context
from streambma.inference.search.model_prior import ModelPrior
from streambma.inference.search.space import ModelSpace
from streambma.numerics.moments import Moments
from streambma.numerics.quadratic import Quadratic


def centre_response(moments: Moments) -> tuple[Moments, float]:
    """Take the response's mean out, so that a large one costs the slopes no digits."""
    mean, remainder = moments.mean.copy(), moments.remainder.copy()
    level = float(mean[-1] + remainder[-1])
    mean[-1] = remainder[-1] = 0.0
    return replace(moments, mean=mean, remainder=remainder), level


@dataclass(frozen=True)
class Regression:
    """A least-squares problem on the working scale.

    The response's mean `level` has been subtracted, and `total` is its sum of squares about that. The intercept and the
    `exempt` terms, which every model of `space` holds, have a flat prior.
    """

    basis: Basis
    quadratic: Quadratic
    total: float
    level: float
    size: float
    space: ModelSpace
    exempt: Flags

    @classmethod
    def of(cls, context: Context, model_prior: ModelPrior, exempt: frozenset[int] = frozenset()) -> "Regression":
        basis = context.basis
        centred, level = centre_response(context.moments)
        precision, linear = basis.normal_equations(centred)
        quadratic = Quadratic(precision, linear * context.response_varies)
        total = float(centred.scatter[-1, -1]) * context.response_varies
        space = model_prior.space(basis, context.size)
        # The first few rows may not tell the forced terms apart, and then no model could hold them all.
        if basis.underdetermined and not full_rank(precision, basis.coefficient_mask(space.forced[None])[0]):
            space = replace(model_prior, forced=frozenset()).space(basis, context.size)
        held = space.forced & np.isin(basis.parents, list(exempt))
        return cls(basis, quadratic, total, level, context.size, space, held)

    @cached_property
    def flat(self) -> Flags:
        """The working coefficients that have a flat prior."""
        return np.asarray(self.basis.coefficient_mask(self.exempt[None])[0])

    @cached_property
    def base_covariance(self) -> Floats:
        """The covariance, divided by σ², of the base model: the one with only the flat-prior coefficients."""
        return invert_within(self.quadratic.precision, self.flat)

    @cached_property
    def base_mode(self) -> Floats:
        return self.base_covariance @ self.quadratic.linear

    @property
    def base_residual(self) -> float:
        return max(self.total - float(self.base_mode @ self.quadratic.linear), PERFECT_FIT * self.total)

    @property
    def base_freedom(self) -> float:
        return max(self.size - int(self.flat.sum()), 1.0)

    def reduced(self, standardise: bool, variance_prior: tuple[float, float] = (0.0, 0.0)) -> "Reduced":
        """Integrate out the flat-prior coefficients, leaving a problem in the slopes that have a proper prior.

        Those slopes are per standard deviation of their columns if `standardise` is set, and otherwise per raw unit.
        """
        precision, shrunk = self.quadratic.precision, ~self.flat
        per_unit = np.sqrt(self.size / np.diag(precision)) if standardise else np.append(1.0, self.basis.unit)
        # Each column of `lift` is a shrunk coefficient's own direction, less what the flat ones take over.
        lift = ((np.eye(len(precision)) - self.base_covariance @ precision) * per_unit)[:, shrunk]
        gram = lift.T @ precision @ lift
        # Cancellation leaves noise of either sign in a column that the flat ones fix.
        free = np.diag(gram) > ALIAS_TOLERANCE**1.5 * (np.diag(precision) * per_unit**2)[shrunk]
        unit = float(np.sqrt(self.base_residual + 2 * variance_prior[1]))
        linear = self.quadratic.linear @ lift * free / (unit or 1.0)
        starts = np.append(0, np.cumsum(self.basis.widths * ~self.exempt))
        freedom = self.base_freedom + 2 * variance_prior[0]
        return Reduced(self, (gram + gram.T) / 2 * np.outer(free, free), linear, freedom, unit, lift, starts)


@dataclass(frozen=True)
class Reduced:
    """The likelihood σ^(−freedom) exp(−(1 − 2bᵀθ + θᵀAθ) / 2σ²), with θ and σ in multiples of `unit`.

    The prior on σ² is in it. Term t owns θ from `starts[t]` to `starts[t + 1]`: none, if it is exempt.
    """

    regression: Regression
    gram: Floats
    linear: Floats
    freedom: float
    unit: float
    lift: Floats
    starts: Ints

    def working(self, slopes: Floats) -> Floats:
        """The mean of all working coefficients given θ, which lies along the last axis."""
        working = self.regression.base_mode + self.unit * slopes @ self.lift.T
        working[..., 0] += self.regression.level
        return np.asarray(working)

    def covariance(self, of_slopes: Floats, variance: float) -> Floats:
        """The covariance of all working coefficients, given the covariance of θ and the residual variance σ²."""
        return self.unit**2 * (self.lift @ of_slopes @ self.lift.T + variance * self.regression.base_covariance)


def full_rank(precision: Floats, mask: Flags) -> bool:
    block = precision[np.ix_(mask, mask)]
    spread = np.sqrt(np.diag(block))
    return bool(np.all(np.linalg.eigvalsh(block / np.outer(spread, spread)) > ALIAS_TOLERANCE))
