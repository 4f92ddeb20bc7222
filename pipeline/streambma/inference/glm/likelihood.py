"""A GLM's likelihood so far, from kept and folded rows, and how it turns into evidence."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.families.base import Family
from streambma.inference.basis import Basis
from streambma.inference.evidence.base import INFORMATION, Evidence, Maxima
from streambma.inference.fit import Approximation, Details, displacement_error, overdispersed
from streambma.inference.glm.concave import ConcaveFit, fit_concave
from streambma.inference.glm.folded import CORRECTION, DISPLACEMENT, LIKELIHOOD, SENSITIVITY, Folded
from streambma.inference.glm.newton import NearMode, approach, polish
from streambma.inference.glm.objective import RIDGE, Objective
from streambma.inference.glm.separation import pure_groups, runs_away, separates_wholly
from streambma.inference.method import Context
from streambma.inference.window import Window
from streambma.inference.wiring import with_offset
from streambma.numerics.linalg import inverse_root
from streambma.numerics.quadratic import Fits, Quadratic

# The m of log-F(m, m): online-bma's choice for a separating slope, and half an event for an
# intercept that has seen one outcome only.
_SEPARATION_PRIOR, _INTERCEPT_PRIOR = 4.0, 1.0
# The m of a weak log-F prior that keeps the full model's mode finite. That mode serves as a starting point and as an
# expansion point; it is never reported.
_WEAK_PRIOR = 1.0
# Under that prior a separating coefficient's variance is of the order of 1, however many rows there are.
_SUSPECT_VARIANCE = 0.05
# With this many rows for each coefficient, outcomes do not separate by chance.
_ROWS_TO_TRUST_SEPARATION = 10
# Beyond this many coefficients, a quick proof of complete separation is tried first.
_WIDE = 400
# A row is withdrawn at a different estimate from the one that it was folded at, so too much curvature may go. At least
# this share of it is kept, so that the likelihood still has a mode.
_LEAST_LEFT = 0.25
# A g-prior gets a Hessian for each of this many models. Any others borrow the first's.
_OWN_HESSIANS = 256


@dataclass(frozen=True)
class Glm:
    family: Family
    evidence: Evidence


@dataclass(frozen=True)
class GlmLikelihood:
    """The likelihood of all rows so far: exact for the `kept` rows, and quadratic for the `folded` ones.

    `known_separated` lists stored columns found to separate while their rows were still at hand.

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

    @cached_property
    def _regularised(self) -> ConcaveFit:
        basis, kept, past = self.basis, self.kept, self.folded.working(LIKELIHOOD, self.basis)
        if self.surplus is None and CORRECTION in self.folded.parts:
            # The sample has been folded too, since `keep_rows` was lowered; or rows have been withdrawn.
            correction = self.folded.working(CORRECTION, basis)
            lacking = (past.scaled(1 - _LEAST_LEFT) + correction).upward_curvature()
            past += correction + Quadratic.around(self.start, lacking)
        family, wiring, own = self.glm.family, basis.wiring, slice(1, basis.leading)
        if self.surplus is None and family.parameters:
            # A few rows' log-likelihood need not be concave in the family's parameters, and its quadratic would then be
            # unbounded.
            past += Quadratic.around(self.start, past.upward_curvature())
        ridge, log_f = np.empty((2, self.size))
        # A continuous response's intercept may have any size and is never infinite, so it gets no log-F prior.
        ridge[:], log_f[:], log_f[0] = RIDGE, _WEAK_PRIOR, _WEAK_PRIOR * (not family.free_dispersion)
        ridge[own], log_f[own] = max(family.own_sd**-2, RIDGE), _WEAK_PRIOR * family.slopes_by_outcome
        ridge[1:][basis.strata], log_f[1:][basis.strata] = family.own_sd**-2, 0.0
        objective = Objective(
            kernel=family.kernel,
            canonical=family.canonical,
            leading=basis.leading,
            design=basis.transform(kept.design),
            feeds=basis.feeds,
            fixed=wiring.fixed,
            observed=np.ravel(self.observed),
            offset=np.ascontiguousarray(kept.offset),
            weight=kept.weight,
            constant=float(past.constant),
            precision=past.precision,
            linear=past.linear,
            information=(past if family.canonical else self.folded.working(INFORMATION, basis)).precision,
            ridge=ridge,
            log_f=log_f,
        )
        if self.surplus is None:
            return ConcaveFit(objective, approach(objective, self.start))
        return fit_concave(objective, self.folded.working(CORRECTION, basis), self.surplus, self.start)

    @cached_property
    def null(self) -> Floats:
        point, means, basis = np.zeros(self.size), self.context.moments.mean, self.basis
        own = means[basis.wiring.in_use]
        point[: basis.leading] = self.glm.family.starting_point(own, means[-1], self.context.size, self.kept.offset)
        return point

    @cached_property
    def observed(self) -> Floats:
        wiring = self.context.wiring
        family = wiring.family_at(self.stored(self.null)) if wiring.family.joint else wiring.family
        return wiring.observed(family, self.kept)

    def predictors(self, working: Floats) -> Floats:
        """The kept rows' linear predictors under these working coefficients, without their offsets."""
        return self.basis.predictors(working, self.regularised.design)

    @property
    def start(self) -> Floats:
        usable = self.guess is not None and self.context.wiring.agrees(self.guess)
        return self.basis.working(self.guess) if usable and self.guess is not None else self.null

    @cached_property
    def regularised_root(self) -> Floats:
        """An upper triangle R, where RRᵀ is the covariance of the regularised fit at dispersion 1."""
        return inverse_root(self.regularised_fit.factor)

    def stored(self, working: Floats) -> Floats:
        return self.basis.stored(self.basis.raw(working), len(self.context.cells))

    @property
    def one_outcome(self) -> bool:
        mean = self.context.moments.mean[-1]
        at_a_bound = mean == 0 or (mean == 1 and self.glm.family.binary) or self.glm.family.categorical
        return bool(at_a_bound and not self.context.response_varies)

    @cached_property
    def separated(self) -> Flags:
        if self.one_outcome or self.basis.underdetermined or self.glm.family.free_dispersion:
            slopes = np.arange(1, self.size) >= self.basis.leading
            return slopes & (self.one_outcome or self.basis.underdetermined)
        rows, found = self.regularised, pure_groups(self.context) & ~self.basis.strata
        # If every folded row lay on its own side of the fit, their quadratic would hide a complete separation.
        totals = self.folded.totals
        hidden = totals.dropped and not totals.surprises and len(self.kept) >= _ROWS_TO_TRUST_SEPARATION * self.size
        if hidden:
            rows = rows.with_quadratic(Quadratic.empty(self.size))
        if len(self.kept) and (hidden or self._may_separate()):
            wide = self.size > _WIDE and self.glm.family.binary and not self.folded.parts
            if wide and separates_wholly(rows, self.regularised_fit.mode):
                return np.ones_like(found)
            found = found | runs_away(rows, self.regularised_fit.mode, self.null)
        return found | np.isin(self.basis.columns, self.known_separated) if len(self.known_separated) else found

    def _may_separate(self) -> bool:
        large = np.square(self.regularised_root[1:]).sum(axis=1) > _SUSPECT_VARIANCE
        return bool((large & ~self.basis.strata)[self.basis.leading - 1 :].any())

    @cached_property
    def _least_penalised(self) -> Objective:
        """The likelihood with a log-F prior only on the coefficients whose estimate would otherwise be infinite."""
        log_f = np.concatenate([[_INTERCEPT_PRIOR * self.one_outcome], _SEPARATION_PRIOR * self.separated])
        return self.regularised._replace(log_f=log_f)

    @cached_property
    def objective(self) -> Objective:
        """The likelihood under the priors in force. A normal prior needs no help against separation."""
        least, slope_sd, slopes = self._least_penalised, self.glm.evidence.slope_sd, slice(self.basis.leading, None)
        if not slope_sd:
            return least
        ridge, log_f = least.ridge.copy(), least.log_f.copy()
        # The objective is at dispersion 1, where the prior weighs that much more.
        ridge[slopes], log_f[slopes] = self.dispersion / slope_sd**2, 0.0
        return least._replace(ridge=ridge, log_f=log_f)

    @cached_property
    def full_mode(self) -> Floats:
        return polish(self.objective, self.regularised_fit)[0] if self.glm.evidence.slope_sd else self._unpenalised[0]

    @cached_property
    def _unpenalised(self) -> tuple[Floats, float]:
        return polish(self._least_penalised, self.regularised_fit)

    @property
    def _residual_freedom(self) -> float:
        return max(self.folded.totals.cases + float(self.kept.cases.sum()) - self.size, 1.0)

    @cached_property
    def overdispersion(self) -> float | None:
        """Pearson's χ² of the full model over its degrees of freedom, where the response is a count."""
        family, cases = self.glm.family, self.folded.totals.cases + self.kept.cases.sum()
        single_trials = family.binary and self.context.size <= cases * (1 + 1e-9)
        if single_trials or not family.fixed_variance:
            return None
        mean = family.mean(self.predictors(self._unpenalised[0])[0] + self.kept.offset)
        pearson = self.folded.totals.pearson + float(self.kept.weight @ family.pearson(self.kept.response, mean))
        return max(pearson, 0.0) / self._residual_freedom

    @cached_property
    def dispersion(self) -> float:
        """The dispersion, as estimated from the model with every term."""
        if self.glm.family.free_dispersion:
            return float(self.glm.family.profile(np.array([self._unpenalised[1]]), self.context.size)[1][0])
        return self.glm.evidence.inflation(self)

    def evidence(self, fits: Fits, slopes: Floats) -> tuple[Floats, Floats]:
        """Each model's log marginal likelihood and dispersion."""
        inflation = self.glm.evidence.inflation(self)
        value, dispersion = self.glm.family.profile(fits.value, self.context.size)
        dispersion = dispersion * inflation
        log_det = fits.log_det - (slopes + self.basis.leading) * np.log(dispersion)
        maxima = Maxima(
            value / inflation, log_det, slopes, partial(self.curvatures, fits.mode, dispersion, _OWN_HESSIANS)
        )
        return self.glm.evidence.log_evidence(maxima, self.context.observations), dispersion

    def curvatures(self, modes: Floats, dispersion: Floats, own: int) -> tuple[Floats, Floats]:
        """Each model's Wald statistic and leading log-determinant; see `Maxima`.

        The first `own` models each get their own Hessian, and the rest use the first model's.
        """
        (wald, log_det), leading = np.empty((2, len(modes))), self.basis.leading
        for model, mode in enumerate(modes[:own]):
            precision, served = self.objective.expand(mode).precision, slice(model, model + 1 if model else None)
            block, cross, slopes = precision[:leading, :leading], precision[:leading, leading:], modes[served, leading:]
            wald[served] = np.vecdot(
                slopes @ (precision[leading:, leading:] - cross.T @ np.linalg.solve(block, cross)), slopes
            )
            log_det[served] = np.linalg.slogdet(block)[1]
        return np.maximum(wald, 0.0) / dispersion, log_det - leading * np.log(dispersion)

    def details(self, searched: Details, prior_inclusion: Floats | None) -> Details:
        """Add what the likelihood itself has to report."""
        diagnostics, caveats = (
            {**searched.diagnostics, **self.glm.family.diagnostics(self.dispersion)},
            searched.caveats,
        )
        if not self.glm.evidence.clustered and (factor := self.overdispersion) is not None:
            diagnostics["overdispersion"] = factor
            caveats += overdispersed(factor / self.dispersion, self._residual_freedom)
        moved = self.folded.squares(DISPLACEMENT, self.stored(self.regularised_fit.mode))
        error = (
            displacement_error(moved, self.regularised_fit.curvature[0, 0] * self.dispersion) + self._regularised.error
        )
        approximation = Approximation(error + self._late_outcome_error(), self.folded.totals.unchecked)
        separated = self.basis.columns[self.separated]
        return Details(
            searched.search, separated, caveats, diagnostics, prior_inclusion, approximation, searched.standouts
        )

    def _late_outcome_error(self) -> float:
        """The error, in posterior sds, from rows that were folded before some response category first appeared.

        Those rows are evidence that the category is rare, and that evidence is lost unless a sample represents them.
        """
        totals, used = self.folded.totals, self.context.wiring.in_use
        if not self.glm.family.categorical or (unaware := totals.unsampled * len(used) - totals.outcomes) < 0.5:
            return 0.0
        return unaware * math.sqrt(self.context.moments.mean[used].min() / self.context.size)

    def movement(self, before: Floats, after: Floats) -> float:
        """Σ w (change in the fitted mean)² between two estimates: exact for kept rows, first-order for folded ones."""
        total = self.folded.squares(SENSITIVITY, after - before)
        if len(self.kept):
            wiring, kept = self.context.wiring, self.kept
            family = wiring.family_at(after)
            observed = wiring.observed(family, kept)
            old, new = (
                family.fitted(with_offset(wiring.predictors(kept, at), kept), observed) for at in (before, after)
            )
            total += float(((new - old).clip(-1e100, 1e100) ** 2).sum(axis=0) @ kept.weight)
        return max(total, 0.0)
