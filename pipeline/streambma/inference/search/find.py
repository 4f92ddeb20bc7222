"""Find the models that carry the posterior mass under a quadratic log-likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import Basis
from streambma.inference.evidence.criterion import KNOWN_DISPERSION_BIC, Criterion
from streambma.inference.fit import Details
from streambma.inference.search.enumeration import enumerate_models
from streambma.inference.search.marginals import closed_form
from streambma.inference.search.mc3 import Walker
from streambma.inference.search.space import ModelSpace, inclusion, log_priors, log_weights
from streambma.inference.search.standouts import standouts
from streambma.inference.search.visits import rank
from streambma.numerics.balancing import inclusion_chances
from streambma.numerics.quadratic import Fits, Quadratic
from streambma.results import Caveat

# Two chains whose inclusion probabilities differ by more than this have not mixed.
_UNMIXED = 0.2
# A trace has a chain's model at this many evenly spaced steps.
_TRACE_STEPS = 1000
_FEW_TERMS = 10
# With more than _NARROW columns, the default number of MC3 steps is cut so that they update at most _MOST_WORK tableau
# entries. A trial run of _TRIAL_STEPS measures the cost of a step.
_MOST_WORK, _TRIAL_STEPS, _NARROW = 2e9, 2000, 400
# Every model that is found gets a row of coefficients. Beyond this many in all, the lightest models are sampled.
_MOST_COEFFICIENTS, _ALWAYS_KEPT = 4_000_000, 256


@dataclass(frozen=True)
class Search:
    """Enumerate up to `enumerate_up_to` terms. Beyond that run MC3, by default for up to 1,000 steps a term.

    `stepwise` picks one model instead. `occam` keeps the models within those odds of the best and,
    if `strict`, only those that beat all their submodels. The lightest models are left out, up to
    `negligible` probability in all. If `traced`, MC3 reports its chains' draws.
    """

    enumerate_up_to: int = 16
    steps: int | None = None
    stepwise: str | None = None
    occam: float | None = None
    strict: bool = False
    negligible: float = 1e-10
    traced: bool = False

    def window(self, models: Flags, probability: Floats) -> tuple[Ints, Floats]:
        """Apply Occam's window. Returns the positions of the models to average, best first, and their probabilities."""
        least = max(probability.max() / (self.occam or np.inf), self.negligible / len(probability))
        (kept,) = (probability > least).nonzero()
        kept = kept[(-probability[kept]).argsort(kind="stable")]
        if self.occam and self.strict:
            ranked = models[kept]
            beaten = [(~(ranked[:place] & ~model).any(axis=1)).any() for place, model in enumerate(ranked)]
            kept = kept[~np.array(beaten)]
        probability = probability[kept]
        return kept, probability / probability.sum()


@dataclass(frozen=True)
class SearchResult:
    """Distinct models, most probable first."""

    models: Flags
    probability: Floats
    log_weight: Floats
    details: Details
    _quadratic: Quadratic
    _basis: Basis

    @cached_property
    def fits(self) -> Fits:
        return self._quadratic.fit(self._basis.coefficient_mask(self.models), self._basis.origins)


def find_models(
    quadratic: Quadratic, basis: Basis, space: ModelSpace, evidence: Criterion, search: Search, random: Generator
) -> SearchResult:
    """Search the model space. Occam's window is left to the caller, which may first correct the weights."""

    def weigh(models: Flags) -> Floats:
        return log_weights(space, evidence, models, quadratic.fit(basis.coefficient_mask(models), basis.origins).value)

    if space.forced.all() or search.stepwise:
        one = (stepwise(weigh, space, search.stepwise) if search.stepwise else space.forced.copy())[None]
        found = one, np.ones(1), weigh(one), Details(search="stepwise" if search.stepwise else "none")
    else:
        bordered = quadratic.bordered(basis.leading)
        models, probability, weights, details = _explore(bordered, space, evidence, search, random, basis.singular)
        if alone := tuple(standouts(bordered, basis, evidence, models, probability)):
            details = replace(details, standouts=alone)
        found = models, probability, weights, details
    return SearchResult(*found, quadratic, basis)


def good_model(bordered: Floats, space: ModelSpace, evidence: Criterion) -> Flags:
    """A model that no single added or dropped term improves.

    With few terms, enumeration finds the best model, which avoids compiling the hill climb.
    """
    if (terms := len(space.forced)) > _FEW_TERMS:
        return Walker.of(bordered, space, evidence).climb(space.forced)
    return _models(np.array([enumerate_models(bordered, space, evidence).argmax()]), terms).ravel()


def _models(indexes: Ints, terms: int) -> Flags:
    return (indexes[:, None] >> np.arange(terms - 1, -1, -1) & 1).astype(np.bool_)


def stepwise(weigh: Callable[[Flags], Floats], space: ModelSpace, direction: str) -> Flags:
    """R's `step`: take the best single change while it helps. "backward" and "both" start from all terms."""
    model = np.ones_like(space.forced)
    if direction == "forward" or not np.isfinite(log_priors(space, model[None])[0]):
        model, direction = space.forced.copy(), "forward" if direction == "forward" else "both"
    while True:
        movable = {"forward": ~model, "backward": model, "both": np.ones_like(model)}[direction]
        nearby = np.vstack([model, (model ^ np.eye(len(model), dtype=np.bool_))[movable]])
        weights = weigh(nearby)
        best = int(np.argmax(weights))
        if weights[best] <= weights[0] + 1e-9:
            return model
        model = nearby[best]


def prior_inclusion(space: ModelSpace) -> Floats:
    """Each term's prior probability of being in the model."""
    if (known := closed_form(space)) is not None:
        return known
    # Otherwise search the space with no data.
    nothing = np.diag(np.append(np.ones(space.starts[-1]), 0.0))
    evidence = Criterion(KNOWN_DISPERSION_BIC, 1.0)
    models, probability, _, _ = _explore(nothing, space, evidence, Search(), np.random.default_rng(0), False)
    return inclusion(probability, models)


def _explore(
    bordered: Floats, space: ModelSpace, evidence: Criterion, search: Search, random: Generator, singular: bool
) -> tuple[Flags, Floats, Floats, Details]:
    """The models found, most probable first; their probabilities and log weights; and what the search reports."""
    terms = len(space.forced)
    if terms > search.enumerate_up_to:
        return _sample(Walker.of(bordered, space, evidence), search, random, singular)
    weights = enumerate_models(bordered, space, evidence)
    probability = softmax(weights)
    kept = np.flatnonzero(probability > search.negligible / len(probability))
    kept = kept[(-probability[kept]).argsort(kind="stable")]
    return (
        _models(kept, terms),
        probability[kept] / probability[kept].sum(),
        weights[kept],
        Details(search="enumeration"),
    )


def representatives(probability: Floats, count: int) -> tuple[Ints, Floats]:
    """A systematic sample of `count` models: their positions, and the probability that each represents.

    `probability` must be in decreasing order. The most probable models are always kept.
    """
    chance = np.append(np.ones(_ALWAYS_KEPT), inclusion_chances(probability[_ALWAYS_KEPT:], count - _ALWAYS_KEPT))
    kept = np.flatnonzero(np.diff(np.floor(np.append(0.0, chance.cumsum()) + 0.5)))
    share = probability[kept] / chance[kept]
    return kept, share / share.sum()


def _default_steps(walker: Walker, random: Generator) -> int:
    """The number of MC3 steps: 1,000 for each term, or fewer if a trial run shows that steps are costly.

    An accepted move rewrites a row of the tableau for each column in the model, so large models cost most.
    """
    steps, columns = 1000 * max(len(walker.order), 20), len(walker.tableau.original)
    if columns <= _NARROW:
        return steps
    walker.climb(walker.space.forced)
    trial = walker.walk(random.random((2 * _TRIAL_STEPS, 2)), _TRIAL_STEPS)
    work = len(trial.stay) / _TRIAL_STEPS * (1 + trial.inclusion @ np.diff(walker.space.starts)) * columns
    return min(steps, max(int(_MOST_WORK / work), 10 * _TRIAL_STEPS))


def _sample(walker: Walker, search: Search, random: Generator, singular: bool) -> tuple[Flags, Floats, Floats, Details]:
    # Two chains from opposite ends: they agree only if the walk can cross between the modes they find.
    space, terms, full = walker.space, len(walker.order), np.ones_like(walker.space.forced)
    starts = [space.forced, space.forced if singular or log_priors(space, full[None])[0] == -np.inf else full]
    steps, chains = (search.steps or _default_steps(walker, random)) // 2, []
    for start in starts:
        walker.climb(start)
        chains.append(walker.walk(random.random((steps + steps // 10, 2)), steps // 10))
    visited, stay, weights, _ = map(np.concatenate, zip(*chains, strict=True))
    rows, probability = rank(visited, stay / 2, weights)
    # Occam's window needs each model's own probability.
    if not search.occam and len(rows) > (room := _MOST_COEFFICIENTS // int(space.starts[-1])):
        kept, probability = representatives(probability, room)
        rows = rows[kept]

    def unpacked(packed: Ints) -> Flags:
        return np.unpackbits(packed.view(np.uint8), axis=-1, count=terms, bitorder="little").view(np.bool_)

    gap = float(np.abs(chains[0].inclusion - chains[1].inclusion).max())
    details = Details(search="mc3", diagnostics={"mc3_gap": gap, "mc3_acceptance": len(visited) / (2 * steps)})
    if search.traced:
        marks = (np.arange(min(steps, _TRACE_STEPS)) + 0.5) / min(steps, _TRACE_STEPS)
        traces: Any = unpacked(np.array([models[stay.cumsum().searchsorted(marks)] for models, stay, _, _ in chains]))
        details = replace(details, other_draws={"included": traces})
    if gap > _UNMIXED:
        message = f"MC3 has not mixed: two chains differ by {gap:.2f} in an inclusion probability."
        details = replace(details, caveats=(Caveat(kind="not_mixed", terms=[], message=message),))
    return unpacked(visited.take(rows, axis=0)), probability, weights[rows], details
