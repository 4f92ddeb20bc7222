"""From a summary to the posterior that users see."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streambma.arrays import Floats
from streambma.engine.core import Engine, Summary
from streambma.engine.methods import family_code, search
from streambma.errors import InputError
from streambma.features.cells import Columns, loosely
from streambma.features.coding import Levels
from streambma.features.rows import read_rows
from streambma.inference.ensemble import Ensemble
from streambma.results import Caveat, Coefficient, Model, Posterior

_TOP_MODELS = 10
# Below this many rows, or events, a coefficient, BIC and normal intervals are rough.
_FEW_PER_COEFFICIENT = 3


@dataclass(frozen=True)
class Estimate:
    """The averaged coefficients after `count` rows, kept to measure the next update's stability."""

    count: int
    levels: Levels
    coefficients: Floats


class Analysis:
    """One summary's posterior, worked out when first asked for."""

    def __init__(self, engine: Engine, summary: Summary) -> None:
        self.engine = engine
        self.summary = summary
        self.layout = engine.layout(summary.levels)
        self.context = engine.context(summary)

    @cached_property
    def ensemble(self) -> Ensemble:
        return self.engine.method.posterior(self.summary.method, self.context)

    @cached_property
    def estimate(self) -> Estimate:
        coefficients = self.ensemble.stored_coefficients(len(self.layout.columns))
        return Estimate(self.summary.count, self.summary.levels, coefficients)

    @property
    def response_scale(self) -> float:
        """The unit of the stability thresholds: 1 for a probability, and else the response's sd."""
        moments = self.summary.moments
        spread = math.sqrt(max(moments.scatter[-1, -1], 0.0) / moments.weight)
        return 1.0 if self.engine.spec.family == "binomial" or not self.context.response_varies else spread

    def posterior(self, earlier: Estimate | None) -> Posterior:
        spec, summary, outcomes = self.engine.spec, self.summary, self.engine.coding.outcomes
        counts = Posterior(
            n=summary.count,
            rejected=summary.rejected,
            windows=summary.windows,
            formula=str(self.engine.coding.formula),
            family=spec.family,
            link=spec.chosen_link,
            event=outcomes.declared[1] if outcomes and outcomes.declared[1:] else None,
            method=spec.chosen_method,
            prior=spec.prior,
            model_prior=spec.model_prior,
            credible_level=spec.credible_level,
        )
        if not summary.count:
            return counts
        ensemble = self.ensemble
        names = np.array(self.layout.term_names, dtype=object)[ensemble.basis.terms]
        top = zip(ensemble.models[:_TOP_MODELS], ensemble.probability.tolist(), strict=False)
        coefficients = self._coefficients()
        return replace(
            counts,
            search="enumeration" if search(spec).enumerates(len(names)) else "mc3",
            coefficients=coefficients,
            models=[
                Model(terms=names[model].tolist(), probability=probability) for model, probability in top
            ],
            median_model=names[ensemble.inclusion_probability() >= 0.5].tolist(),
            stability=self._stability(earlier) if earlier else None,
            caveats=list(self._caveats(coefficients)),
        )

    def predict(self, columns: Columns) -> Floats:
        rows, faults = read_rows(self.engine.coding, columns, self.summary.levels, predicting=True)
        for row, reason in faults.items():
            raise InputError(f"cannot predict row {row} (counting from 0): {reason}")
        return self.ensemble.predict(family_code(self.engine.spec), self.engine.window(rows, rows.levels))

    def _stability(self, earlier: Estimate) -> float:
        """online-bma's equation 11: the root mean square change in the plug-in predictions of all rows."""
        after = self.estimate.coefficients
        before = np.zeros_like(after)
        positions = self.layout.positions(self.engine.layout(earlier.levels).columns)
        before[np.append(0, positions + 1)] = earlier.coefficients
        movement = self.engine.method.movement(self.summary.method, self.context, before, after)
        return math.sqrt(movement / self.summary.count)

    def _coefficients(self) -> list[Coefficient]:
        ensemble, layout = self.ensemble, self.layout
        basis = ensemble.basis
        pip = np.append(1.0, np.repeat(ensemble.inclusion_probability(), np.diff(basis.starts)))
        figures = np.column_stack(
            [pip, *ensemble.average(), *ensemble.interval(self.engine.spec.credible_level)]
        )
        estimated = dict(zip(basis.columns.tolist(), figures[1:].tolist(), strict=True))
        status = {
            column: name
            for name, columns in (
                ("constant", basis.constant),
                ("aliased", basis.aliased),
                ("separated", ensemble.separated),
            )
            for column in columns.tolist()
        }
        coefficients = [_coefficient("Intercept", "Intercept", figures[0].tolist(), "estimated")]
        for index, term in enumerate(layout.term_names):
            columns = layout.candidates[layout.term_of == index].tolist()
            coefficients += [
                _coefficient(
                    layout.name(column), term, estimated.get(column), status.get(column, "estimated")
                )
                for column in columns
            ] or [_coefficient(term, term, None, "constant")]
        return coefficients

    def _caveats(self, coefficients: list[Coefficient]) -> Iterator[Caveat]:
        summary, basis = self.summary, self.ensemble.basis
        thin = not self.context.response_varies or basis.underdetermined
        for status, meaning in _STATUS_MEANINGS.items():
            named = [coefficient for coefficient in coefficients if coefficient.status == status]
            if named and not (thin and status == "separated"):
                listed = ", ".join(coefficient.name for coefficient in named[:10]) + (
                    ", ..." * (len(named) > 10)
                )
                terms = list(dict.fromkeys(coefficient.term for coefficient in named))
                yield Caveat(kind=status, terms=terms, message=f"{meaning}: {listed}.")
        rate = summary.moments.mean[-1]
        binary = self.engine.spec.family == "binomial"
        informative = round(summary.count * min(rate, 1 - rate)) if binary else summary.count
        if not self.context.response_varies:
            message = "The response has had one value only, so the figures say nothing about the terms yet."
            yield Caveat(kind="constant_response", terms=[], message=message)
        elif informative < _FEW_PER_COEFFICIENT * len(basis.columns):
            what = "rows of the rarer outcome" if binary else "rows"
            message = f"Only {informative} {what} for {len(basis.columns)} slopes: take the figures as rough."
            yield Caveat(kind="few_rows", terms=[], message=message)
        for factor, levels in zip(self.engine.coding.factors.values(), summary.levels, strict=True):
            folded = [loosely(level) for level in levels]
            if twins := [level for level in levels if folded.count(loosely(level)) > 1]:
                message = (
                    f"Levels of {factor.column} differ only in case or spacing, and count as distinct: "
                    f"{', '.join(sorted(twins)[:10])}. Declare its levels to join them."
                )
                yield Caveat(kind="similar_levels", terms=[factor.column], message=message)


_STATUS_MEANINGS = {
    "constant": "Not estimated, having had one value only so far",
    "aliased": "Not estimated, being fixed by earlier columns",
    "separated": "Predicts some outcomes perfectly, so a log-F(4, 4) prior keeps its estimate finite",
}


def _coefficient(name: str, term: str, figures: list[float] | None, status: str) -> Coefficient:
    pip, mean, sd, lower, upper = figures or [0.0] * 5
    return Coefficient(
        name=name, term=term, pip=pip, mean=mean, sd=sd, lower=lower, upper=upper, status=status
    )
