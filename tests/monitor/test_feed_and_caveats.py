from types import SimpleNamespace

import pytest

from streambma.config.alerts import AlertSpec
from streambma.errors import InputError
from streambma.monitor.alerts.caveats import watch_caveats
from streambma.monitor.alerts.monitor import Monitor, resumed, watch_rejects, went_quiet
from streambma.results import Caveat

SPEC = AlertSpec()


def reject_alerts(rejects_by_window, used=500, provisional=False):
    monitor, rejected, raised = Monitor(), 0, []
    for window, count in enumerate(rejects_by_window, 1):
        rejected += count
        monitor, alerts = watch_rejects(monitor, used * window, rejected, SPEC, provisional=provisional)
        raised += [(window, alert.kind, alert.severity) for alert in alerts]
    return raised


def test_a_reject_rate_that_hovers_gives_one_alert_and_one_clearing():
    raised = reject_alerts([0, 3, 60, 20, 0, 70, 0, 0, 0, 0])
    assert raised == [(3, "reject_rate", "warning"), (9, "reject_rate_cleared", "info")]


def test_rejecting_every_row_is_critical_though_no_window_closes():
    assert reject_alerts([40] * 9, used=0, provisional=True) == [(3, "reject_rate", "critical")]


def test_a_pause_does_not_hurry_a_mild_reject_rate():
    assert reject_alerts([20], used=200, provisional=True) == []


def test_silence_gives_one_alert_and_one_when_rows_return():
    assert went_quiet(Monitor(), 10, 299, SPEC) == (Monitor(), [])
    monitor, (alert,) = went_quiet(Monitor(), 10, 301, SPEC)
    assert (alert.kind, alert.evidence) == ("feed_quiet", {"seconds": 301, "threshold": 300})
    assert went_quiet(monitor, 10, 900, SPEC)[1] == []
    monitor, (alert,) = resumed(monitor, 11)
    assert (monitor, alert.kind) == (Monitor(), "feed_resumed")
    assert went_quiet(monitor, 11, 1e9, AlertSpec(quiet_seconds=0))[1] == []


def caveat_alerts(kind, terms_by_window):
    standing, raised = (), []
    for window, terms in enumerate(terms_by_window):
        caveats = [] if terms is None else [Caveat(kind=kind, terms=terms, message="Why.")]
        standing, alerts = watch_caveats(standing, SimpleNamespace(n=1, diagnostics={}, caveats=caveats), SPEC)
        raised += [(window, alert.kind, *alert.terms) for alert in alerts]
    return raised


def test_a_caveat_names_each_term_as_it_comes_and_goes():
    assert caveat_alerts("separated", [["a"], ["a"], ["a", "b"], ["b"], None, None]) == [
        (0, "separated", "a"),
        (2, "separated", "b"),
        (3, "separated_cleared", "a"),
        (4, "separated_cleared", "b"),
    ]


def test_a_noisy_caveat_must_stay_away_to_clear():
    raised = caveat_alerts("not_mixed", [[], None, [], None, None, None, None])
    assert raised == [(0, "not_mixed"), (5, "not_mixed_cleared")]


def test_a_minor_caveat_wakes_nobody():
    assert caveat_alerts("constant", [["year"], None]) == []


def test_crossed_thresholds_are_refused_by_name():
    with pytest.raises(InputError, match=r"reject_below \(0.025\) cannot exceed reject_above \(0.01\)"):
        AlertSpec.checked({"reject_above": 0.01})
