"""Average over GLMs: search on a quadratic expansion, then refit the models that carry the mass."""

from dataclasses import dataclass

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.inference.ensemble import Ensemble, Members, Single, invert_within
from streambma.inference.evidence import KNOWN_DISPERSION_BIC, Evidence
from streambma.inference.fit import Details
from streambma.inference.glm import maximise, maximise_near
from streambma.inference.mc3 import Walker
from streambma.inference.problem import Problem
from streambma.inference.quadratic import Fits, Quadratic
from streambma.inference.scoring import ModelSpace, log_priors, log_weights, priors_and_slopes, shares
from streambma.inference.search import Search, find_models, prior_inclusion, stepwise
from streambma.lazy import lazy


@dataclass(frozen=True)
class Effort:
    """Models are refitted, best first, until `left` of the probability remains or `most` are done."""

    left: float
    most: int


LEADING = Effort(1e-4, 256)
EVERY = Effort(0.0, 1 << 20)

# In log weight, below the best model.
_OUT_OF_THE_RUNNING = 12.0


@dataclass(frozen=True)
class _Anchor:
    """The expansion at the mode of a model that no single term improves, and that expansion's errors.

    `error[t]` is the log weight that the expansion misses in a model with term t, against one without.
    """

    quadratic: Quadratic
    error: Floats


@dataclass(frozen=True)
class Refitter:
    problem: Problem
    space: ModelSpace

    def average(self, search: Search, effort: Effort) -> Ensemble:
        if search.stepwise or self.space.forced.all():
            model = stepwise(self._weigh, self.space, search.stepwise) if search.stepwise else self.space.forced
            members, details = self.members(model[None]), Details(search="stepwise" if search.stepwise else "none")
            prior = None
        else:
            (members, details), prior = self._explore(search, effort), prior_inclusion(self.space)
        return Ensemble.of(self.problem.basis, members, self.single, self.problem.details(details, prior), search)

    def members(self, models: Flags, starts: Floats | None = None) -> Members:
        """Refit these models, and share all the probability among them."""
        basis = self.problem.basis
        masks = basis.coefficient_mask(models)
        if starts is None:
            starts = self._first_expansion.fit(masks, basis.origin).mode
        return weigh_fits(
            self.problem, self.space, models, maximise(self.problem.objective, masks, starts, basis.origin)
        )

    def single(self, model: Flags) -> Single:
        one = self.members(model[None])
        precision = self.problem.objective.expand(one.mode[0], expected=True).precision
        covariance = invert_within(precision, self.problem.basis.coefficient_mask(model[None])[0])
        return Single(one.mode[0], covariance * one.dispersion[0], one.dispersion[0])

    @property
    def _evidence(self) -> Evidence:
        return Evidence(KNOWN_DISPERSION_BIC, self.problem.context.size)

    @lazy
    def _first_expansion(self) -> Quadratic:
        """Only ever a start, so the steadying prior may stand in for any log-F one."""
        problem = self.problem
        mode, curvature, _ = problem.steady_fit
        precision = curvature + np.diag(problem.objective.ridge - problem.steady.ridge)
        return Quadratic(precision / problem.dispersion, curvature @ mode / problem.dispersion)

    def _weigh(self, models: Flags) -> Floats:
        return np.asarray(self.members(models).log_evidence + log_priors(self.space, models))

    def _expand(self, point: Floats) -> Quadratic:
        quadratic, dispersion = self.problem.objective.expand(point), self.problem.dispersion
        return Quadratic(quadratic.precision / dispersion, quadratic.linear / dispersion)

    def _refit(self, models: Flags, near: Quadratic, starts: Floats | None) -> Members:
        """Each model gets its own Hessian only given `starts`, and while the likelihood itself is exact."""
        problem = self.problem
        if starts is not None and not problem.folded.parts:
            return self.members(models, starts)
        near = Quadratic(near.precision * problem.dispersion, near.linear * problem.dispersion)
        fits = maximise_near(problem.objective, problem.basis.coefficient_mask(models), near, problem.basis.origin)
        return weigh_fits(problem, self.space, models, fits)

    def _explore(self, search: Search, effort: Effort) -> tuple[Members, Details]:
        anchor, problem = self._anchor(), self.problem
        corrected = self.space._replace(term_log_odds=self.space.term_log_odds + anchor.error)
        found = find_models(
            anchor.quadratic, problem.basis, corrected, self._evidence, search, problem.context.random()
        )
        needed = int(np.searchsorted(np.cumsum(found.probability), 1 - effort.left)) + 1
        head = slice(min(needed, effort.most) if effort.left else effort.most)
        exact = self._refit(found.models[head], anchor.quadratic, found.fits.mode[head])
        # The refitted models share their mass anew; the rest keep their corrected quadratic weights.
        rough = found.log_weight - log_priors(self.space, found.models)
        share = found.probability[head] * np.exp(
            exact.log_evidence - rough[head] - np.max(exact.log_evidence - rough[head])
        )
        members = Members(
            found.models,
            found.probability.copy(),
            found.fits.mode,
            found.fits.variance,
            np.full(len(rough), problem.dispersion),
            rough - rough[0] + exact.log_evidence[0],
        )
        exact = exact._replace(probability=found.probability[head].sum() * share / share.sum())
        for name in ("probability", "mode", "variance", "dispersion", "log_evidence"):
            getattr(members, name)[head] = getattr(exact, name)
        return members, found.details

    def _anchor(self) -> _Anchor:
        """Climb by exact refits, since a quadratic undervalues a strong or separating term."""
        basis, space = self.problem.basis, self.space
        model = Walker(self._first_expansion.bordered(), space, self._evidence).climb(space.forced)
        mode = self.members(model[None]).mode[0]
        flips = np.eye(len(model) + 1, len(model), -1, dtype=np.bool_)
        while True:
            quadratic = self._expand(mode)
            nearby = model ^ flips
            rough = quadratic.fit(basis.coefficient_mask(nearby), basis.origin)
            exact = self._refit(nearby, quadratic, None)
            weight = exact.log_evidence + log_priors(space, nearby)
            best = int(np.argmax(weight))
            if weight[best] <= weight[0] + 0.01:
                break
            model, mode = nearby[best], exact.mode[best]
        guess = log_weights(space, self._evidence, nearby, rough.value)
        # Where both put a neighbour out of the running, the size of the error says nothing about the models
        # that do matter, such as those with a correlated term in place of the one dropped.
        missed = np.maximum(weight[1:] - weight[0], -_OUT_OF_THE_RUNNING)
        missed -= np.maximum(guess[1:] - guess[0], -_OUT_OF_THE_RUNNING)
        return _Anchor(quadratic, np.where(model, -missed, missed))


def weigh_fits(problem: Problem, space: ModelSpace, models: Flags, fits: Fits) -> Members:
    """Share all the probability among these models."""
    prior, slopes = priors_and_slopes(space, models)
    log_evidence, dispersion = problem.evidence(fits, slopes)
    weight = log_evidence + prior
    probability = shares(weight) if weight.max() > -np.inf else np.zeros(len(models))
    return Members(models, probability, fits.mode, fits.variance * dispersion[:, None], dispersion, log_evidence)
