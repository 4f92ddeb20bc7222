"""Compare each window's events with those that the model expected before it saw them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.combiner import Arrival
from streambma.analysis.scores import scorable
from streambma.config.alerts import AlertSpec
from streambma.data.rows import Rows
from streambma.families.base import COUNTS
from streambma.inference.excess import Expectation, Spread
from streambma.numerics.quantiles import Mixture
from streambma.results import Alert
from streambma.summaries.summary import Summary

_COMPONENTS = 16
# Windows are judged once so many have been compared, and the model has so many rows, in all and for each coefficient.
_LEAST_WINDOWS, _LEAST_ROWS, _ROWS_A_COEFFICIENT = 8, 52, 5
# A baseline is dropped once it has expected what the model does, to within so many sds, for so many windows in a row.
_ALIKE_SDS, _ALIKE_WINDOWS = 0.02, 10


@dataclass(frozen=True)
class ExcessWatch:
    """The model learns from every row. So from an excess on, a `baseline` goes on beside it without those windows.

    `run` counts the latest windows that had an excess, and `alike` those in which the baseline made no difference.
    """

    spread: Spread = field(default_factory=Spread)
    baseline: Summary | None = None
    run: int = 0
    alike: int = 0


class Comparison(NamedTuple):
    """`upper` is None while no window is judged. `model` is the expectation before it was `widened`."""

    observed: float
    model: Expectation
    widened: Expectation
    upper: float | None


def compare(watch: ExcessWatch, arrival: Arrival, spec: AlertSpec) -> Comparison | None:
    """None if the response is not a number of events, or nothing can be expected yet."""
    engine = arrival.before.engine
    usual = Analysis(engine, engine.widen(watch.baseline)) if watch.baseline else arrival.before
    if not (found := _expectation(usual, arrival.rows)):
        return None
    (observed, model), p_value = found, spec.excess_p_value
    widened = watch.spread.widened(model, p_value or AlertSpec().excess_p_value)
    ready = p_value and watch.spread.totals >= _LEAST_WINDOWS and usual.summary.count >= _least_rows(usual)
    return Comparison(observed, model, widened, widened.upper(p_value) if ready else None)


def watch_excess(
    watch: ExcessWatch, arrival: Arrival, found: Comparison | None, spec: AlertSpec
) -> tuple[ExcessWatch, list[Alert]]:
    """For a window that has closed."""
    before, count = arrival.before, arrival.after.summary.count
    if found and found.upper is not None and found.observed > found.upper:
        if watch.run >= spec.excess_windows:
            message = f"The excess has lasted {watch.run + 1:,} windows, and from now on counts towards what is usual."
            return ExcessWatch(), [Alert.of(count, "excess_cleared", "info", [], message, **_evidence(found, spec))]
        message = (
            f"More events than expected: {_figures(found)}; more than {found.upper:,.0f} would be chance in under "
            f"1 window in {1 / spec.excess_p_value:,.0f}."
        )
        alert = Alert.of(count, "excess", "warning", [], message, **_evidence(found, spec))
        return ExcessWatch(watch.spread, watch.baseline or before.summary, watch.run + 1), [alert]
    if watch.baseline and len(arrival.rows):
        alike = watch.alike + 1 if found and _alike(found.model, _expectation(before, arrival.rows)) else 0
        baseline = before.engine.add(watch.baseline, arrival.rows) if alike < _ALIKE_WINDOWS else None
        watch = replace(watch, baseline=baseline, alike=alike)
    if not found:
        return watch, []
    # The first few rows predict so badly that their misses would hide later ones.
    if 2 * before.summary.count >= _least_rows(before):
        watch = replace(watch, spread=watch.spread.after(found.observed, found.model, found.widened))
    if not watch.run:
        return watch, []
    message = f"Events are back within what is expected: {_figures(found)}."
    return replace(watch, run=0), [Alert.of(count, "excess_cleared", "info", [], message, **_evidence(found, spec))]


def _expectation(analysis: Analysis, rows: Rows) -> tuple[float, Expectation] | None:
    """The events in the rows that can be predicted, and what the posterior expects of that total."""
    family, summary = analysis.engine.coding.family, analysis.summary
    if family.joint or not (family.binary or family.support is COUNTS) or not summary.informative:
        return None
    if not (window := scorable(analysis.engine, rows, summary.levels, family := analysis.family)):
        return None
    mixture = analysis.fit.predictor(window, "average", _COMPONENTS, spread=False)
    means, weight = family.mean(mixture.location), window.weight
    with np.errstate(over="ignore", invalid="ignore"):
        # A sampling weight multiplies one row's noise, where a case weight adds up that of many.
        copies = weight * window.cases if analysis.engine.spec.sampling_weights else weight
        noise = float(mixture.weight * mixture.dispersion @ family.variance(means) @ copies)
        # To first order the total moves with the predictor of one row: the rows' mean, by their parts in that move.
        centre = mixture.weight @ mixture.location
        pull = weight * (family.mean(centre + 5e-4) - family.mean(centre - 5e-4)) * 1e3
        typical = replace(window.take(slice(1)), design=(pull / (pull.sum() or 1.0) @ window.design)[None])
        doubt = _variance(best := analysis.fit.predictor(typical, "best", _COMPONENTS, spread=True))
        if best.variance is not None:
            # That was one model's, which serves for all. Their means differ too.
            doubt += _variance(analysis.fit.predictor(typical, "average", _COMPONENTS, spread=False))
        mean, variance = float(mixture.weight @ means @ weight), noise + float(doubt * pull.sum() ** 2)
    sound = 1e-50 < mean < 1e50 and 1e-50 < variance < 1e100
    return (float(weight @ window.response), Expectation(mean, variance)) if sound else None


def _variance(one_row: Mixture) -> float:
    location, within = one_row.location[:, 0], 0.0 if one_row.variance is None else one_row.variance[:, 0]
    return float(one_row.weight @ (within + (location - one_row.weight @ location) ** 2))


def _least_rows(analysis: Analysis) -> int:
    return max(_LEAST_ROWS, _ROWS_A_COEFFICIENT * len(analysis.context.basis.places))


def _alike(baseline: Expectation, model: tuple[float, Expectation] | None) -> bool:
    if model is None:
        return False
    sds = baseline.variance**0.5, model[1].variance ** 0.5
    return bool(abs(baseline.mean - model[1].mean) + 3 * abs(sds[0] - sds[1]) <= _ALIKE_SDS * sds[0])


def _figures(found: Comparison) -> str:
    return f"{found.observed:,.0f} in the last window, against {found.model.mean:,.1f}"


def _evidence(found: Comparison, spec: AlertSpec) -> dict[str, float]:
    p_value = float(found.widened.tail(np.array([found.observed]))[0])
    figures = {"observed": found.observed, "expected": found.model.mean}
    return (
        figures
        | ({} if found.upper is None else {"expected_upper": found.upper})
        | {"p_value": p_value, "threshold": spec.excess_p_value}
    )
