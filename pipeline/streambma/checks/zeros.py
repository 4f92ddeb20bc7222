"""Do counts have as many zeros as the model expects? This is van den Broek's (1995) comparison, in both directions."""

from collections.abc import Iterator, Sequence

import numpy as np

from streambma.checks.base import Check
from streambma.checks.expansion import ExpandedRows
from streambma.checks.findings import Finding
from streambma.checks.fitting import CheckedFit, critical
from streambma.checks.sums import Sum
from streambma.config.model import ModelSpec
from streambma.families import FAMILIES, family_class
from streambma.families.base import COUNTS
from streambma.formula.calls import quoted
from streambma.formula.syntax import render
from streambma.results import Caveat

# As shares of all rows: the excess of zeros that matters, and the expected zeros whose absence does.
_NOTABLE_EXCESS, _NOTABLE_ABSENCE = 0.02, 0.01
# Zeros count as absent if there are fewer than this share of those expected.
_ABSENT = 0.05


class Zeros(Check):
    def applies(self, spec: ModelSpec) -> bool:
        return spec.distribution.support is COUNTS

    def record(self, rows: ExpandedRows) -> dict[str, Sum]:
        weight, zeros = rows.window.weight, rows.window.response == 0
        log_chance, slopes, _ = rows.family.expansion(rows.predictors, np.zeros(len(weight)))
        chance = np.exp(log_chance)
        excess = rows.working(weight * (zeros - chance), weight * chance * slopes)
        return {
            "excess zeros": Sum("c", excess.sum(axis=1)),
            "zeros": Sum(".", np.array([weight @ zeros, weight @ (chance * (1 - chance))])),
        }

    def caveats(self, fit: CheckedFit, findings: Sequence[Finding], spec: ModelSpec) -> Iterator[Caveat]:
        working, (zeros, variance) = fit.sums["excess zeros"], fit.sums["zeros"]
        excess = float(fit.score(working))
        # Where nearly every count is 0 or 1, the fit leaves next to nothing of the variance, and rounding decides.
        variance = max(variance - float(fit.absorbed(working)), 0.05 * variance) * fit.weighting
        observed, expected = zeros / fit.weight, (zeros - excess) / fit.weight
        absent = observed < _ABSENT * expected and expected > _NOTABLE_ABSENCE
        if not (absent or (observed - expected > _NOTABLE_EXCESS and not spec.quasi)):
            return
        if excess**2 <= critical(1) * max(variance, fit.weighting) * fit.dependence(np.array([-1])):
            return
        response = spec.coding().formula.response
        name, written = render(response), quoted(response)
        if absent:
            message = (
                f"{name} is {'almost ' if zeros else ''}never 0, where the model expects zeros in {expected:.0%} of "
                "the rows. If the rows with no event were left out, the slopes are too near 0: put those rows in. If a "
                f"count cannot be 0, write I(pmax({written} - 1, 0)) as the response."
            )
            yield Caveat(kind="no_zeros", terms=[name], message=message)
            return
        wider = [f'family = "{own}"' for own in FAMILIES if family_class(own).relaxes == spec.family]
        message = (
            f"{name} is 0 in {observed:.0%} of the rows, where the model expects {max(expected, 0.0):.0%}. A slope "
            "then mixes what makes any event possible with what makes more of them. "
            + (f"Try {wider[0]}. If too many zeros remain, fit" if wider else "Fit")
            + f' the two apart: I({written} > 0) with family = "binomial", and ifelse({written} > 0, {written}, NA) '
            'with family = "gamma".'
        )
        yield Caveat(kind="excess_zeros", terms=[name], message=message)
