import pandas as pd

from streambma.engine.analysis import Analysis
from streambma.engine.core import Engine
from streambma.engine.monitor import AlertSpec, Monitor, observe
from streambma.engine.spec import ModelSpec
from support.oracle import simulate


def alerts_for(frame, provisional=False):
    engine, summaries = Engine(ModelSpec(formula="y ~ x0 + x1")), []
    engine.step(
        engine.start(), frame.to_dict("list"), 1000, None, lambda summary, _: summaries.append(summary)
    )
    monitor, raised = Monitor(), []
    for summary in summaries:
        monitor, _, alerts = observe(monitor, Analysis(engine, summary), AlertSpec(), provisional=provisional)
        raised += [(alert.kind, *alert.terms) for alert in alerts]
    return raised


STEADY = simulate("gaussian", 10_000, slopes=[1, 0])


def test_a_steady_stream_enters_its_term_and_settles_once():
    assert alerts_for(STEADY) == [("term_entered", "x0"), ("settled",)]


def test_thresholds_follow_the_scale_of_the_response():
    assert alerts_for(STEADY.assign(y=STEADY["y"] * 1e6)) == [("term_entered", "x0"), ("settled",)]


def test_an_effect_that_is_cancelled_out_leaves_and_unsettles():
    raised = alerts_for(pd.concat([STEADY, STEADY.assign(x0=-STEADY["x0"], x1=-STEADY["x1"])]))
    assert raised[2] == ("unstable",)
    assert raised[-1] == ("term_left", "x0")


def test_provisional_updates_raise_nothing():
    assert alerts_for(STEADY, provisional=True) == []
