"""Is each effect the same at every split of an ordinal scale, or in every interval of time?

Each threshold, or interval, has a linear predictor. The test is of a column that adds to those unequally: by a trend
along them, or from one of them onward.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from streambma.checks import bins
from streambma.checks.base import Check, listed
from streambma.checks.expansion import ExpandedRows
from streambma.checks.findings import Finding, named
from streambma.checks.fitting import CheckedFit, Tests
from streambma.checks.residuals import bins_of, middles
from streambma.checks.sums import Sum
from streambma.checks.variables import Variable
from streambma.config.model import ModelSpec
from streambma.results import Caveat

# A step must leave this share of the information on either side.
_LEAST_SIDE = 0.02


class NonProportional(Check):
    def applies(self, spec: ModelSpec) -> bool:
        return spec.distribution.ordered or spec.distribution.timed

    def record(self, rows: ExpandedRows) -> dict[str, Sum]:
        squares = rows.score[:, None] * (rows.score / rows.repeats)
        return {
            "by predictor": Sum("pfc", rows.crossed @ rows.by_predictor.transpose(0, 2, 1)),
            "by predictor information": Sum("ppq", rows.curvature @ rows.powers.T),
            "by predictor squares": Sum("ppq", squares @ rows.powers.T, 2),
        }

    def findings(self, fit: CheckedFit) -> Iterator[Finding]:
        sums, wiring = fit.sums, fit.context.wiring
        # The highest outcome has no threshold.
        used = (wiring.in_use if fit.family.timed else wiring.in_use[:-1]) + 1
        if len(used) < 2:
            return
        information, squares = (sums[f"by predictor {name}"][np.ix_(used, used)] for name in ("information", "squares"))
        share = np.maximum(information[..., 0].sum(axis=1), 1e-300)
        share /= share.sum()
        before = share.cumsum()
        steps = np.tri(len(used))[(before > _LEAST_SIDE) & (before < 1 - _LEAST_SIDE)]
        shapes = np.vstack([before - share / 2, steps])
        shapes -= (shapes @ share)[:, None]
        pairs, size = (shapes[:, :, None] * shapes[:, None]).reshape(len(shapes), -1), len(sums.crossed) + 1
        tests = fit.test(
            np.tensordot(shapes, sums["by predictor"][used, 1:], 1),
            *(pairs @ own[..., size:].reshape(pairs.shape[1], size - 1) for own in (information, squares)),
        )
        # Neighbouring steps give much the same test.
        among, start = min(len(shapes), 4) * len(sums.crossed), 0
        for variable in fit.variables.crossed:
            own = Tests(*(part[:, start : start + len(variable.columns)] for part in tests))
            yield from fit.finding(own, among, variable, None)
            start += len(variable.columns)

    def caveats(self, fit: CheckedFit, findings: Sequence[Finding], spec: ModelSpec) -> Iterator[Caveat]:
        if not findings:
            return
        (shown, terms), share = named(findings), fit.share_text(findings[0].gain)
        if fit.family.timed:
            message = (
                f"The hazards are not proportional in {listed(terms)}: the effect changes with time, and one hazard "
                f"ratio is only its average over this follow-up. If that of {terms[0]} could change, the model would "
                f"explain {share}. For a baseline hazard in each group, write "
                f"{listed([_strata(fit, own.first) for own in shown])}."
            )
        else:
            message = (
                f"The odds are not proportional in {listed(terms)}: the effect differs from one split of the scale to "
                f"another, and one figure can hide that. If that of {terms[0]} could differ, the model would explain "
                f'{share}. Set family = "multinomial", or fit each split that matters with family = "binomial".'
            )
        yield Caveat(kind="non_proportional", terms=terms, message=message)


def _strata(fit: CheckedFit, variable: Variable) -> str:
    """A number keeps its slope, beside strata that cut it near its quartiles; or at its mean, if it has no bins."""
    moments, written, column = fit.context.moments, variable.written, variable.columns[0]
    if variable.is_factor or moments.indicators[column]:
        return f"strata({written}) in place of {written}"
    cuts, totals = moments.mean[[column]], bins_of(fit, variable)
    if len(totals) > 1:
        share, values = totals[:-1, bins.WEIGHT].cumsum() / totals[:, bins.WEIGHT].sum(), middles(totals)
        cuts = (values[1:] + values[:-1])[[np.abs(share - part / 4).argmin() for part in (1, 2, 3)]] / 2
    digits = 1 - math.floor(math.log10(moments.units[column] / 2))
    listing = ", ".join(f"{cut:.12g}" for cut in np.unique(cuts.round(digits) + 0.0))
    return f"strata(cut({written}, c(-Inf, {listing}, Inf))) beside {written}"
