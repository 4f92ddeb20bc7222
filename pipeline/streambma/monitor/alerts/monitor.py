"""Follow the posterior from update to update, and raise alerts when it or the feed changes."""

from dataclasses import dataclass, field, replace

from streambma.analysis.analysis import Analysis
from streambma.analysis.combiner import Arrival
from streambma.analysis.scores import Scores
from streambma.config.alerts import AlertSpec
from streambma.design.estimate import Estimate
from streambma.monitor.alerts.caveats import ActiveCaveat, watch_caveats, watch_feed
from streambma.monitor.alerts.drift import DriftWatch, watch_drift
from streambma.monitor.alerts.excess import ExcessWatch, watch_excess
from streambma.monitor.alerts.outliers import OutlierWatch, watch_outliers
from streambma.monitor.alerts.pages import triaged, worth_an_alert
from streambma.monitor.alerts.standing import OpenAlert
from streambma.monitor.describe import describe
from streambma.results import Alert, Update, intercepts

_MOSTLY = 0.5


@dataclass(frozen=True)
class RejectWatch:
    """The totals when the reject rate was last judged."""

    used: int = 0
    rejected: int = 0
    raised: bool = False
    calm_windows: int = 0


@dataclass(frozen=True)
class Monitor:
    """What alerts have said so far, and the estimates at the last two closed windows.

    `signs` has each coefficient's last clear sign, or 0 if it has had none. `standing` are the alerts that are open.
    """

    recent: tuple[Estimate, ...] = ()
    members: tuple[str, ...] = ()
    signs: dict[str, int] = field(default_factory=dict)
    calm_windows: int = 0
    settled: bool = False
    drift: DriftWatch = field(default_factory=DriftWatch)
    caveats: tuple[ActiveCaveat, ...] = ()
    rejects: RejectWatch = field(default_factory=RejectWatch)
    quiet: bool = False
    scores: Scores = field(default_factory=Scores)
    excess: ExcessWatch = field(default_factory=ExcessWatch)
    standing: tuple[OpenAlert, ...] = ()
    outliers: OutlierWatch = field(default_factory=OutlierWatch)
    # By kind and term, the window of the last warning about a change in an effect.
    paged: dict[str, int] = field(default_factory=dict)
    # Of the last row, which each alert carries.
    time: int | None = None


def observe(monitor: Monitor, arrival: Arrival, spec: AlertSpec) -> tuple[Monitor, Update, list[Alert]]:
    """A provisional update depends on when the feed paused, so it raises alerts about the feed alone."""
    analysis, provisional = arrival.after, arrival.provisional
    earlier = [estimate for estimate in monitor.recent if estimate.count < analysis.summary.count]
    stability = analysis.stability(earlier[-1]) if earlier and analysis.summary.informative else None
    scores = arrival.before.score(arrival.rows)
    running = monitor.scores + (scores.scaled(arrival.condensed.stride) if arrival.condensed else scores)
    posterior = replace(describe(analysis, stability, scores, running), provisional=provisional)
    excess, events, exceeding = watch_excess(monitor.excess, arrival, monitor.standing, spec)
    posterior = replace(posterior, observed=events.observed, expected=events.expected, expected_upper=events.upper)
    monitor, resuming = resumed(replace(monitor, time=posterior.time), posterior.n)
    monitor, rejecting = watch_rejects(monitor, posterior.n, posterior.rejected, spec, provisional=provisional)
    if provisional or not analysis.summary.informative:
        caveats, warning = watch_feed(monitor.caveats, posterior)
        return replace(monitor, caveats=caveats), posterior, resuming + rejecting + warning
    drift, drifting = watch_drift(monitor.drift, analysis, spec)
    caveats, warning = watch_caveats(monitor.caveats, worth_an_alert(posterior, analysis), spec)
    outliers, extreme = watch_outliers(monitor.outliers, analysis)
    recent = (*monitor.recent[-1:], analysis.estimate)
    monitor = replace(
        monitor, recent=recent, drift=drift, excess=excess, outliers=outliers, caveats=caveats, scores=running
    )
    monitor, membership = _check_membership(monitor, posterior, spec)
    monitor, flips = _check_signs(monitor, posterior, analysis, spec)
    monitor, effects = _triaged(monitor, drifting + membership + flips, posterior, analysis)
    alerts = resuming + rejecting + extreme + exceeding + effects + warning
    # Predictions do not move while one outcome alone has been seen, but nothing has settled.
    if posterior.stability is None or not analysis.context.response_varies:
        return monitor, posterior, alerts
    monitor, settling = _check_stability(monitor, posterior.n, posterior.stability, analysis, spec)
    return monitor, posterior, alerts + settling


def revise(monitor: Monitor, analysis: Analysis, last: Update, spec: AlertSpec) -> tuple[Monitor, Update, list[Alert]]:
    """Correct the `last` update, given a more accurate analysis of the same rows."""
    scores = Scores(last.scored_rows, last.scores), Scores(last.running_scored_rows, last.running_scores)
    posterior = replace(describe(analysis, last.stability, *scores), provisional=last.provisional)
    caveats, warning = watch_caveats(
        monitor.caveats, worth_an_alert(posterior, analysis), spec.changed(clear_windows=1)
    )
    monitor, membership = _check_membership(
        replace(monitor, recent=(analysis.estimate,), caveats=caveats), posterior, spec
    )
    monitor, flips = _check_signs(monitor, posterior, analysis, spec)
    monitor, effects = _triaged(monitor, membership + flips, posterior, analysis)
    return monitor, posterior, effects + warning


def _triaged(
    monitor: Monitor, alerts: list[Alert], posterior: Update, analysis: Analysis
) -> tuple[Monitor, list[Alert]]:
    paged, alerts = triaged(monitor.paged, alerts, posterior, analysis, events_unusual=bool(monitor.excess.episode))
    return replace(monitor, paged=paged), alerts


def went_quiet(monitor: Monitor, count: int, silent_seconds: float, spec: AlertSpec) -> tuple[Monitor, list[Alert]]:
    """For a timer to call, with the rows used so far and the time since any row was heard of."""
    if monitor.quiet or not 0 < spec.quiet_seconds <= silent_seconds:
        return monitor, []
    message = f"The feed went quiet: no row has arrived for {silent_seconds:,.0f} seconds. Check its producers."
    alert = Alert.of(count, "feed_quiet", "warning", [], message, seconds=silent_seconds, threshold=spec.quiet_seconds)
    return replace(monitor, quiet=True), [alert]


def resumed(monitor: Monitor, count: int) -> tuple[Monitor, list[Alert]]:
    if not monitor.quiet:
        return monitor, []
    alert = Alert.of(count, "feed_resumed", "info", [], "Rows are arriving again.", rows=count)
    return replace(monitor, quiet=False), [alert]


def watch_rejects(
    monitor: Monitor, used: int, rejected: int, spec: AlertSpec, *, provisional: bool = False
) -> tuple[Monitor, list[Alert]]:
    """Judge the rows since the last judgement, given the totals so far."""
    watch = monitor.rejects
    # `redrive` lowers the total.
    bad = max(rejected - watch.rejected, 0)
    read = max(used - watch.used, 0) + bad
    # An open window is waited for, unless so much is rejected that it may never close.
    if read < spec.reject_rows or (provisional and bad < _MOSTLY * read):
        return monitor, []
    share = bad / read
    calm = watch.calm_windows + 1 if share <= spec.reject_below else 0
    raised = calm < spec.clear_windows if watch.raised else share > spec.reject_above
    monitor = replace(monitor, rejects=RejectWatch(used, rejected, raised, calm))
    if raised == watch.raised:
        return monitor, []
    figures = f"{bad:,} of the last {read:,} rows ({share:.1%}) could not be used"
    if raised:
        kind, severity = "reject_rate", "critical" if share >= _MOSTLY else "warning"
        message = f"The reject rate rose: {figures}. The rejected topic says why."
    else:
        kind, severity, message = "reject_rate_cleared", "info", f"The reject rate is back down: {figures}."
    threshold = spec.reject_above if raised else spec.reject_below
    return monitor, [Alert.of(used, kind, severity, [], message, share=share, rows=read, threshold=threshold)]


def _check_signs(
    monitor: Monitor, posterior: Update, analysis: Analysis, spec: AlertSpec
) -> tuple[Monitor, list[Alert]]:
    slopes = posterior.coefficients[intercepts(posterior.coefficients) :]
    # A new level may have become the baseline, which changes what the term's coefficients mean.
    recoded = {slope.term for slope in slopes if slope.name not in monitor.signs}
    signs, alerts = {}, {}
    for slope in slopes:
        was = 0 if slope.term in recoded else monitor.signs[slope.name]
        honest_sd = slope.sd * analysis.over_time.too_narrow.get((slope.name, slope.term), 1.0)
        clear = slope.status == "estimated" and abs(slope.mean) > spec.sign_sds * honest_sd
        signs[slope.name] = now = (1 if slope.mean > 0 else -1) if clear else was
        if was == -now != 0:
            change = "negative to positive" if now > 0 else "positive to negative"
            message = f"The effect of {slope.name} went from {change}: now {slope.mean:.3g} (sd {slope.sd:.2g})."
            evidence = {"mean": slope.mean, "sd": slope.sd, "threshold": spec.sign_sds}
            alerts[slope.term] = Alert.of(posterior.n, "sign_flipped", "warning", [slope.term], message, **evidence)
    return replace(monitor, signs=signs), list(alerts.values())


def _check_membership(monitor: Monitor, posterior: Update, spec: AlertSpec) -> tuple[Monitor, list[Alert]]:
    members, alerts = [], []
    for term, pip in posterior.inclusion_probabilities.items():
        was = term in monitor.members
        now = pip >= spec.leave_below if was else pip >= spec.enter_above
        if now:
            members.append(term)
        if now != was:
            verb, threshold = ("entered", spec.enter_above) if now else ("left", spec.leave_below)
            message = f"{term} {verb} the model: inclusion probability {pip:.2f} after {posterior.n:,} rows."
            alerts.append(Alert.of(posterior.n, f"term_{verb}", "info", [term], message, pip=pip, threshold=threshold))
    return replace(monitor, members=tuple(members)), alerts


def _check_stability(
    monitor: Monitor, count: int, stability: float, analysis: Analysis, spec: AlertSpec
) -> tuple[Monitor, list[Alert]]:
    """Dependent rows move the estimates further by chance, so it takes more to call those unstable."""
    scale = analysis.response_scale
    unstable_above = spec.unstable_above * analysis.over_time.usual_widening
    calm = monitor.calm_windows + 1 if stability <= spec.settled_below * scale else 0
    settled = stability <= unstable_above * scale if monitor.settled else calm >= spec.settled_windows
    alerts = []
    if settled != monitor.settled:
        change, limit = ("have settled", spec.settled_below) if settled else ("became unstable", unstable_above)
        kind = "settled" if settled else "unstable"
        message = f"The estimates {change}: the last window moved the predictions by {stability:.2g}."
        alerts.append(Alert.of(count, kind, "info", [], message, stability=stability, threshold=scale * limit))
    return replace(monitor, calm_windows=calm, settled=settled), alerts
