import pandas as pd

from streambma.analysis.combiner import Combiner, Parts
from streambma.config.alerts import AlertSpec
from streambma.config.model import ModelSpec
from streambma.monitor.alerts.monitor import Monitor, observe
from streambma.summaries.engine import Engine
from support.oracle import simulate
from support.stages import closed_windows


def alerts_for(frame, provisional=False):
    engine, windows = Engine(ModelSpec(formula="y ~ x0 + x1")), []
    windows += [(own.summary, own.rows, own.closed_by) for own in closed_windows(engine, [frame.to_dict("list")], 1000)]
    combiner, parts, monitor, raised = Combiner(engine), Parts(), Monitor(), []
    for summary, rows, _ in windows:
        parts, arrival = combiner.receive(parts, "feed", summary, rows, provisional=provisional)
        monitor, _, alerts = observe(monitor, arrival, AlertSpec())
        raised += [(alert.kind, *alert.terms) for alert in alerts]
    return raised


STEADY = simulate("gaussian", 10_000, slopes=[1, 0])


def test_a_steady_stream_enters_its_term_and_settles_once():
    assert alerts_for(STEADY) == [("term_entered", "x0"), ("settled",)]


def test_thresholds_follow_the_scale_of_the_response():
    assert alerts_for(STEADY.assign(y=STEADY["y"] * 1e6)) == [("term_entered", "x0"), ("settled",)]


def test_an_effect_that_is_cancelled_out_leaves_and_unsettles():
    raised = alerts_for(pd.concat([STEADY, STEADY.assign(x0=-STEADY["x0"], x1=-STEADY["x1"])]))
    assert raised[2:4] == [("drift", "x0"), ("unstable",)]
    assert raised[-1] == ("term_left", "x0")


def test_an_effect_that_reverses_flips_once():
    raised = alerts_for(pd.concat([STEADY[:2000], STEADY.assign(x0=-STEADY["x0"], x1=-STEADY["x1"])]))
    assert [alert for alert in raised if alert[0] == "sign_flipped"] == [("sign_flipped", "x0")]


def test_provisional_updates_raise_nothing():
    assert alerts_for(STEADY, provisional=True) == []
