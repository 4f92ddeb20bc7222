"""Follow the posterior from update to update, and raise alerts when it changes."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from streambma.engine.analysis import Estimate
from streambma.engine.describe import describe
from streambma.engine.parts import Arrival
from streambma.results import Alert, Posterior
from streambma.settings import Settings


class AlertSpec(Settings):
    """Each pair of thresholds has a gap, so that a figure hovering near one raises a single alert."""

    enter_above: Annotated[float, Field(gt=0, lt=1)] = 0.75
    leave_below: Annotated[float, Field(gt=0, lt=1)] = 0.25
    settled_below: Annotated[float, Field(gt=0)] = 0.02
    unstable_above: Annotated[float, Field(gt=0)] = 0.04
    settled_windows: Annotated[int, Field(ge=1)] = 3

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.leave_below > self.enter_above or self.settled_below > self.unstable_above:
            raise ValueError("leave_below cannot exceed enter_above, nor settled_below exceed unstable_above")
        return self


@dataclass(frozen=True)
class Monitor:
    """What alerts have said so far, and the estimates at the last two closed windows."""

    recent: tuple[Estimate, ...] = ()
    members: tuple[str, ...] = ()
    calm_windows: int = 0
    settled: bool = False


def observe(monitor: Monitor, arrival: Arrival, spec: AlertSpec) -> tuple[Monitor, Posterior, list[Alert]]:
    """A provisional update depends on when the feed paused, so it raises no alert and is not remembered."""
    analysis, provisional = arrival.after, arrival.provisional
    earlier = [estimate for estimate in monitor.recent if estimate.count < analysis.summary.count]
    stability = analysis.stability(earlier[-1]) if earlier else None
    posterior = replace(describe(analysis, stability, arrival.before.score(arrival.rows)), provisional=provisional)
    if provisional:
        return monitor, posterior, []
    monitor = replace(monitor, recent=(*monitor.recent[-1:], analysis.estimate))
    monitor, membership = _check_membership(monitor, posterior, spec)
    # Predictions do not move while one outcome alone has been seen, but nothing has settled.
    if posterior.stability is None or not analysis.context.response_varies:
        return monitor, posterior, membership
    monitor, settling = _check_stability(monitor, posterior.n, posterior.stability, analysis.response_scale, spec)
    return monitor, posterior, membership + settling


def _check_membership(monitor: Monitor, posterior: Posterior, spec: AlertSpec) -> tuple[Monitor, list[Alert]]:
    members, alerts = [], []
    for term, pip in posterior.inclusion_probabilities.items():
        was = term in monitor.members
        now = pip >= spec.leave_below if was else pip >= spec.enter_above
        if now:
            members.append(term)
        if now != was:
            verb = "entered" if now else "left"
            alerts.append(
                Alert(
                    n=posterior.n,
                    kind=f"term_{verb}",
                    severity="info",
                    terms=[term],
                    message=f"{term} {verb} the model: inclusion probability {pip:.2f} after {posterior.n:,} rows.",
                    evidence={"pip": pip, "threshold": spec.enter_above if now else spec.leave_below},
                )
            )
    return replace(monitor, members=tuple(members)), alerts


def _check_stability(
    monitor: Monitor, count: int, stability: float, scale: float, spec: AlertSpec
) -> tuple[Monitor, list[Alert]]:
    calm = monitor.calm_windows + 1 if stability <= spec.settled_below * scale else 0
    settled = stability <= spec.unstable_above * scale if monitor.settled else calm >= spec.settled_windows
    alerts = []
    if settled != monitor.settled:
        change = "have settled" if settled else "became unstable"
        alerts.append(
            Alert(
                n=count,
                kind="settled" if settled else "unstable",
                severity="info" if settled else "warning",
                terms=[],
                message=f"The estimates {change}: the last window moved the predictions by {stability:.2g}.",
                evidence={
                    "stability": stability,
                    "threshold": scale * (spec.settled_below if settled else spec.unstable_above),
                },
            )
        )
    return replace(monitor, calm_windows=calm, settled=settled), alerts
