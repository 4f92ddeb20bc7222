"""A model, or one for each key, fed by the stream's driver in one process: what `fit` and `OnlineBMA` work on."""

import os
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace

from streambma.analysis.analysis import Analysis
from streambma.analysis.scores import Scores
from streambma.config.from_data.outcomes import add_second_outcome
from streambma.config.model import ModelSpec
from streambma.config.stream import MOST_KEYS, MOST_REMEMBERED, RecordSpec, WindowRows, WindowSpec
from streambma.data.detect import Profile
from streambma.design.estimate import Estimate
from streambma.errors import InputError
from streambma.monitor.describe import describe
from streambma.monitor.rejections import picked_by_response
from streambma.results import Caveat, Update
from streambma.settings import key_columns
from streambma.state import format as state_format
from streambma.stream import state_file
from streambma.stream.batch import Batch
from streambma.stream.driver import Driver, WindowSummary
from streambma.stream.keyless import with_losses
from streambma.stream.records import FORGOTTEN, Memory
from streambma.stream.scoring import Running, Scored, Scoring
from streambma.stream.state import NO_KEY, KeyState, Partition, Stream
from streambma.stream.state_file import StateFile, StoredKey, Tracking
from streambma.stream.steps import run
from streambma.stream.windows import by_rows
from streambma.summaries.engine import Engine
from streambma.summaries.sites import mergeable
from streambma.summaries.summary import Summary
from streambma.values.cells import Columns, to_label
from streambma.values.faults import Tally, Total

# Settings that leave earlier predictions as they were.
_SAME_PREDICTIONS = {"levels", "open_factors", "keep_rows", "credible_level", "date_format", "ranges", "outliers"}
_SAME_PREDICTIONS |= {"labels"}
_LISTED_KEYS = 20


class Session:
    """It gives the figures that a worker would, but works out few posteriors until one is asked for.

    Its parts are replaced and never changed, so a shallow copy is a session of its own.
    """

    def __init__(
        self,
        spec: ModelSpec,
        hints: tuple[Caveat, ...] = (),
        expansion_points: Mapping[str, Estimate] | None = None,
        ageing_width: int = 0,
    ) -> None:
        self.engine, self.hints = Engine(spec, width=ageing_width), hints
        self.expansion_points = expansion_points or {}
        self.window, self.records = WindowSpec(max_keys=MOST_KEYS), RecordSpec(remember=MOST_REMEMBERED)
        self.restart(Partition({NO_KEY: self._driver().new_key}))

    def restart(self, partition: Partition, scored: Mapping[str, Scored] | None = None) -> None:
        """Go on from this state, with these scores for its keys."""
        driver = self._driver()
        keys = {key: driver.adopted(state) for key, state in ({NO_KEY: driver.new_key} | partition.keys).items()}
        self.partition = replace(partition, keys=keys)
        self._scorings = {
            key: self._scoring(key, own.stream.closed, (scored or {}).get(key)) for key, own in keys.items()
        }
        self._provisional: dict[str, Analysis] = {}

    @property
    def columns(self) -> tuple[str, ...]:
        """All that is read from a row."""
        return tuple(dict.fromkeys([*self.engine.coding.columns, *self.window.columns, *self.records.columns]))

    @property
    def keys(self) -> list[str]:
        """Those that have a model: NO_KEY alone, without `group_by`."""
        return sorted(self.partition.keys.keys() - {NO_KEY}) if self.window.group_by else [NO_KEY]

    @property
    def stream(self) -> Stream:
        """That of a session without keys."""
        return self.partition.keys[NO_KEY].stream

    @property
    def totals(self) -> tuple[int, int, Tally]:
        """Over all keys: the rows used, the rows rejected, and the causes."""
        streams = [state.stream for state in self.partition.keys.values()]
        used = sum(own.closed.count + own.open.net_count for own in streams)
        tally = sum((own.closed.tally + own.tally for own in streams), Tally())
        return used, sum(own.rejected for own in streams), tally

    def track(
        self,
        id_columns: Sequence[str] | None = None,
        time_column: str | None = None,
        time_unit: str | None = None,
        group_by: str | None = None,
    ) -> None:
        """Name the columns of each row's record, time and key. What is not given stays as it was."""
        has_rows = any(own.stream.closed.count or len(own.stream.open) for own in self.partition.keys.values())
        records = self.records.changed(id=id_columns) if id_columns else self.records
        if has_rows and records != self.records:
            named = " and ".join(records.columns)
            raise InputError(f"the state's rows are not remembered by {named}; read them all again, with that --id")
        if has_rows and group_by and group_by != self.window.group_by:
            raise InputError(f"the state's rows are not kept apart by {group_by}; read them all again, with --group-by")
        if records.id and (obstacle := self.engine.spec.cannot_withdraw):
            raise InputError(f"--id {obstacle}")
        if time_unit and not (time_column or self.window.time_column):
            raise InputError("--time-unit needs --time-column")
        if group_by in self.engine.coding.columns:
            raise InputError(f"{group_by} is the key, so it is constant in each model; take it out of the formula")
        given = {"time_column": time_column, "time_unit": time_unit, "group_by": group_by}
        self.window, self.records = self.window.changed(**{name: own for name, own in given.items() if own}), records

    def feed(
        self,
        columns: Columns,
        window_rows: WindowRows | None,
        categories: Callable[[str], tuple[str, ...] | None] = lambda _: None,
        on_progress: Callable[[int], None] = lambda _: None,
    ) -> dict[int, str]:
        """Add rows in windows of `window_rows`, or else as one window. Returns the reason for each rejected row.

        `categories` gives a categorical column's levels. `on_progress` is told how many of the rows have been read.
        """
        if self.engine.ageing.by_time and not self.window.time_column:
            raise InputError("half_life needs each row's time: use a pipeline, or `streambma fit --time-column`")
        if (response := self.engine.coding.outcomes) and len(response.declared) == 1:
            profile = Profile(thorough=True, categories=categories(response.column))
            profile.add(self.engine.coding.known_values(columns)[response.column])
            self.reconfigure(add_second_outcome(self.engine.spec, profile))
        scorings = dict(self._scorings)

        def on_close(window: WindowSummary) -> None:
            scoring = scorings.get(window.key) or self._scoring(window.key, self.engine.empty())
            scorings[window.key] = scoring.after(window.summary, window.rows)
            on_progress((window.closed_by or 0) + 1)

        first = sum(state.rows_read for state in self.partition.keys.values())
        batch = Batch(columns, offset_of=lambda row: first + row)
        partition, rejections, _ = run(self._driver(window_rows).advance(self.partition, batch), on_close)
        scorings |= {key: self._scoring(key, self.engine.empty()) for key in partition.keys.keys() - scorings.keys()}
        self.partition, self._scorings, self._provisional = partition, scorings, {}
        return rejections

    def count_unreadable(self, reasons: list[str]) -> None:
        """Count as rejected some of a file's lines that never became rows."""
        self.partition, self._provisional = self.partition.holding(NO_KEY, self.stream.rejecting(reasons)), {}

    def require_every_response(self) -> None:
        """Raise InputError if rows were rejected for their response's value, since a fit to the rest misleads."""
        streams = [state.stream for state in self.partition.keys.values()]
        outcomes = sum(
            (own.closed.outcomes + Total(len(own.open), own.open.response.sum()) for own in streams), Total()
        )
        if problem := picked_by_response(self.engine.coding, *self.totals, outcomes):
            raise InputError(problem.removesuffix("."))

    def analysis(self, key: str = NO_KEY) -> Analysis:
        """Of all the key's rows so far, those of its open window included."""
        closed = self._scorings[key].closed
        if not self.partition.keys[key].stream.pending:
            return closed
        if key not in self._provisional:
            self._provisional[key] = Analysis(closed.engine, self._driver().provisional(self.partition, key).summary)
        return self._provisional[key]

    def posterior(self, key: str = NO_KEY) -> Update:
        analysis, (last, running) = with_losses(self.analysis(key), key, [self.partition.keyless]), self.scored(key)
        stability = analysis.stability(last.earlier) if last.earlier and analysis.summary.informative else None
        notes = list(self.hints)
        if self.partition.memory.end > MOST_REMEMBERED:
            message = (
                f"Only the last {MOST_REMEMBERED:,} records are remembered; an older one that came again counts twice."
            )
            notes.append(Caveat(kind=FORGOTTEN, terms=[], message=message))
        update = describe(analysis, stability, Scores(last.rows, last.scores), running.scores, notes)
        repeats = self.partition.keys[key].repeats
        return replace(update, repeats=repeats, key=key or None) if repeats or key else update

    def scored(self, key: str, *, with_open_rows: bool = True) -> Scored:
        return self._scorings[key].scored(self.partition.keys[key].stream.open if with_open_rows else None)

    def key_named(self, key: object, place: str) -> str:
        """The key that a user gave, or did not give, as this session knows it. Raises InputError if it has no model."""
        if not (column := self.window.group_by):
            if key is not None:
                raise InputError(f"{place} holds one model, and so takes no key")
            return NO_KEY
        if (name := to_label(key)) not in self.keys:
            listed = ", ".join(self.keys[:_LISTED_KEYS]) + (", ..." if self.keys[_LISTED_KEYS:] else "")
            raise InputError(f"{place} keeps a model for each {column}; give as the key one of: {listed}")
        return name or NO_KEY

    def of_key(self, key: str) -> "Session":
        """One key's model as a session without keys. It remembers no records, since one may move to another key."""
        if key == NO_KEY:
            return self
        summary = with_losses(self.analysis(key), key, [self.partition.keyless]).summary
        other = Session(self.engine.spec, self.hints)
        other.window = self.window.changed(group_by=None)
        other.restart(Partition({NO_KEY: KeyState(Stream.after(self.engine, summary))}), {NO_KEY: self.scored(key)})
        return other

    def without_records(self) -> "Session":
        """A session of its own that has the same rows, and no longer knows their ids."""
        if not self.records.id:
            return self
        other = self.settled()
        other.records, other.partition = self.records.changed(id=None), replace(other.partition, memory=Memory())
        return other

    def settled(self) -> "Session":
        """A session of its own in which the rows of the open windows have been summarised."""
        other, partition = copy(self), self.partition
        keys = {
            key: KeyState(
                Stream.after(self.engine, self.analysis(key).summary, state.stream.screen), repeats=state.repeats
            )
            for key, state in partition.keys.items()
        }
        other.restart(replace(partition, keys=keys), {key: self.scored(key) for key in keys})
        return other

    def expanding_at(self, points: Mapping[str, Estimate], keep_rows: int) -> "Session":
        """A session that goes on from here, and summarises all but `keep_rows` rows at each key's point."""
        other = copy(self)
        other.engine = Engine(self.engine.spec.changed(keep_rows=keep_rows), width=self.engine.ageing.width)
        other.expansion_points = points
        other.restart(other._driver().compacted(self.partition), self._closed_scores())
        return other

    def scored_as(self, first: "Session") -> "Session":
        """After rows were read again: with the running scores of the first reading, which had not seen them before."""
        other, theirs = copy(self), first._closed_scores()
        scored = {key: Scored(own.last, theirs[key].running) for key, own in self._closed_scores().items()}
        other.restart(self.partition, scored)
        return other

    def reconfigure(self, spec: ModelSpec, place: str = "the state") -> None:
        """Go on under other settings, where the state allows it."""
        old = self.engine.spec
        if conflict := spec.conflict(old, has_records=bool(self.records.id)):
            raise InputError(f"{place} cannot be used with these settings: {conflict}")
        if self.records.id and spec.cannot_withdraw:
            raise InputError(f"{place} follows records by id, which {spec.cannot_withdraw}")
        if spec != old:
            same = spec.model_dump(exclude=_SAME_PREDICTIONS) == old.model_dump(exclude=_SAME_PREDICTIONS)
            scored = {key: Scored(running=own.running) for key, own in self._closed_scores().items()} if same else {}
            self.engine = Engine(spec, width=self.engine.ageing.width)
            self.restart(self.partition, scored)

    def merge(self, other: "Session") -> None:
        """Add the other's rows, key by key."""
        if self.records.id or other.records.id:
            raise InputError(
                "cannot merge a model that follows records by id, since both may have counted one; "
                "give all the files to one fit"
            )
        if (ours := self.window.group_by) != other.window.group_by:
            theirs = other.window.group_by
            raise InputError(f"cannot merge the other model: its key is {theirs or 'unset'}, not {ours or 'unset'}")
        spec, keys, converted = self.engine.spec, self.partition.keys, dict[str, Summary]()
        for key in other.partition.keys:
            levels = keys[key].stream.open.levels if key in keys else self.engine.coding.declared_levels
            converted[key] = mergeable(self.engine, levels, other.engine, other.analysis(key).summary)
        if len(other.engine.spec.outcomes) > len(spec.outcomes) and (response := other.engine.coding.outcomes):
            self.reconfigure(spec.changed(levels=spec.levels | {response.column: response.declared}))
        partition, driver, scored = self.partition, self._driver(), {}
        for key, summary in converted.items():
            own = [self.analysis(key).summary] if key in keys else []
            partition = partition.holding(key, Stream.after(self.engine, driver.engine_for(key).merge([*own, summary])))
        for key in partition.keys:
            sides = (side.scored(key).running.scores for side in (self, other) if key in side.partition.keys)
            scored[key] = Scored(running=Running(sum(sides, Scores())))
        self.restart(replace(partition, keyless=partition.keyless + other.partition.keyless), scored)
        self.hints = tuple({(hint.kind, *hint.terms): hint for hint in (*other.hints, *self.hints)}.values())

    def dump(self, positions: tuple[state_file.ReadTo, ...] = ()) -> bytes:
        keys, window, scored = self.partition.keys, self.window, self._closed_scores()
        stored = {key: StoredKey(state.stream, *scored[key], state.repeats) for key, state in keys.items()}
        alone = stored.pop(NO_KEY)
        columns = self.records.id, window.time_column, window.time_unit
        tracking = Tracking(*columns, self.partition.memory, alone.repeats, window.group_by, self.engine.ageing.width)
        parts = alone.stream, alone.last, alone.running, self.hints, tracking, stored, self.partition.keyless
        return state_format.dump(StateFile(self.engine.spec, *parts, positions))

    def save(self, path: str | os.PathLike[str], positions: tuple[state_file.ReadTo, ...] = ()) -> None:
        """A method that promises to store no rows has the open windows summarised first."""
        saved = self
        if not self.engine.method.keeps_rows:
            saved = self.settled() if any(len(own.stream.open) for own in self.partition.keys.values()) else copy(self)
            keys = {key: replace(own, stream=own.stream.anonymous()) for key, own in saved.partition.keys.items()}
            saved.partition = replace(saved.partition, keys=keys)
        state_file.write(path, saved.dump(positions))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Session":
        return cls.restore(state_file.read(path), str(path))

    @classmethod
    def restore(cls, data: bytes, place: str) -> "Session":
        stored = state_format.load(data, StateFile, place)
        tracking = stored.tracking
        session = cls(stored.spec, stored.hints, ageing_width=tracking.ageing_width)
        session.track(key_columns(tracking.id), tracking.time_column, tracking.time_unit, tracking.group_by)
        keys = {NO_KEY: StoredKey(stored.stream, stored.last, stored.running, tracking.repeats)} | stored.keys
        states = {key: KeyState(own.stream, repeats=own.repeats) for key, own in keys.items()}
        scored = {key: Scored(own.last, own.running) for key, own in keys.items()}
        session.restart(Partition(states, tracking.memory, stored.keyless), scored)
        return session

    def _driver(self, window_rows: WindowRows | None = None) -> Driver:
        return Driver(self.engine, self.window, self.records, self.expansion_points, by_rows(window_rows, self.engine))

    def _scoring(self, key: str, closed: Summary, scored: Scored | None = None) -> Scoring:
        return Scoring(Analysis(self.engine.expanding_at(self.expansion_points.get(key)), closed), scored or Scored())

    def _closed_scores(self) -> dict[str, Scored]:
        return {key: self.scored(key, with_open_rows=False) for key in self.partition.keys}
