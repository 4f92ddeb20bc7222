"""online-bma's screening stage: offline MC3 at each window, until its answer stops moving."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Floats
from streambma.inference.ensemble import Ensemble
from streambma.inference.glm.likelihood import GlmLikelihood
from streambma.inference.method import Context


@dataclass(frozen=True)
class Screening:
    """Screening stops when the change in `metric` is at most `threshold`, or after `windows` windows.

    If `sure` is set, sure independence screening first cuts the terms down to that many.
    """

    metric: str = "predictions"
    threshold: float = 0.02
    windows: int = 10
    sure: int | None = None

    def narrowed(self, context: Context, forced: frozenset[int]) -> Context:
        """Sure screening: keep the forced terms, and those that alone explain most of the response for their size."""
        basis = context.basis
        if self.sure is None or len(basis.terms) <= self.sure:
            return context
        scatter, strength = context.moments.scatter, []
        for term, columns in zip(basis.terms, np.split(basis.columns, basis.starts[:-1])[1:], strict=True):
            shared = scatter[columns, -1]
            explained = shared @ np.linalg.lstsq(scatter[np.ix_(columns, columns)], shared)[0]
            share = explained / scatter[-1, -1] if context.response_varies else 0.0
            strength.append(math.inf if term in forced else context.size * share - len(columns))
        best = basis.terms[np.argsort(-np.array(strength), kind="stable")[: max(self.sure, len(forced))]]
        columns, terms, *_ = candidates = context.candidates
        kept = np.isin(terms, best) | (terms < 0)
        return replace(context, candidates=candidates._replace(columns=columns[kept], terms=terms[kept]))

    def change(self, likelihood: GlmLikelihood, before: "Snapshot", after: "Snapshot") -> float:
        """The root mean square change, in units that do not depend on the data's scale."""
        if self.metric == "inclusion":
            steps = after.pips - before.pips
        elif self.metric == "coefficients":
            basis = likelihood.basis
            steps = (after.coefficients - before.coefficients)[basis.columns + 1] * np.sqrt(
                np.diag(likelihood.context.moments.scatter)[basis.columns] / likelihood.context.size
            )
        else:
            movement = likelihood.movement(before.coefficients, after.coefficients) / likelihood.context.size
            return math.sqrt(movement) / likelihood.context.response_scale(likelihood.glm.family)
        return math.sqrt(np.mean(steps**2)) if len(steps) else 0.0


@dataclass(frozen=True)
class Snapshot:
    """The averaged stored coefficients, and each of the formula's terms' inclusion probability."""

    coefficients: Floats
    pips: Floats

    @classmethod
    def of(cls, ensemble: Ensemble, width: int, terms: int) -> "Snapshot":
        pips = np.zeros(terms)
        pips[ensemble.basis.terms] = ensemble.inclusion_probability()
        return cls(ensemble.stored_coefficients(width), pips)
