"""Take partial aggregates into the posterior stage's state. Nothing here works out a posterior, or publishes."""

from dataclasses import replace
from functools import lru_cache

from streambma.analysis.combiner import Arrival, Combiner, Part
from streambma.config.pipeline import Config
from streambma.stream.stages.events import SeenKeys
from streambma.stream.stages.limits import LevelLimit
from streambma.stream.stages.partials import OpenRows, PartialAggregate, follows_any_cuts, with_delta
from streambma.stream.stages.state import KeyedModel, PosteriorState
from streambma.summaries.engine import Engine

# A combiner holds a few merged summaries, so only the busiest keys keep one.
_COMBINERS = 128


class Intake:
    def __init__(self, config: Config, engine: Engine) -> None:
        self._config, self._engine, self._levels = config, engine, LevelLimit(config, engine)
        self.combiner = lru_cache(_COMBINERS)(lambda _: Combiner(engine, by_partition=config.learns_by_partition))

    def absorb(
        self, state: PosteriorState, event: PartialAggregate | SeenKeys
    ) -> tuple[PosteriorState, Arrival | None]:
        """Also returns an aggregate's window, unless that is no news or its key is beyond the limit."""
        roster = state.roster.admitting(
            event.keys if isinstance(event, SeenKeys) else [event.key], self._config.window.max_keys
        )
        if isinstance(event, SeenKeys):
            return replace(state, roster=roster), None
        if event.key and event.key not in roster.admitted:
            return replace(state, roster=roster.refusing(event)), None
        model, arrival = self._with_aggregate(state.models.get(event.key) or KeyedModel(), event)
        state = replace(state, roster=roster)
        return state.holding(event.key, model) if model else state, arrival

    def restored(self, model: KeyedModel) -> KeyedModel:
        """A provisional summary that came as a delta is not stored, so it is worked out again."""
        sources = dict(model.parts.sources)
        for source, own in model.open.items():
            if own.delta:
                closed = sources[source].closed
                sources[source] = Part(closed, with_delta(self._engine, closed, own.rows, own.delta))
        return replace(model, parts=replace(model.parts, sources=sources))

    def _with_aggregate(self, model: KeyedModel, sent: PartialAggregate) -> tuple[KeyedModel | None, Arrival | None]:
        """The model is None if it has not changed."""
        source, timed = sent.source, bool(self._config.window.close_after)
        known = model.open.get(source)
        if not (partial := sent.completed(known.rows if known else None)):
            return None, None
        inbox, news = model.inbox.accept(partial, timed=timed, memory=self._engine.ageing.memory)
        if not news:
            return self._with_old_news(model, partial), None
        last = model.parts.sources[source].closed if source in model.parts.sources else None
        if last and follows_any_cuts(self._config) and source not in inbox.refused:
            news = news.beyond(last)
        rows, delta = news.rows, news.summary if news.is_delta else None
        if not (summary := news.summary if source in inbox.refused else news.whole_summary(self._engine, last)):
            return None, None
        if not self._levels.allows(inbox, model.parts, source, summary):
            (inbox, summary, rows), delta = self._levels.admit(inbox, model.parts, news), None
        open_rows = {other: own for other, own in model.open.items() if other != source}
        if news.provisional and (delta or not timed):
            open_rows[source] = OpenRows(news.rows, delta)
        parts, arrival = self.combiner(sent.key).receive(
            model.parts, source, summary, rows, provisional=news.provisional
        )
        arrival = replace(arrival, growing=self._config.windows_grow, condensed=news.condensed)
        return replace(model, inbox=inbox, parts=parts, open=open_rows), arrival

    def _with_old_news(self, model: KeyedModel, partial: PartialAggregate) -> KeyedModel | None:
        """An aggregate that changes no figure may still have what the sender's next deltas will build on."""
        source, known = partial.source, model.open.get(partial.source)
        if not self._config.window.close_after:
            # A state from an earlier release, or from a replay, lacks its open rows.
            is_open = partial.provisional and partial.summary.windows == model.inbox.progress_of(source)[0]
            lacks_rows = not known or (not known.delta and len(known.rows) < len(partial.rows))
            return (
                replace(model, open=model.open | {source: OpenRows(partial.rows)}) if is_open and lacks_rows else None
            )
        if partial.provisional or not follows_any_cuts(self._config) or source in model.inbox.refused:
            return None
        # Another owner has read further, but has left open some of the rows that this window closes.
        part = model.parts.sources[source]
        if partial.summary.count <= part.closed.count:
            return None
        if not (closed := partial.beyond(part.closed).whole_summary(self._engine, part.closed)):
            return None
        parts = replace(model.parts, sources=model.parts.sources | {source: replace(part, closed=closed)})
        return replace(model, parts=parts, open={other: own for other, own in model.open.items() if other != source})
