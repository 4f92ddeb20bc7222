"""A GLM's likelihood so far, from kept and folded rows, and how it turns into evidence."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from streambma.arrays import Flags, Floats, Ints
from streambma.inference import families
from streambma.inference.basis import Basis
from streambma.inference.fit import Approximation, Details, displacement_error
from streambma.inference.glm.concave import ConcaveFit, fit_concave
from streambma.inference.glm.folded import (
    CORRECTION,
    DISPLACEMENT,
    INFORMATION,
    LIKELIHOOD,
    SENSITIVITY,
    Folded,
    pearson,
)
from streambma.inference.glm.newton import NearMode, approach, polish
from streambma.inference.glm.objective import RIDGE, Objective
from streambma.inference.glm.separation import pure_groups, runs_away
from streambma.inference.method import Context
from streambma.inference.window import Window
from streambma.lazy import lazy
from streambma.numerics.linalg import inverse_root, variance_bound
from streambma.numerics.quadratic import Fits, Quadratic
from streambma.results import Caveat

# The m of log-F(m, m): online-bma's choice for a separating slope, and half an event for an
# intercept that has seen one outcome only.
_SEPARATION_PRIOR, _INTERCEPT_PRIOR = 4.0, 1.0
# Weak, and in no result: it keeps the full model's mode finite, as a start and a point of expansion.
_WEAK_PRIOR = 1.0
# Under that prior a separating coefficient's variance is of the order of 1, however many rows there are.
_SUSPECT_VARIANCE = 0.05
# With this many rows a coefficient, they do not separate by chance.
_TELLING_ROWS = 10
# Overdispersion is reported from this factor on, if it is also beyond chance.
_OVERDISPERSED = 1.2


@dataclass(frozen=True)
class Glm:
    """`prior_sd` gives each working slope a normal prior, and Laplace's evidence in place of BIC."""

    family: int
    prior_sd: float | None = None
    quasi: bool = False


@dataclass(frozen=True)
class GlmLikelihood:
    """`known_separated` lists stored columns found to separate while their rows were still at hand.

    `guess` is an earlier estimate of the stored coefficients, to start from. If the kept rows are a sample,
    `surplus` is the part of each one's weight that stands for other rows.
    """

    glm: Glm
    kept: Window
    folded: Folded
    context: Context
    known_separated: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    guess: Floats | None = None
    surplus: Floats | None = None

    @property
    def basis(self) -> Basis:
        return self.context.basis

    @property
    def size(self) -> int:
        """The full model's number of coefficients."""
        return len(self.basis.columns) + 1

    @property
    def regularised(self) -> Objective:
        """The likelihood under the weak prior."""
        return self._regularised.objective

    @property
    def regularised_fit(self) -> NearMode:
        return self._regularised.fit

    @lazy
    def _regularised(self) -> ConcaveFit:
        basis, kept, past = self.basis, self.kept, self.folded.working(LIKELIHOOD, self.basis)
        if self.surplus is None and CORRECTION in self.folded.parts:
            # The sample has been folded too, since `keep_rows` was lowered.
            past += self.folded.working(CORRECTION, basis)
        canonical = self.glm.family in families.CANONICAL
        ridge, log_f = np.empty((2, self.size))
        # An amount's intercept may lie anywhere, and is never infinite.
        ridge[:], log_f[:], log_f[0] = RIDGE, _WEAK_PRIOR, _WEAK_PRIOR * (self.glm.family != families.GAMMA)
        objective = Objective(
            family=self.glm.family,
            design=basis.transform(kept.design),
            response=np.ascontiguousarray(kept.response),
            offset=np.ascontiguousarray(kept.offset),
            weight=kept.weight,
            constant=float(past.constant),
            precision=past.precision,
            linear=past.linear,
            information=(past if canonical else self.folded.working(INFORMATION, basis)).precision,
            ridge=ridge,
            log_f=log_f,
        )
        if self.surplus is None:
            return ConcaveFit(objective, approach(objective, self.start))
        return fit_concave(objective, self.folded.working(CORRECTION, basis), self.surplus, self.start)

    @lazy
    def null(self) -> Floats:
        point = np.zeros(self.size)
        mean = self.context.moments.mean[-1]
        point[0] = families.starting_intercept(self.glm.family, mean, self.context.size, self.kept.offset)
        return point

    @property
    def start(self) -> Floats:
        return self.null if self.guess is None else self.basis.working(self.guess)

    @lazy
    def regularised_root(self) -> Floats:
        """An upper triangle R, where RRᵀ is the covariance of the regularised fit at dispersion 1."""
        return inverse_root(self.regularised_fit.factor)

    def stored(self, working: Floats) -> Floats:
        return self.basis.stored(self.basis.raw(working), len(self.context.cells))

    @property
    def one_outcome(self) -> bool:
        mean = self.context.moments.mean[-1]
        at_a_bound = mean == 0 or (mean == 1 and self.glm.family in families.BINOMIAL)
        return bool(at_a_bound and not self.context.response_varies)

    @lazy
    def separated(self) -> Flags:
        if self.one_outcome or self.basis.underdetermined or self.glm.family == families.GAMMA:
            return np.full(len(self.basis.columns), self.one_outcome or self.basis.underdetermined)
        rows, found = self.regularised, pure_groups(self.glm.family, self.context)
        # If every folded row lay on its own side of the fit, their quadratic would hide a complete separation.
        totals = self.folded.totals
        hidden = totals.dropped and not totals.surprises and len(self.kept) >= _TELLING_ROWS * self.size
        if hidden:
            rows = rows.with_quadratic(Quadratic.empty(self.size))
        if len(self.kept) and (hidden or self._suspect()):
            found = found | runs_away(rows, self.regularised_fit.mode, self.null)
        return found | np.isin(self.basis.columns, self.known_separated) if len(self.known_separated) else found

    def _suspect(self) -> bool:
        if variance_bound(self.regularised_fit.factor) <= _SUSPECT_VARIANCE:
            return False
        return bool(np.any(np.square(self.regularised_root[1:]).sum(axis=1) > _SUSPECT_VARIANCE))

    @lazy
    def _least_penalised(self) -> Objective:
        """The likelihood with a prior only where it must have one."""
        log_f = np.concatenate([[_INTERCEPT_PRIOR * self.one_outcome], _SEPARATION_PRIOR * self.separated])
        return self.regularised._replace(log_f=log_f)

    @lazy
    def objective(self) -> Objective:
        """The likelihood under the priors in force. A normal prior needs no help against separation."""
        least = self._least_penalised
        if not self.glm.prior_sd:
            return least
        ridge, log_f = least.ridge.copy(), least.log_f.copy()
        # The objective is at dispersion 1, where the prior weighs that much more.
        ridge[1:], log_f[1:] = self.dispersion / self.glm.prior_sd**2, 0.0
        return least._replace(ridge=ridge, log_f=log_f)

    @lazy
    def full_mode(self) -> Floats:
        return polish(self.objective, self.regularised_fit)[0] if self.glm.prior_sd else self._unpenalised[0]

    @lazy
    def _unpenalised(self) -> tuple[Floats, float]:
        return polish(self._least_penalised, self.regularised_fit)

    @property
    def _residual_freedom(self) -> float:
        return max(self.folded.totals.cases + float(self.kept.cases.sum()) - self.size, 1.0)

    @lazy
    def overdispersion(self) -> float | None:
        """Pearson's χ² of the full model over its degrees of freedom, where the response is a count."""
        family, cases = self.glm.family, self.folded.totals.cases + self.kept.cases.sum()
        grouped = family in families.BINOMIAL and self.context.size > cases * (1 + 1e-9)
        if not (grouped or family == families.POISSON):
            return None
        mean = families.mean_response(family, self._unpenalised[0] @ self.regularised.design + self.kept.offset)
        return max(self.folded.totals.pearson + pearson(family, self.kept, mean), 0.0) / self._residual_freedom

    @lazy
    def dispersion(self) -> float:
        """The full model's."""
        if self.glm.family == families.GAMMA:
            return float(1 / _gamma_shape(np.array([self._unpenalised[1]]), self.context.size)[0])
        return max(self.overdispersion or 1.0, 1.0) if self.glm.quasi else 1.0

    def evidence(self, fits: Fits, slopes: Floats) -> tuple[Floats, Floats]:
        """Each model's log marginal likelihood and dispersion."""
        size, dispersion = self.context.size, np.full(len(slopes), self.dispersion)
        fit = fits.value / dispersion
        if self.glm.family == families.GAMMA:
            shape = _gamma_shape(fits.value, size)
            fit = size * (shape * np.log(shape) - shape - gammaln(shape)) + shape * fits.value
            dispersion = 1 / shape
        if not self.glm.prior_sd:
            return fit - (slopes + 1) * math.log(max(size, 1.0)) / 2, dispersion
        log_det = fits.log_det - (slopes + 1) * np.log(dispersion)
        return fit - slopes * math.log(self.glm.prior_sd) - log_det / 2, dispersion

    def details(self, searched: Details, prior_inclusion: Floats | None) -> Details:
        """Add what the likelihood itself has to report."""
        diagnostics, caveats = dict(searched.diagnostics), searched.caveats
        if self.glm.family == families.GAMMA:
            diagnostics["gamma_shape"] = 1 / self.dispersion
        if (factor := self.overdispersion) is not None:
            diagnostics["overdispersion"] = factor
            if not self.glm.quasi and factor > max(_OVERDISPERSED, 1 + 4 * math.sqrt(2 / self._residual_freedom)):
                message = (
                    f"The counts vary {factor:.1f} times as much as the model allows, so intervals are too narrow "
                    "and inclusion probabilities too high. Set quasi = true."
                )
                caveats += (Caveat(kind="overdispersed", terms=[], message=message),)
        moved = self.folded.squares(DISPLACEMENT, self.stored(self.regularised_fit.mode))
        error = (
            displacement_error(moved, self.regularised_fit.curvature[0, 0] * self.dispersion) + self._regularised.error
        )
        approximation = Approximation(error, self.folded.totals.unchecked)
        separated = self.basis.columns[self.separated]
        return Details(searched.search, separated, caveats, diagnostics, prior_inclusion, approximation)

    def movement(self, before: Floats, after: Floats) -> float:
        """Exact on the kept rows, and to first order on the folded ones."""
        total = self.folded.squares(SENSITIVITY, after - before)
        if len(self.kept):
            old, new = (families.mean_response(self.glm.family, self.kept.predictor(side)) for side in (before, after))
            total += float(self.kept.weight @ (new - old).clip(-1e100, 1e100) ** 2)
        return max(total, 0.0)


def _gamma_shape(value: Floats, size: float) -> Floats:
    """Solve log α − ψ(α) = deviance / 2n, by Minka's iteration."""
    gap = np.maximum(-value / size, 1e-9)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(4):
        excess = np.log(shape) - digamma(shape) - gap
        step = excess / (shape - shape**2 * polygamma(1, shape) - 1e-300)
        shape = np.where(shape < 1e5, 1 / (1 / shape + step), shape)
    return np.asarray(shape)
