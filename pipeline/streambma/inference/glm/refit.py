"""Average over GLMs: search on a quadratic expansion, then refit the models that carry the mass."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import softmax

from streambma.arrays import Flags, Floats
from streambma.inference.ensemble import Ensemble, Members, SingleModel, invert_within
from streambma.inference.evidence.base import Maxima
from streambma.inference.evidence.criterion import Criterion
from streambma.inference.fit import Details
from streambma.inference.glm.likelihood import GlmLikelihood
from streambma.inference.glm.newton import NearFits, maximise
from streambma.inference.glm.robust import FullFit, robust_average
from streambma.inference.glm.shrinkage import Shrinkage
from streambma.inference.search.find import Search, find_models, good_model, prior_inclusion, stepwise
from streambma.inference.search.space import ModelSpace, log_priors, log_weights
from streambma.numerics.quadratic import Fits, Quadratic


@dataclass(frozen=True)
class Budget:
    """How many models get an exact refit.

    Models are refitted, best first, until only `left` of the probability remains or `most` are done. With up to
    `own_curvature_rows` rows, each gets its own Hessian. With more rows the Hessians hardly differ, so one is shared.
    """

    left: float
    most: int
    own_curvature_rows: float


LEADING = Budget(1e-4, 256, 3000)
EVERY = Budget(0.0, 1 << 20, np.inf)

# A model whose log weight is this far below the best model's is negligible.
_NEGLIGIBLE_GAP = 12.0
# If dropping a term costs this much log weight on the quadratic, the smaller model is not worth an exact refit.
_HOPELESS = 10 * _NEGLIGIBLE_GAP


@dataclass(frozen=True)
class Refitter:
    likelihood: GlmLikelihood
    space: ModelSpace
    _refitted: dict[bytes, Members] = field(default_factory=dict, init=False)

    def average(self, search: Search, budget: Budget) -> Ensemble:
        if full := FullFit.of(self.likelihood):
            ensemble = robust_average(full, self.likelihood.context, self.space, search)
            return replace(
                ensemble, details=self.likelihood.details(ensemble.details, ensemble.details.prior_inclusion)
            )
        if search.stepwise or self.space.forced.all():
            model = stepwise(self._weigh, self.space, search.stepwise) if search.stepwise else self.space.forced
            members, details = self.members(model[None]), Details(search="stepwise" if search.stepwise else "none")
            prior = None
        else:
            (members, details), prior = self._explore(search, budget), prior_inclusion(self.space)
        if shrinkage := self._shrinkage(members):
            members = shrinkage.members(members, self.likelihood.basis)
        return Ensemble.of(self.likelihood.basis, members, self.single, self.likelihood.details(details, prior), search)

    def members(self, models: Flags, starts: Floats | None = None) -> Members:
        """Refit these models, and share all the probability among them."""
        basis = self.likelihood.basis
        masks = basis.coefficient_mask(models)
        if starts is None:
            starts = self._first_expansion.fit(masks, basis.origins).mode
        return weigh_fits(
            self.likelihood, self.space, models, maximise(self.likelihood.objective, masks, starts, basis.origins)
        )

    def single(self, model: Flags) -> SingleModel:
        one = self._refit_one(model)
        precision = self.likelihood.objective.expand(one.mode[0], expected=True).precision
        covariance = invert_within(precision, self.likelihood.basis.coefficient_mask(model[None])[0])
        single = SingleModel(one.mode[0], covariance * one.dispersion[0], one.dispersion[0])
        return shrinkage.single(single) if (shrinkage := self._shrinkage(one)) else single

    def _refit_one(self, model: Flags) -> Members:
        """Refit one model, and cache it: the search usually starts at the best model, which predictions need again."""
        if (key := model.tobytes()) not in self._refitted:
            self._refitted[key] = self.members(model[None])
        return self._refitted[key]

    def _shrinkage(self, members: Members) -> Shrinkage | None:
        """The g-prior's shrinkage of each model, or None under another prior.

        The first model's curvature is used for all of them, since either the shrinkage is slight or the data are few.
        """
        likelihood, slopes = self.likelihood, np.dot(members.models, self.likelihood.basis.widths * 1.0)
        curvatures = partial(likelihood.curvatures, members.mode, members.dispersion, 1)
        maxima = Maxima(members.log_evidence, 0 * slopes, slopes, curvatures)
        if not (factor := likelihood.glm.evidence.shrinkage(maxima, likelihood.context.observations)):
            return None
        return Shrinkage(*factor, likelihood.objective.expand(members.mode[0]).precision[: likelihood.basis.leading])

    @property
    def _evidence(self) -> Criterion:
        return self.likelihood.glm.evidence.criterion(self.likelihood.context.observations)

    @cached_property
    def _first_expansion(self) -> Quadratic:
        """A quadratic at the full model's mode. It gives only starting points, so the weak prior is good enough."""
        likelihood = self.likelihood
        mode, curvature, _ = likelihood.regularised_fit
        precision = curvature + np.diag(likelihood.objective.ridge - likelihood.regularised.ridge)
        return Quadratic(precision / likelihood.dispersion, curvature @ mode / likelihood.dispersion)

    def _weigh(self, models: Flags) -> Floats:
        return np.asarray(self.members(models).log_evidence + log_priors(self.space, models))

    def _expand(self, point: Floats) -> tuple[Quadratic, NearFits]:
        objective, dispersion = self.likelihood.objective, self.likelihood.dispersion
        near = objective.expand(point)
        quadratic = Quadratic(near.precision / dispersion, near.linear / dispersion)
        return quadratic, NearFits(objective, near, self.likelihood.basis.origins)

    def _refit_near(self, models: Flags, near: NearFits) -> Members:
        return weigh_fits(self.likelihood, self.space, models, near.of(self.likelihood.basis.coefficient_mask(models)))

    def _explore(self, search: Search, budget: Budget) -> tuple[Members, Details]:
        (quadratic, near, error), likelihood = self._local_expansion(), self.likelihood
        corrected = self.space._replace(term_log_odds=self.space.term_log_odds + error)
        found = find_models(quadratic, likelihood.basis, corrected, self._evidence, search, likelihood.context.random())
        needed = int(np.searchsorted(np.cumsum(found.probability), 1 - budget.left)) + 1
        head = slice(min(needed, budget.most) if budget.left else budget.most)
        if likelihood.folded.parts or len(likelihood.kept) > budget.own_curvature_rows:
            exact = self._refit_near(found.models[head], near)
        else:
            exact = self.members(found.models[head], found.fits.mode[head])
        # The refitted models share their mass anew; the rest keep their corrected quadratic weights.
        rough = found.log_weight - log_priors(self.space, found.models)
        share = softmax(np.log(found.probability[head]) + exact.log_evidence - rough[head])
        dispersion, log_evidence = np.full(len(rough), likelihood.dispersion), rough - rough[0] + exact.log_evidence[0]
        members = Members(found.models, found.probability.copy(), *found.fits[1:3], dispersion, log_evidence)
        exact = exact._replace(probability=found.probability[head].sum() * share)
        for name in ("probability", "mode", "variance", "dispersion", "log_evidence"):
            getattr(members, name)[head] = getattr(exact, name)
        return members, found.details

    def _local_expansion(self) -> tuple[Quadratic, NearFits, Floats]:
        """The expansion at the mode of a model that no single term improves, and its error in each term's log odds.

        It climbs by exact refits, since a quadratic undervalues a strong or separating term.
        """
        basis, space = self.likelihood.basis, self.space
        model = good_model(self._first_expansion.bordered(basis.leading), space, self._evidence)
        mode = self._refit_one(model).mode[0]
        flips = np.eye(len(model) + 1, len(model), -1, dtype=np.bool_)
        while True:
            quadratic, near = self._expand(mode)
            nearby = model ^ flips
            rough = quadratic.fit(basis.coefficient_mask(nearby), basis.origins)
            guess = log_weights(space, self._evidence, nearby, rough.value)
            hopeful = np.append(True, ~model | (guess[1:] > guess[0] - _HOPELESS))
            exact, weight = self._refit_near(nearby[hopeful], near), np.full(len(nearby), -np.inf)
            weight[hopeful] = exact.log_evidence + log_priors(space, exact.models)
            best = int(np.argmax(weight[hopeful]))
            if weight.max() <= weight[0] + 0.01:
                break
            model, mode = exact.models[best], exact.mode[best]
        # Where a neighbour is negligible both exactly and on the quadratic, the size of the error says nothing about
        # the models that do matter, such as those with a correlated term in place of the one dropped.
        missed = np.maximum(weight[1:] - weight[0], -_NEGLIGIBLE_GAP)
        missed -= np.maximum(guess[1:] - guess[0], -_NEGLIGIBLE_GAP)
        return quadratic, near, np.where(model, -missed, missed)


def weigh_fits(likelihood: GlmLikelihood, space: ModelSpace, models: Flags, fits: Fits) -> Members:
    """Turn fitted models into ensemble members, whose posterior probabilities add up to 1."""
    log_evidence, dispersion = likelihood.evidence(fits, np.dot(models, np.diff(space.starts) * 1.0))
    weight = log_evidence + log_priors(space, models)
    probability = softmax(weight) if weight.max() > -np.inf else np.zeros(len(models))
    return Members(models, probability, fits.mode, fits.variance * dispersion[:, None], dispersion, log_evidence)
