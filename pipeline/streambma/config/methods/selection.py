"""From a model's settings to its prior over models, and its search."""

import math
from collections.abc import Collection
from difflib import get_close_matches

import numpy as np

from streambma.config.methods.settings import CommonSettings
from streambma.data.rows import read_rows
from streambma.design import matrices
from streambma.design.layout import DesignLayout
from streambma.errors import InputError
from streambma.formula.parsing import parse_formula
from streambma.inference.evidence.bic import Bic
from streambma.inference.glm.likelihood import Glm
from streambma.inference.methods.nig.bic import LeastSquares
from streambma.inference.methods.nig.regression import Regression
from streambma.inference.methods.offline import Offline, OfflineState
from streambma.inference.search.find import Search
from streambma.inference.search.model_prior import ModelPrior, ModelTable


def search(spec: CommonSettings, *, traced: bool = False) -> Search:
    occam = spec.occam_window, spec.occam_strict
    return Search(spec.enumerate_up_to, spec.mc3_steps, spec.stepwise, *occam, traced=traced)


def term_numbers(spec: CommonSettings, names: Collection[str], setting: str) -> list[int]:
    """The places in the formula of the terms that a setting names."""
    if not names:
        return []
    terms = spec.coding().formula.terms
    known = [term.text() for term in terms]
    numbers = []
    for name in names:
        if name not in known:
            # Spacing, backticks and the order within an interaction may differ.
            try:
                (parsed,) = parse_formula(f"`(response)` ~ {name}").terms
                name = known[[set(term.variables) for term in terms].index(set(parsed.variables))]
            except ValueError:
                close = get_close_matches(name, known, 1)
                hint = f"; did you mean {close[0]!r}?" if close else ""
                raise InputError(f"{setting} names {name!r}, which is not a term of the formula{hint}") from None
        numbers.append(known.index(name))
    return numbers


def model_prior(spec: CommonSettings) -> ModelPrior:
    terms = spec.coding().formula.terms
    needs = tuple(
        (number, other)
        for number, term in enumerate(terms)
        if (spec.heredity and len(term.variables) > 1) or term.derived()
        for other, part in enumerate(terms)
        if (spec.heredity and {*part.variables} < {*term.variables}) or term.requires(part)
    )
    forced = set(range(len(terms)) if spec.prior == "flat" else term_numbers(spec, spec.forced, "forced"))
    forced |= {number for number, term in enumerate(terms) if term.stratifies}
    forced |= {parent for term, parent in needs if term in forced}
    chances = zip(term_numbers(spec, spec.term_priors, "term_priors"), spec.term_priors.values(), strict=True)
    log_odds = {term: math.log(chance / (1 - chance)) for term, chance in chances}
    table = None
    if spec.imaginary_data:
        table, imagined = _imagine(spec)
        log_odds = {term: log_odds.get(term, 0.0) + imagined.get(term, 0.0) for term in log_odds | imagined}
    beta_binomial = spec.beta_binomial if spec.model_prior == "beta-binomial" else None
    split = frozenset(number for number, term in enumerate(terms) if term.split)
    return ModelPrior(beta_binomial, log_odds, spec.max_terms, frozenset(forced), needs, table, split)


def overlapping_terms(spec: CommonSettings) -> frozenset[int]:
    """The `each()` terms whose levels are selected one by one, and which therefore need no baseline level."""
    split = {number for number, term in enumerate(spec.coding().formula.terms) if term.split}
    if not split or spec.prior in ("flat", "conjugate"):
        return frozenset()
    return frozenset(split.difference(term_numbers(spec, spec.forced, "forced")))


def _imagine(spec: CommonSettings) -> tuple[ModelTable | None, dict[int, float]]:
    """The posterior over models given the imaginary rows alone: whole, or each term's log odds if searched by MC3."""
    coding = spec.model_copy(update=dict.fromkeys(("weights", "sampling_weights", "cluster"))).coding()
    if any(term.split for term in coding.formula.terms):
        raise InputError("imaginary_data cannot be used with each(), whose terms are not known in advance")
    if missing := [column for column in coding.columns if column not in spec.imaginary_data]:
        raise InputError(f"imaginary_data has no column {missing[0]!r}")
    columns = {column: list(spec.imaginary_data[column]) for column in coding.columns}
    rows, faults = read_rows(coding, columns, coding.declared_levels)
    if faults or not len(rows):
        row, reason = next(iter(faults.items()), (0, "there is none"))
        raise InputError(f"imaginary_data, row {row + 1}: {reason}")
    layout, whole = DesignLayout(coding, rows.levels), Search(spec.enumerate_up_to, negligible=0.0)
    window = matrices.window(layout, rows)
    context = matrices.context(layout, matrices.moments(coding, window), len(rows), spec.seed)
    if coding.family.least_squares:
        fit = LeastSquares(whole).posterior(Regression.of(context, ModelPrior()), context.random())
    else:
        fit = Offline(Glm(coding.family, Bic()), ModelPrior(), whole, None).posterior(OfflineState((window,)), context)
    terms, members = fit.basis.parents, fit.members
    if fit.details.search == "mc3":
        chances = np.clip(fit.inclusion_probability(), 0.001, 0.999)
        return None, dict(zip(terms.tolist(), np.log(chances / (1 - chances)).tolist(), strict=True))
    # A model that the imaginary rows cannot fit is as likely as the least that they can.
    table = np.full(1 << len(terms), np.log(members.probability[-1]))
    table[members.models @ (1 << np.arange(len(terms)))] = np.log(members.probability)
    return ModelTable(terms, table), {}
