"""From an analysis to the posterior record that users see."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streambma.engine.analysis import Analysis
from streambma.features.cells import loosely
from streambma.results import Caveat, Coefficient, Model, Posterior, TermEvidence

_TOP_MODELS = 10
# Below this many rows, or events, a coefficient, BIC and normal intervals are rough.
_FEW_PER_COEFFICIENT = 3
# How near to 0 or 1 a probability can be resolved, with every model scored and with only some.
_ENUMERATED, _SAMPLED = 1e-6, 1e-3
# Kass and Raftery (1995), by the Bayes factor or its inverse.
_STRENGTHS = ((150, "very strong"), (20, "strong"), (3, "positive"))
_STATUS_MEANINGS = {
    "constant": "Not estimated, having had one value only so far",
    "aliased": "Not estimated, being fixed by earlier columns",
    "separated": "Predicts some outcomes perfectly, so only a prior keeps its estimate finite",
}


def describe(analysis: Analysis, stability: float | None, scores: dict[str, float]) -> Posterior:
    engine, summary = analysis.engine, analysis.summary
    spec, outcomes = engine.spec, engine.coding.outcomes
    counts = Posterior(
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
        return counts
    fit, details = analysis.fit, analysis.fit.details
    names = np.array(analysis.layout.term_names, dtype=object)[fit.basis.terms]
    pips, coefficients = fit.inclusion_probability(), _coefficients(analysis)
    priors = [] if details.prior_inclusion is None else details.prior_inclusion.tolist()
    top = fit.top_models(_TOP_MODELS)
    return replace(
        counts,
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
        evidence=[
            _evidence(name, pip, prior, _ENUMERATED if details.search == "enumeration" else _SAMPLED)
            for name, pip, prior in zip(names, pips.tolist(), priors, strict=False)
            if 1e-12 < prior < 1 - 1e-12
        ],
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


def _evidence(term: str, pip: float, prior: float, resolution: float) -> TermEvidence:
    held = min(max(pip, resolution), 1 - resolution)
    factor = held / (1 - held) * (1 - prior) / prior
    strength, size = "not worth more than a bare mention", factor if factor > 1 else 1 / factor
    for bound, word in _STRENGTHS:
        if size >= bound:
            strength = f"{word} {'for' if factor > 1 else 'against'}"
            break
    return TermEvidence(term=term, pip=pip, prior=prior, bayes_factor=factor, strength=strength)


def _coefficients(analysis: Analysis) -> list[Coefficient]:
    fit, layout = analysis.fit, analysis.layout
    basis = fit.basis
    pip = np.append(1.0, np.repeat(fit.inclusion_probability(), np.diff(basis.starts)))
    figures = np.column_stack([pip, *fit.average(), *fit.interval(analysis.engine.spec.credible_level)]).tolist()
    estimated = dict(zip(basis.columns.tolist(), figures[1:], strict=True))
    marked = {
        "estimated": basis.columns,
        "constant": basis.constant,
        "aliased": basis.aliased,
        "separated": fit.details.separated,
    }
    status = {column: name for name, columns in marked.items() for column in columns.tolist()}
    by_term: dict[int, list[Coefficient]] = {}
    for column, term in zip(layout.candidates.tolist(), layout.term_of.tolist(), strict=True):
        row = _coefficient(
            layout.name(column), layout.term_names[term], estimated.get(column), status.get(column, "screened")
        )
        by_term.setdefault(term, []).append(row)
    coefficients = [_coefficient("Intercept", "Intercept", figures[0], "estimated")]
    for term in layout.fixed_terms:
        name = layout.term_names[term]
        coefficients += by_term.get(term) or [_coefficient(name, name, None, "constant")]
    return coefficients


def _caveats(analysis: Analysis, coefficients: list[Coefficient]) -> Iterator[Caveat]:
    summary, basis = analysis.summary, analysis.fit.basis
    thin = not analysis.context.response_varies or basis.underdetermined
    for status, meaning in _STATUS_MEANINGS.items():
        named = [coefficient for coefficient in coefficients if coefficient.status == status]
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


def _coefficient(name: str, term: str, figures: list[float] | None, status: str) -> Coefficient:
    pip, mean, sd, lower, upper = figures or [0.0] * 5
    return Coefficient(name=name, term=term, pip=pip, mean=mean, sd=sd, lower=lower, upper=upper, status=status)
