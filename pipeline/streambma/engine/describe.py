"""From an analysis to the posterior record that users see."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from streambma.arrays import Floats
from streambma.engine.analysis import Analysis
from streambma.features.cells import loosely
from streambma.inference.fit import Details
from streambma.results import Caveat, Coefficient, Model, Posterior, TermEvidence, records

_TOP_MODELS = 10
# Below this many rows, or events, a coefficient, BIC and normal intervals are rough.
_FEW_PER_COEFFICIENT = 3
# How near to 0 or 1 a probability can be resolved, with every model scored and with only some.
_ENUMERATED, _SAMPLED = 1e-6, 1e-3
# Kass and Raftery (1995), by the Bayes factor or its inverse.
_STRENGTH_BOUNDS, _GRADES = np.array([3, 20, 150]), ("positive", "strong", "very strong")
_STRENGTHS = np.array(
    [
        "not worth more than a bare mention",
        *(f"{grade} for" for grade in _GRADES),
        *(f"{grade} against" for grade in reversed(_GRADES)),
    ],
    dtype=object,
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
        return record()
    fit, details = analysis.fit, analysis.fit.details
    names = np.array(analysis.layout.term_names, dtype=object)[fit.basis.terms]
    pips = fit.inclusion_probability()
    coefficients = _coefficients(analysis, pips)
    top = fit.top_models(_TOP_MODELS)
    return record(
        search=details.search,
        coefficients=coefficients,
        models=[
            Model(
                terms=names[model.terms].tolist(),
                probability=model.probability,
                log_evidence=model.log_evidence,
                bayes_factor=_bayes_factor(model.log_evidence, top[0].log_evidence),
                r_squared=model.r_squared,
            )
            for model in top
        ],
        median_model=names[pips >= 0.5].tolist(),
        evidence=_evidence(names, pips, details),
        smooths=list(details.smooths),
        variance_components=list(details.variance_components),
        group_effects=list(details.group_effects),
        validation=list(details.validation),
        stability=stability,
        scores=scores,
        diagnostics={name: float(value) for name, value in details.diagnostics.items()},
        caveats=[*_caveats(analysis, coefficients), *details.caveats],
    )


def _bayes_factor(log_evidence: float | None, best: float | None) -> float | None:
    return None if log_evidence is None or best is None else math.exp(min(log_evidence - best, 700.0))


def _evidence(names: NDArray[np.object_], pips: Floats, details: Details) -> list[TermEvidence]:
    if details.prior_inclusion is None:
        return []
    free = (details.prior_inclusion > 1e-12) & (details.prior_inclusion < 1 - 1e-12)
    pips, prior = pips[free], details.prior_inclusion[free]
    resolution = _ENUMERATED if details.search == "enumeration" else _SAMPLED
    held = pips.clip(resolution, 1 - resolution)
    factor = held / (1 - held) * (1 - prior) / prior
    grade = _STRENGTH_BOUNDS.searchsorted(np.maximum(factor, 1 / factor), side="right")
    strength = _STRENGTHS[np.where(factor > 1, grade, -grade)]
    return records(TermEvidence, *(column.tolist() for column in (names[free], pips, prior, factor, strength)))


def _coefficients(analysis: Analysis, pips: Floats) -> list[Coefficient]:
    fit, layout = analysis.fit, analysis.layout
    basis, (names, terms, places) = fit.basis, layout.listing
    # A place for the intercept, for each stored column, and for any term that has no column.
    figures = np.zeros((5, len(layout.columns) + 2))
    pip = np.concatenate([[1.0], pips.repeat(basis.widths)])
    figures[:, basis.places] = pip, *fit.average(), *fit.interval(analysis.engine.spec.credible_level)
    status = np.full(figures.shape[1], "screened", dtype=object)
    status[basis.places], status[basis.constant + 1], status[-1] = "estimated", "constant", "constant"
    status[basis.aliased + 1], status[fit.details.separated + 1] = "aliased", "separated"
    return records(Coefficient, names, terms, *figures[:, places].tolist(), status[places].tolist())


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
