"""The models of a pipeline's posterior stage, in the form that a state file holds."""

from collections.abc import Iterable, Mapping

from streambma.stream.keyless import KeylessRejections
from streambma.stream.records import Memory
from streambma.stream.scoring import Running, Scored
from streambma.stream.screen import Screen
from streambma.stream.session import Session
from streambma.stream.stages.posterior import PosteriorStage
from streambma.stream.stages.state import KeyedModel, PosteriorState
from streambma.stream.state import NO_KEY, KeyState, Partition, Stream


def session_of(
    stage: PosteriorStage,
    states: Iterable[PosteriorState],
    memory: Memory | None = None,
    screens: Mapping[str, Screen | None] | None = None,
) -> Session:
    """`states` are those of the stage's partitions, in order. The records and the screens are given if at hand."""
    config, models = stage.config, dict[str, KeyedModel]()
    for state in states:
        models = state.models | models
    session = Session(config.model, ageing_width=stage.engine.ageing.width if memory else 0)
    time = (config.window.time_column, config.window.time_unit) if memory or config.model.half_life else (None, None)
    session.track(config.records.columns if memory else None, *time, config.window.group_by)
    keys = {}
    for key, model in models.items():
        stream = Stream.after(stage.engine, stage.combiner(key).analyse(model.parts).summary, (screens or {}).get(key))
        keys[key] = KeyState(stream, repeats=sum(source.repeats for source in model.inbox.latest.values()))
    sources = models[NO_KEY].inbox.latest.values() if NO_KEY in models else ()
    keyless = sum((source.keyless for source in sources), KeylessRejections())
    scored = {key: Scored(running=Running(model.monitor.scores)) for key, model in models.items()}
    session.restart(Partition(keys, memory or Memory(), keyless), scored)
    return session
