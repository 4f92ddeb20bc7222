"""One alert when a serious caveat appears, and one when it goes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from streambma.config.alerts import AlertSpec
from streambma.results import Alert, Update


class _Kind(NamedTuple):
    """A `noisy` caveat rests on a figure that can hover near its limit, so it must stay away to clear."""

    severity: str
    cleared: str
    noisy: bool = False


_OF_THE_FEED = "response_rejected"
_KINDS = {
    _OF_THE_FEED: _Kind("critical", "Few responses are now ones that the model cannot take", noisy=True),
    "stuck": _Kind("warning", "The values vary again"),
    "separated": _Kind("warning", "Outcomes are no longer predicted perfectly"),
    "overdispersed": _Kind("warning", "The response is no longer overdispersed", noisy=True),
    "approximate": _Kind("warning", "The summary is accurate again", noisy=True),
    "imprecise": _Kind("warning", "Withdrawn values no longer spoil the figures"),
    "not_mixed": _Kind("warning", "The sampler's chains agree again", noisy=True),
    "pool_fixed": _Kind("info", "The pool of models is no longer fixed"),
    "degenerate": _Kind("critical", "The particles have recovered", noisy=True),
    "row_limit": _Kind("critical", "The row limit no longer applies"),
    "validation_failed": _Kind("warning", "The warm-up now passes its validation"),
}


@dataclass(frozen=True)
class ActiveCaveat:
    """A caveat in force, for one term or, if that is empty, for none."""

    kind: str
    term: str
    absent_windows: int = 0


def watch_feed(raised: tuple[ActiveCaveat, ...], posterior: Update) -> tuple[tuple[ActiveCaveat, ...], list[Alert]]:
    """For a provisional update: rows that are rejected close no window, so their alert cannot wait for one."""
    found = [caveat for caveat in posterior.caveats if caveat.kind == _OF_THE_FEED]
    if not found or any(entry.kind == _OF_THE_FEED for entry in raised):
        return raised, []
    alert = Alert.of(posterior.n, _OF_THE_FEED, _KINDS[_OF_THE_FEED].severity, [], found[0].message, rows=posterior.n)
    return (*raised, ActiveCaveat(_OF_THE_FEED, "")), [alert]


def watch_caveats(
    raised: tuple[ActiveCaveat, ...], posterior: Update, spec: AlertSpec
) -> tuple[tuple[ActiveCaveat, ...], list[Alert]]:
    announce, standing, alerts = partial(Alert.of, posterior.n, rows=posterior.n, **posterior.diagnostics), [], []
    for name, kind in _KINDS.items():
        caveats = [caveat for caveat in posterior.caveats if caveat.kind == name]
        present = dict.fromkeys(term for caveat in caveats for term in caveat.terms or [""])
        known = {entry.term: entry for entry in raised if entry.kind == name}
        standing += [ActiveCaveat(name, term) for term in present]
        if new := [term for term in present if term not in known]:
            message = " ".join(caveat.message for caveat in caveats)
            alerts.append(announce(name, kind.severity, list(filter(None, new)), message))
        absent = [entry for term, entry in known.items() if term not in present]
        waiting = [entry for entry in absent if kind.noisy and entry.absent_windows + 1 < spec.clear_windows]
        standing += [replace(entry, absent_windows=entry.absent_windows + 1) for entry in waiting]
        if len(waiting) < len(absent):
            terms = [entry.term for entry in absent if entry.term and entry not in waiting]
            message = kind.cleared + (f" ({', '.join(terms)})." if terms else ".")
            alerts.append(announce(f"{name}_cleared", "info", terms, message))
    return tuple(standing), alerts
