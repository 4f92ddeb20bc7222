"""Do the residuals vary as the model assumes? If not, a slope's robust variance differs from the model's own."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from streambma.checks.base import Check, listed
from streambma.checks.expansion import ExpandedRows
from streambma.checks.findings import Finding
from streambma.checks.fitting import LEVEL, CheckedFit, is_sorted_by_outcome
from streambma.checks.sums import Sum
from streambma.config.model import ModelSpec
from streambma.results import Caveat

# The factor by which an sd must be wrong. At this, a 95% interval covers 90% of the time.
_NOTABLE = 1.2
_MOST_NAMED = 6


class UnequalVariance(Check):
    def applies(self, spec: ModelSpec) -> bool:
        return spec.distribution.free_dispersion and not (spec.cluster or spec.sampling_weights or spec.robust)

    def record(self, rows: ExpandedRows) -> dict[str, Sum]:
        """Each row counts by its weight, as it does in the model's own variances."""
        weight, size = rows.window.weight, len(rows.design)
        squares, spread = (rows.score[0] / np.maximum(weight, 1e-300)) ** 2, np.zeros((size + 1, size + 1))
        spread[:-1, :-1] = (rows.design * (weight * squares)) @ rows.design.T
        return {
            "spread of scores": Sum("cc", spread),
            "fourth powers": Sum(".", np.array([weight @ squares**2])),
            "squared weights": Sum("qq", (rows.powers * weight**2) @ rows.powers.T, 2),
        }

    def caveats(self, fit: CheckedFit, findings: Sequence[Finding], spec: ModelSpec) -> Iterator[Caveat]:
        # The squared residuals of sorted Gaussian rows are those of estimates that followed the response.
        in_order = fit.family.least_squares and is_sorted_by_outcome(fit.sums)
        if spec.dependence == "serial" or in_order or not (ratios := _sd_ratios(fit)):
            return
        terms = sorted(ratios, key=lambda term: -abs(np.log(ratios[term])))[:_MOST_NAMED]
        wrong = [
            f"{max(ratios[term], 1 / ratios[term]):.1f} times too {'narrow' if ratios[term] > 1 else 'wide'} for {term}"
            for term in terms
        ]
        message = (
            "The response varies more in some rows than in others, so the probabilities are off, and intervals are "
            f"about {listed(wrong)}. For variances that allow for that, {_remedy(spec)}."
        )
        yield Caveat(kind="unequal_variance", terms=terms, message=message)


def _sd_ratios(fit: CheckedFit) -> dict[str, float]:
    """By term, a slope's robust sd over the model's, where that is notable and beyond chance.

    The ratio of the variances is a mean of the squared residuals, weighted by the column's own squares. It is referred
    to a χ² whose degrees of freedom allow for the tails of both.
    """
    sums, places = fit.sums, fit.context.basis.places
    spread, size = sums["spread of scores"][np.ix_(places, places)], len(sums.crossed) + 1
    dispersion, information = spread[0, 0] / fit.weight, fit.information[np.ix_(places, places)]
    if dispersion <= 1e-9 * fit.context.response_scale(fit.family) ** 2 * fit.family.least_squares:
        return {}
    if fit.context.basis.singular or not (information.diagonal() > 0).all():
        return {}
    covariance = np.linalg.inv(information)
    ratios = np.vecdot(covariance @ spread, covariance) / (dispersion * covariance.diagonal())
    ratio_of = dict(zip((places - 1).tolist(), ratios.tolist(), strict=True))
    tails = max(sums["fourth powers"][0] * fit.weight / spread[0, 0] ** 2 - 1, 2.0)
    squares, fourths = sums["product information"][0, 0, size:], sums["squared weights"].diagonal()[size:]
    found, columns = dict[str, float](), sums.crossed.tolist()
    for variable in fit.variables.crossed:
        for column in variable.columns.tolist():
            ratio, at = ratio_of.get(column, 1.0), columns.index(column)
            if ratio <= 0 or 1 / _NOTABLE**2 < ratio < _NOTABLE**2:
                continue
            # A level is compared with the baseline, which may be the rarer of the two.
            own = [at, *(columns.index(other) for other in variable.columns.tolist() if other not in ratio_of)]
            rows = min(squares[each] ** 2 / fourths[each] for each in own if fourths[each] > 0)
            freedom = 2 * rows / tails / fit.dependence(variable.involved)
            chance = (special.chdtrc if ratio > 1 else special.chdtr)(freedom, ratio * freedom)
            larger = abs(np.log(ratio)) > 2 * abs(np.log(found.get(variable.term, 1.0)))
            if chance < LEVEL / 2 / len(columns) and larger:
                found[variable.term] = ratio**0.5
    return found


def _remedy(spec: ModelSpec) -> str:
    needs = [f"name {spec.weights} as sampling_weights instead" if spec.weights else "set robust = true"]
    if spec.prior not in ("bic", "flat"):
        needs.append('prior = "bic"')
    if not spec.entry.clusters:
        needs.append('method = "auto"')
    return needs[0] + (f", with {listed(needs[1:])}" if needs[1:] else "")
