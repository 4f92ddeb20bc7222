"""Other views of a session: under another prior, for a period, as a normal-inverse-gamma distribution, and as draws."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from streambma.algebra import NormalInverseGamma, summary_of
from streambma.analysis.analysis import Analysis
from streambma.analysis.period import Period
from streambma.analysis.scores import Scores
from streambma.arrays import Floats
from streambma.config.from_data import resolve
from streambma.config.methods.nig import carried_over
from streambma.config.model import ModelSpec
from streambma.errors import InputError
from streambma.inference.ensemble import Ensemble
from streambma.inference.methods.nig.simulate import simulate
from streambma.inference.methods.smc.posterior import ParticleFit
from streambma.monitor.describe import describe
from streambma.results import Caveat, GroupEffect, Update
from streambma.stream.session import Session
from streambma.values.dates import time_text


def under_settings(session: Session, changes: Mapping[str, Any], place: str = "the state") -> Session:
    """A session with the same rows and some settings changed. The first is left as it was."""
    stored = session.engine.spec
    asked = ModelSpec.checked(carried_over(stored.model_dump(), {"levels": {}, "open_factors": (), **changes}))
    # A session's parts are immutable, and are replaced as it goes on.
    other = copy(session)
    other.reconfigure(resolve.inherit(asked, stored), place)
    return other


def period_posterior(session: Session, key: str, start: int | None, end: int | None) -> Update:
    """Of one key's rows in a period. Its first caveat says where the spans that were used begin and end."""
    period = Period(session.analysis(key), start, end)
    since = "the first row" if period.first is None else time_text(period.first)
    message = f"These figures are for the {period.summary.count:,} rows from {since} to {time_text(period.last)}"
    note = Caveat(kind="period", terms=[], message=f"{message}: the spans that lie mostly in the period.")
    update = describe(period, None, Scores(), Scores(), [note])
    return replace(update, key=key or None, window_start=period.first, window_end=period.last + 1)


def summary(analysis: Analysis) -> NormalInverseGamma:
    """The posterior under the flat prior, with a column for each coefficient, estimable or not."""
    method = analysis.engine.spec.chosen_method
    if not analysis.engine.entry.exact:
        raise InputError(f"only method nig keeps a normal-inverse-gamma summary; this model uses {method}")
    if analysis.engine.coding.clustered:
        raise InputError(
            "a normal-inverse-gamma summary is of independent rows; this model has robust, cluster or sampling_weights"
        )
    # With every declared level, so that sites agree on the columns.
    layout = analysis.engine.layout(analysis.summary.levels)
    moments = analysis.context.moments.select(np.append(layout.candidates, len(layout.columns)))
    return summary_of(moments, [layout.name(column) for column in layout.candidates.tolist()])


def group_effects(analysis: Analysis) -> list[GroupEffect]:
    fit = analysis.fit if analysis.summary.count else None
    return list(fit.every_group_effect()) if isinstance(fit, ParticleFit) else []


def draws(analysis: Analysis) -> dict[str, Floats]:
    """Arrays by (chain, draw): each estimated coefficient, then the method's other quantities."""
    if not analysis.summary.count:
        raise InputError("the model has used no rows yet, so it has no draws")
    spec, fit, layout = analysis.engine.spec, analysis.fit, analysis.layout
    details = fit.details
    if isinstance(fit, Ensemble):
        details = simulate(fit, spec.chains, spec.draws, analysis.family.least_squares, analysis.context.random())
    if details.coefficient_draws is None:
        raise InputError(f"method {spec.chosen_method} gives no draws")
    names = [layout.name(place - 1) for place in fit.basis.places.tolist()]
    named = list(zip(names, np.moveaxis(details.coefficient_draws, -1, 0), strict=True))
    for name, values in details.other_draws.items():
        if name == "included":
            terms = enumerate(fit.basis.terms.tolist())
            named += [(f"included[{layout.term_names[term]}]", values[..., place]) for place, term in terms]
        else:
            named.append((name, values))
    result: dict[str, Floats] = {}
    for name, values in named:
        # A column may itself be called sigma.
        while name in result:
            name += "_"
        result[name] = values.copy()
    return result
