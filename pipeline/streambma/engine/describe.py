"""From an analysis to the posterior record that users see."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.engine.analysis import Analysis
from streambma.engine.approximation import approximation_caveats
from streambma.features.cells import loosely
from streambma.inference.fit import Details, RankedModel
from streambma.numerics.compiled import compiled
from streambma.results import Caveat, Coefficient, Model, Posterior, TermEvidence, records

_TOP_MODELS = 10
# Below this many rows, or events, a coefficient, BIC and normal intervals are rough.
_FEW_PER_COEFFICIENT = 3
# How near to 0 or 1 a probability can be resolved, with every model scored and with only some.
_ENUMERATED, _SAMPLED = 1e-6, 1e-3
# Kass and Raftery (1995), by the Bayes factor or its inverse.
_STRENGTH_BOUNDS, _GRADES = (3, 20, 150), ("positive", "strong", "very strong")
_STRENGTHS = (
    "not worth more than a bare mention",
    *(f"{grade} for" for grade in _GRADES),
    *(f"{grade} against" for grade in reversed(_GRADES)),
)
_STATUS_MEANINGS = {
    "constant": "Not estimated, having had one value only so far",
    "aliased": "Not estimated, being fixed by earlier columns",
    "separated": "Predicts some outcomes perfectly, so only a prior keeps its estimate finite",
}


def describe(analysis: Analysis, stability: float | None, scores: dict[str, float]) -> Posterior:
    engine, summary = analysis.engine, analysis.summary
    spec, outcomes = engine.spec, engine.coding.outcomes
    record = partial(
        Posterior,
        n=summary.count,
        effective_n=analysis.context.size,
        rejected=summary.rejected,
        windows=summary.windows,
        formula=engine.formula_text,
        family=spec.family,
        link=spec.chosen_link,
        event=outcomes.declared[1] if outcomes and outcomes.declared[1:] else None,
        method=spec.chosen_method,
        prior="flat" if (spec.chosen_method, spec.prior) == ("smc", "bic") else spec.prior,
        model_prior=spec.model_prior,
        credible_level=spec.credible_level,
    )
    if not summary.count:
        return record(diagnostics={"approximation_error": 0.0})
    fit, details = analysis.fit, analysis.fit.details
    names = list(map(analysis.layout.term_names.__getitem__, fit.basis.terms.tolist()))
    pips = fit.inclusion_probability()
    coefficients = _coefficients(analysis, pips)
    return record(
        search=details.search,
        coefficients=coefficients,
        models=_models(names, fit.top_models(_TOP_MODELS)),
        median_model=list(compress(names, (pips >= 0.5).tolist())),
        evidence=_evidence(names, pips, details),
        smooths=list(details.smooths),
        variance_components=list(details.variance_components),
        group_effects=list(details.group_effects),
        validation=list(details.validation),
        stability=stability,
        scores=scores,
        diagnostics={name: float(value) for name, value in details.diagnostics.items()}
        | {"approximation_error": float(details.approximation.error)},
        caveats=[*_caveats(analysis, coefficients), *details.caveats, *approximation_caveats(analysis)],
    )


def _models(names: list[str], top: list[RankedModel]) -> list[Model]:
    if not top:
        return []
    flags, probability, log_evidence, r_squared = zip(*top, strict=True)
    terms = [list(compress(names, model.tolist())) for model in flags]
    best = log_evidence[0]
    factors = [None if own is None or best is None else math.exp(min(own - best, 700.0)) for own in log_evidence]
    return records(Model, terms, probability, log_evidence, factors, r_squared)


def _evidence(names: list[str], pips: Floats, details: Details) -> list[TermEvidence]:
    if (prior := details.prior_inclusion) is None:
        return []
    resolution = _ENUMERATED if details.search == "enumeration" else _SAMPLED
    factor, grade = (part.tolist() for part in _graded_factors(pips, prior, resolution))
    strength = list(map(_STRENGTHS.__getitem__, grade))
    return list(compress(records(TermEvidence, names, pips.tolist(), prior.tolist(), factor, strength), factor))


@compiled
def _graded_factors(pips: Floats, prior: Floats, resolution: float) -> tuple[Floats, Ints]:
    """Each term's Bayes factor, or 0 if the prior leaves it no choice; and a grade that is negative if against."""
    factor, grade = np.zeros(len(pips)), np.zeros(len(pips), dtype=np.int64)
    for term in range(len(pips)):
        if 1e-12 < prior[term] < 1 - 1e-12:
            held = min(max(pips[term], resolution), 1 - resolution)
            factor[term] = held / (1 - held) * (1 - prior[term]) / prior[term]
            for bound in _STRENGTH_BOUNDS:
                grade[term] += int(factor[term] >= bound) - int(1 / factor[term] >= bound)
    return factor, grade


def _coefficients(analysis: Analysis, pips: Floats) -> list[Coefficient]:
    fit, layout = analysis.fit, analysis.layout
    basis, (names, terms, places) = fit.basis, layout.listing
    # A place for the intercept, for each stored column, and for any term that has no column.
    size = len(layout.columns) + 2
    # A column for each estimate, and a last one of zeros for every other place.
    figures = np.zeros((5, len(basis.places) + 1))
    figures[0, 0], figures[0, 1:-1] = 1.0, pips.repeat(basis.widths)
    figures[1, :-1], figures[2, :-1] = fit.average()
    figures[3, :-1], figures[4, :-1] = fit.interval(analysis.engine.spec.credible_level)
    source, status = [-1] * size, ["screened"] * (size - 1) + ["constant"]
    for index, place in enumerate(basis.places.tolist()):
        source[place], status[place] = index, "estimated"
    for kind, columns in ("constant", basis.constant), ("aliased", basis.aliased), ("separated", fit.details.separated):
        for column in columns.tolist():
            status[column + 1] = kind
    listed = figures.take(list(map(source.__getitem__, places)), axis=1)
    return records(Coefficient, names, terms, *listed.tolist(), list(map(status.__getitem__, places)))


def _caveats(analysis: Analysis, coefficients: list[Coefficient]) -> Iterator[Caveat]:
    summary, basis = analysis.summary, analysis.fit.basis
    thin = not analysis.context.response_varies or basis.underdetermined
    marked = [coefficient for coefficient in coefficients if coefficient.status != "estimated"]
    for status, meaning in _STATUS_MEANINGS.items():
        named = [coefficient for coefficient in marked if coefficient.status == status]
        if named and not (thin and status == "separated"):
            listed = ", ".join(coefficient.name for coefficient in named[:10]) + (", ..." * (len(named) > 10))
            terms = list(dict.fromkeys(coefficient.term for coefficient in named))
            yield Caveat(kind=status, terms=terms, message=f"{meaning}: {listed}.")
    rate = summary.moments.mean[-1]
    binary = analysis.engine.spec.family == "binomial"
    informative = round(analysis.context.size * (min(rate, 1 - rate) if binary else 1))
    if not analysis.context.response_varies:
        message = "The response has had one value only, so the figures say nothing about the terms yet."
        yield Caveat(kind="constant_response", terms=[], message=message)
    elif informative < _FEW_PER_COEFFICIENT * len(basis.columns):
        what = "rows of the rarer outcome" if binary else "rows"
        message = f"Only {informative} {what} for {len(basis.columns)} slopes: take the figures as rough."
        yield Caveat(kind="few_rows", terms=[], message=message)
    for factor, levels in zip(analysis.engine.coding.factors.values(), summary.levels, strict=True):
        folded = [loosely(level) for level in levels]
        if twins := [level for level in levels if folded.count(loosely(level)) > 1]:
            message = (
                f"Levels of {factor.column} differ only in case or spacing, and count as distinct: "
                f"{', '.join(sorted(twins)[:10])}. Declare its levels to join them."
            )
            yield Caveat(kind="similar_levels", terms=[factor.column], message=message)
