"""Average over GLMs: search on a quadratic expansion, then refit the models that carry the mass."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from streambma.arrays import Flags, Floats
from streambma.inference.basis import Basis
from streambma.inference.ensemble import Ensemble
from streambma.inference.glm import Objective
from streambma.inference.quadratic import Fits, Quadratic
from streambma.inference.scoring import KNOWN_DISPERSION_BIC, Evidence, ModelSpace, log_weights
from streambma.inference.search import Search, best_nearby, find_models

# Models are refitted, best first, until this much probability is left or this many are done.
_UNREFITTED_MASS = 1e-4
_MAX_REFITS = 256


@dataclass(frozen=True)
class _Anchor:
    """A model that no single term improves, the expansion at its mode, and that expansion's errors.

    `error[t]` is the log weight that the expansion misses in a model with term t, against one without.
    """

    quadratic: Quadratic
    error: Floats


@dataclass(frozen=True)
class Refitter:
    objective: Objective
    basis: Basis
    space: ModelSpace
    count: int

    @property
    def evidence(self) -> Evidence:
        return Evidence(KNOWN_DISPERSION_BIC, float(self.count))

    def average(self, start: Floats, search: Search, random: np.random.Generator) -> Ensemble:
        """`start` is a finite estimate of the full model."""
        anchor = self._anchor(start)
        corrected = self.space._replace(term_log_odds=self.space.term_log_odds + anchor.error)
        found = find_models(anchor.quadratic, self.basis, corrected, self.evidence, search, random)
        needed = int(np.searchsorted(np.cumsum(found.probability), 1 - _UNREFITTED_MASS)) + 1
        head = slice(min(needed, _MAX_REFITS))
        _, mode, variance = found.fits
        exact, log_weight = self._refit(found.models[head], mode[head])
        mode[head], variance[head] = exact.mode, exact.variance
        # The refitted models share their mass anew; the rest keep their corrected quadratic weights.
        probability = found.probability.copy()
        probability[head] = probability[head].sum() * softmax(log_weight)
        return Ensemble.from_working_scale(self.basis, found.models, probability, mode, variance)

    def _refit(self, models: Flags, starts: Floats) -> tuple[Fits, Floats]:
        fits = self.objective.maximise(self.basis.coefficient_mask(models), starts, self.basis.origin)
        return fits, log_weights(self.space, self.evidence, models, 2 * fits.value)

    def _approximate(self, quadratic: Quadratic, models: Flags) -> tuple[Fits, Floats]:
        fits = quadratic.fit(self.basis.coefficient_mask(models), self.basis.origin)
        return fits, log_weights(self.space, self.evidence, models, fits.value)

    def _anchor(self, start: Floats) -> _Anchor:
        """Climb by exact refits, since a quadratic undervalues a strong or separating term."""
        quadratic = self.objective.expand(start)
        model = best_nearby(quadratic.bordered(), self.space, self.evidence)
        guess = self._approximate(quadratic, model[None])[0].mode
        mode = self._refit(model[None], guess)[0].mode[0]
        flips = np.eye(len(model) + 1, len(model), -1, dtype=np.bool_)
        while True:
            quadratic = self.objective.expand(mode)
            nearby = model ^ flips
            rough, rough_weight = self._approximate(quadratic, nearby)
            exact, exact_weight = self._refit(nearby, rough.mode)
            best = int(np.argmax(exact_weight))
            if exact_weight[best] <= exact_weight[0] + 1e-3:
                break
            model, mode = nearby[best], exact.mode[best]
        missed = np.where(np.isfinite(rough_weight), exact.value - rough.value / 2, np.nan)
        return _Anchor(quadratic, np.nan_to_num(np.where(model, -1.0, 1.0) * (missed[1:] - missed[0])))
