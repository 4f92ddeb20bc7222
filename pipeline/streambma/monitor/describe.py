"""From an analysis to the posterior record that users see."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import compress

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.curves import curves
from streambma.analysis.full_model import FullModel, unselected
from streambma.analysis.importance import importance
from streambma.analysis.marginal import marginal_effects
from streambma.analysis.scores import Scores
from streambma.arrays import Floats
from streambma.inference.fit import RankedModel
from streambma.monitor.caveats import caveats
from streambma.monitor.checks import checked
from streambma.monitor.gaps import confounded_gaps
from streambma.monitor.over_time import of_timeline
from streambma.monitor.rejections import rejection_caveats
from streambma.monitor.verdicts import evidence
from streambma.results import Caveat, Coefficient, ColumnLabel, Model, RejectionCount, Update

_TOP_MODELS = 10
_ROUND, _BETWEEN = np.array([1.0, 2.0, 5.0, 10.0]), np.sqrt([2.0, 10.0, 50.0])


def describe(
    analysis: Analysis, stability: float | None, scores: Scores, running: Scores, hints: Sequence[Caveat] = ()
) -> Update:
    engine, summary = analysis.engine, analysis.summary
    spec, outcomes = engine.spec, engine.coding.outcomes
    record = partial(
        Update,
        n=summary.count,
        effective_n=analysis.over_time.size,
        rejected=summary.rejected,
        redriven=summary.tally.redriven,
        windows=summary.windows,
        corrections=summary.corrections,
        withdrawals=summary.withdrawals,
        time=None if summary.time is None else int(summary.time),
        formula=engine.formula_text,
        family=spec.family,
        link=engine.coding.family.link,
        event=outcomes.declared[1] if outcomes and outcomes.declared[1:] else None,
        method=spec.chosen_method,
        prior="flat" if engine.entry.additive and spec.prior == "bic" else spec.prior,
        model_prior=spec.model_prior,
        credible_level=spec.credible_level,
        labels=[ColumnLabel(column=column, **dict(label)) for column, label in spec.labels.items()],
        rejections=[
            RejectionCount(column=cause.column, cause=cause.kind, rows=rows) for cause, rows in summary.tally.ranked()
        ],
    )
    leading = [*rejection_caveats(spec, summary), *hints]
    if not summary.informative:
        return record(caveats=leading, diagnostics={"approximation_error": 0.0})
    fit, details = analysis.fit, analysis.fit.details
    names = list(map(analysis.layout.term_names.__getitem__, fit.basis.terms.tolist()))
    pips = fit.inclusion_probability()
    figures = np.array([*fit.average(), *fit.interval(spec.credible_level)])
    coefficients, family = _coefficients(analysis, pips, figures), engine.coding.family
    shapes, drawn = curves(analysis, pips)
    full = FullModel.of(analysis)
    misfits, residuals = checked(analysis)
    misfits += confounded_gaps(analysis, full) if full else ()
    return record(
        search=details.search,
        coefficients=coefficients,
        models=_models(names, fit.top_models(_TOP_MODELS)),
        median_model=list(compress(names, (pips >= 0.5).tolist())),
        evidence=evidence(analysis, names, pips, full),
        smooths=[*details.smooths, *drawn],
        variance_components=list(details.variance_components),
        group_effects=list(details.group_effects),
        validation=list(details.validation),
        stability=stability,
        scores=dict(scores.means),
        scored_rows=scores.rows,
        running_scores=dict(running.means),
        running_scored_rows=running.rows,
        baselines=dict(analysis.layout.baselines),
        steps=_steps(analysis),
        diagnostics={name: float(value) for name, value in details.diagnostics.items()}
        | {"approximation_error": float(details.approximation.error)},
        caveats=leading + caveats(analysis, coefficients) + misfits + list(of_timeline(analysis, coefficients)),
        parameters=family.reported(analysis.layout.own_labels, figures[:, : fit.basis.leading]),
        outcomes=list(analysis.layout.own_labels) if family.categorical else [],
        curves=shapes,
        residuals=residuals,
        changes=[found.change for found in analysis.over_time.found],
        importance=importance(analysis, pips, figures[0]),
        unselected=unselected(analysis, full) if full else [],
        marginal_effects=marginal_effects(analysis, full) if full else [],
    )


def _steps(analysis: Analysis) -> dict[str, float]:
    """For each slope of a number, the round change in that number which is nearest to its standard deviation."""
    moments, (names, columns) = analysis.context.moments, analysis.layout.numeric_slopes
    sd = np.where(moments.varies & ~analysis.summary.moments.indicators, moments.units / 2, 1.0)[columns]
    # Near 1 the unit itself is step enough.
    sd[(sd > 0.5) & (sd < 2)] = 1.0
    power = 10.0 ** np.floor(np.log10(sd))
    return dict(zip(names, (_ROUND[_BETWEEN.searchsorted(sd / power)] * power).tolist(), strict=True))


def _models(names: list[str], top: list[RankedModel]) -> list[Model]:
    best = top[0].log_evidence
    return [
        Model(
            terms=list(compress(names, terms.tolist())),
            probability=probability,
            log_evidence=own,
            bayes_factor=None if own is None or best is None else math.exp(min(own - best, 700.0)),
            r_squared=r_squared,
        )
        for terms, probability, own, r_squared in top
    ]


def _coefficients(analysis: Analysis, pips: Floats, figures: Floats) -> list[Coefficient]:
    fit, layout = analysis.fit, analysis.layout
    # A place for the intercept, for each stored column, and for any term that has no column.
    basis, table = fit.basis, np.zeros((len(layout.columns) + 2, 5))
    table[basis.places, 0] = np.append(np.ones(basis.leading), pips.repeat(basis.widths))
    table[basis.places, 1:] = figures.T
    status = np.array(["screened"] * (len(table) - 1) + ["constant"], dtype=object)
    status[basis.places] = "estimated"
    for kind, columns in ("constant", basis.constant), ("aliased", basis.aliased), ("separated", fit.details.separated):
        status[columns + 1] = kind
    rows, coding = table.tolist(), analysis.engine.coding
    # A column that has had no gap needs no word about them.
    implied = {term.text() for term in coding.formula.terms if term not in coding.written.terms} if coding.gappy else ()
    return [
        Coefficient(name=name, term=term, pip=pip, mean=mean, sd=sd, lower=lower, upper=upper, status=status[place])
        for name, term, place in layout.listing
        if not (term in implied and status[place] == "constant")
        for pip, mean, sd, lower, upper in [rows[place]]
    ]
