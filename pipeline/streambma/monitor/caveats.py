"""What a reader should know before trusting the figures, and which setting would help."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.data.coding import GAP, Factor
from streambma.design.layout import Column
from streambma.families import FAMILIES, family_class
from streambma.formula.calls import quoted
from streambma.formula.syntax import Constant, Name, render
from streambma.monitor.columns import of_columns
from streambma.monitor.misfits import of_model
from streambma.results import Caveat, Coefficient
from streambma.settings import assignment
from streambma.summaries.withdrawal import lost_to_cancellation
from streambma.values.levels import likeness, sort_levels

# Below this many rows, or events, a coefficient, BIC and normal intervals are rough.
_FEW_PER_COEFFICIENT = 3
# In posterior sds.
_NOTABLE_ERROR = 0.25
_NOTABLE_SHARE_UNCHECKED = 0.01
_READ_AGAIN = "read the rows again with `streambma fit` or `streambma replay`, from which a worker can go on"
_STATUS_MEANINGS = {
    "constant": "Not estimated, having had one value only so far",
    "aliased": "Not estimated, being fixed by earlier columns",
    "separated": "Predicts some outcomes perfectly, so only a prior keeps its estimate finite",
}


def caveats(analysis: Analysis, coefficients: list[Coefficient]) -> list[Caveat]:
    found = [
        *_of_data(analysis, coefficients),
        *of_columns(analysis),
        *of_model(analysis),
        *_of_fit(analysis),
        *_of_summary(analysis),
    ]
    remedies = _remedies(analysis) if found else {}
    return [replace(each, message=f"{each.message} {remedies.get(each.kind, '')}".strip()) for each in found]


def _remedies(analysis: Analysis) -> dict[str, str]:
    spec, entry = analysis.engine.spec, analysis.engine.entry
    wider = [f'family = "{name}"' for name in FAMILIES if family_class(name).relaxes == spec.family]
    # An additive model has its exact likelihood.
    wider += [] if entry.additive else ["quasi = true"]
    return {
        "approximate": (
            f"Raise keep_rows, or {_READ_AGAIN}." if entry.rereads else "Use method adaptive, which corrects for that."
        ),
        "not_mixed": f"Raise {'mc3_steps' if analysis.fit.details.search == 'mc3' else 'draws'}.",
        "overdispersed": f"Set {', or '.join(wider)}." if wider else "Add a random term for what the rows share.",
        "unchecked": f"To be sure, {_READ_AGAIN}.",
        **entry.remedies,
    }


def _of_data(analysis: Analysis, coefficients: list[Coefficient]) -> Iterator[Caveat]:
    summary, basis = analysis.summary, analysis.fit.basis
    thin = not analysis.context.response_varies or basis.underdetermined
    marked = [coefficient for coefficient in coefficients if coefficient.status != "estimated"]
    if analysis.engine.coding.family.slopes_by_outcome and not analysis.context.response_varies:
        # One outcome has no slopes, whatever the columns hold.
        marked = []
    for status, meaning in _STATUS_MEANINGS.items():
        named = [coefficient for coefficient in marked if coefficient.status == status]
        if named and not (thin and status == "separated"):
            terms = list(dict.fromkeys(coefficient.term for coefficient in named))
            baselines = (
                dict(_pure_baselines(analysis, terms))
                if status == "separated" and not analysis.engine.coding.family.categorical
                else {}
            )
            names = [coefficient.name for coefficient in named if coefficient.term not in baselines]
            listed = [f"{meaning}: {', '.join(names[:10])}{', ...' * (len(names) > 10)}."] * bool(names)
            yield Caveat(kind=status, terms=terms, message=" ".join([*baselines.values(), *listed]))
    rate, slopes = summary.moments.mean[-1], int(basis.widths.sum() - basis.strata.sum())
    family = analysis.engine.coding.family
    if family.categorical:
        rate = summary.moments.mean[analysis.layout.in_use].max()
    share = min(rate, 1 - rate) if family.binary else 1 - rate if family.categorical else rate if family.timed else 1
    informative = round(analysis.context.size * share)
    if not analysis.context.response_varies:
        seen = "No event has come" if family.timed else "The response has had one value only"
        message = f"{seen}, so the figures say nothing about the terms yet."
        yield Caveat(kind="constant_response", terms=[], message=message)
    elif informative < _FEW_PER_COEFFICIENT * slopes:
        what = (
            "events"
            if family.timed
            else "rows" + " of the rarer outcome" * family.binary + " of the rarer outcomes" * family.categorical
        )
        message = f"Only {informative} {what} for {slopes} slopes: take the figures as rough."
        if (weights := analysis.engine.spec.weights) and summary.outcomes.weight < summary.count:
            message += (
                f" The weights in {weights} make {summary.count:,} rows count as {summary.outcomes.weight:.3g}, since "
                "a weight is a number of cases; if they are relative, scale them to average 1."
            )
        yield Caveat(kind="few_rows", terms=[], message=message)
    for factor, levels in zip(analysis.engine.coding.factors.values(), summary.levels, strict=True):
        counts = Counter(folded := list(map(likeness, levels)))
        if twins := [level for level, like in zip(levels, folded, strict=True) if counts[like] > 1]:
            message = (
                f"Levels of {factor.column} differ only in case or spacing, and count as distinct: "
                f"{', '.join(sorted(twins)[:10])}. To join them, start again with {_joining(factor, levels)}."
            )
            yield Caveat(kind="similar_levels", terms=[factor.column], message=message)


def _joining(factor: Factor, levels: tuple[str, ...]) -> str:
    """What to set so that spellings of one level are joined: a closed list that has one spelling of each."""
    if factor.read or factor.grouping[1:]:
        return "one spelling of each in the data"
    once = {likeness(level): level for level in reversed(levels) if level != GAP}.values()
    ordered = [*(level for level in factor.declared if level in once), *sort_levels(list(once))]
    listed = assignment("levels", factor.column, dict.fromkeys(ordered))
    if len(once) > 20:
        listed = f"one spelling of each under levels.{factor.column}"
    return f"{listed}, and without {factor.column} in open_factors"


def _of_fit(analysis: Analysis) -> Iterator[Caveat]:
    """The caveats that the fit itself raised.

    Overdispersion is left out for 0/1 events over a time at risk, whose Pearson's χ² is large under any model.
    """
    as_survival = analysis.summary.moments.indicators[-1] and bool(analysis.engine.coding.formula.offsets)
    for caveat in analysis.fit.details.caveats:
        if caveat.kind == "overdispersed" and as_survival and not analysis.engine.coding.family.binary:
            message = (
                "Events of 0 or 1 with an offset are times to an event, and this model takes their hazard as constant. "
                'To let it change, set family = "survival" and write Surv(time, event) ~ ...'
            )
            yield Caveat(kind="constant_hazard", terms=[], message=message)
        else:
            yield caveat


def _pure_baselines(analysis: Analysis, terms: list[str]) -> Iterator[tuple[str, str]]:
    """Each of these terms whose baseline has one outcome only, and a message that blames it and not the others."""
    layout, moments, coding = analysis.layout, analysis.summary.moments, analysis.engine.coding
    for variable, order in layout.ordered.items():
        if (term := render(variable)) not in terms:
            continue
        columns = layout.positions([Column(layout.term_names.index(term), (level,)) for level in order])
        share, rate = moments.mean[columns], moments.mean[-1]
        events = moments.scatter[columns, -1] / moments.weight + share * rate
        pure = (events <= 1e-12 * rate) | ((share - events <= 1e-12 * rate) & coding.family.binary)
        if pure[0]:
            size = round(share[0] * moments.weight)
            also = [
                f"{term}[{level}]"
                for level, flag, rows in zip(order[1:], pure[1:], share[1:], strict=True)
                if flag and rows
            ]
            message = (
                f"The baseline {term}[{order[0]}] has one outcome only in its {size:,} row{'s' * (size != 1)}, "
                "so only a prior keeps the estimates against it finite."
            ) + f" So have {', '.join(also[:10])}." * bool(also)
            if not pure.all():
                best = order[int((share * ~pure).argmax())]
                remedy = f"relevel({quoted(variable)}, {quoted(Constant(best))})"
                if isinstance(variable, Name) and len(order) <= 10:
                    remedy = assignment("levels", variable.text, dict.fromkeys([best, *order]))
                message += f" Choose another, as with {remedy}."
            yield term, message


def _of_summary(analysis: Analysis) -> Iterator[Caveat]:
    summary = analysis.summary
    if summary.removed and (lost := np.flatnonzero(lost_to_cancellation(summary.moments, summary.removed))).size:
        names = [*map(analysis.layout.name, range(len(analysis.layout.columns))), "the response"]
        message = (
            f"Values of {', '.join(names[column] for column in lost[:10])} that have since been corrected or withdrawn "
            "were so extreme that rounding has spoilt the figures. Fit the final records alone, and list such values "
            "in missing_codes."
        )
        yield Caveat(kind="imprecise", terms=[], message=message)
    error, unchecked = analysis.fit.details.approximation
    if error >= _NOTABLE_ERROR:
        message = (
            f"A coefficient may be off by about {error:,.{2 if error < 10 else 0}f} posterior sd, and the inclusion "
            "probabilities with it: the estimate has moved since earlier rows were summarised."
        )
        yield Caveat(kind="approximate", terms=[], message=message)
    if unchecked > _NOTABLE_SHARE_UNCHECKED * analysis.context.size:
        message = (
            f"An earlier release summarised {unchecked:,.0f} of the rows, and kept no record of its error, which can "
            "be large if they were not in random order."
        )
        yield Caveat(kind="unchecked", terms=[], message=message)
