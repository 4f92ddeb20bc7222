"""A new model, built beside the running one. Until it takes over, nothing is written to Kafka."""

import uuid
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from streambma.config.deployed import shared_settings, with_settings
from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka import messages
from streambma.kafka.admin.deploy import comparison, origin
from streambma.kafka.admin.deploy.alerts import AlertLedger
from streambma.kafka.admin.deploy.running import positions_reached, published
from streambma.kafka.admin.in_process import InProcess, places_of
from streambma.kafka.clients import Outgoing
from streambma.kafka.deployments import DeploymentLog
from streambma.kafka.scan import Scanner
from streambma.kafka.stages.topology import worker_topology
from streambma.kafka.topics import Topics
from streambma.stream import state_file
from streambma.stream.stages.base import Source
from streambma.stream.stages.events import Notice, Refresh
from streambma.stream.stages.state import PosteriorState
from streambma.stream.stages.warnings import ROWS_EXPIRED

# So many of the old model's last updates are searched for the windows to compare on.
_LOOK_BACK = 2000


class Candidate:
    """`old` is the config in force, and `config` the new one.

    Call `begin` or `begin_as_before`, and then `build`.
    """

    def __init__(self, file: Config, skip: Sequence[str], *, undo: bool) -> None:
        self.topics = Topics(file)
        self.scanner = scanner = Scanner(file, group=file.name)
        self.log = log = DeploymentLog(file, self.topics, group=file.name)
        log.settle()
        self.after, self.old = log.current.number, log.current.config(file)
        settings = shared_settings(file)
        if undo:
            if len(log.history) < 2:
                raise InputError(f"no `streambma deploy` has taken over {file.name}, so there is nothing to undo")
            if not log.history[-2].settings:
                raise InputError("the settings before the last deploy were never recorded; deploy that config instead")
            self._before, settings = log.history[-2].config(file), log.history[-2].settings[-1]
        self.config = with_settings(file, settings, f"deploy-{self.after + 1}-{uuid.uuid4().hex[:5]}")
        self.counts = self.topics.partition_counts()
        if missing := [topic for topic in self.config.read_topics if topic not in self.counts]:
            raise InputError(f"{missing[0]} does not exist; create it, or check the config's topics")
        self.inputs = places_of(self.config.kafka.topics, self.counts)
        # A setting that only scoring uses may be at fault, too.
        worker_topology(self.config)
        # No output is published, so none has to wait.
        silent = self.config.changed(kafka=self.config.kafka.changed(update_interval=0))
        self.model = InProcess(silent, scanner, origin.skipped_ranges(scanner, self.inputs, skip))
        self.model.on_output = self._on_output
        self.alerts = AlertLedger()
        self._last_updates = deque[bytes](maxlen=_LOOK_BACK if self.config.count else 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.scanner.__exit__()
        self.log.__exit__()

    @property
    def replaces(self) -> bool:
        """Whether the name has been in use."""
        return self.old.output_topic("posteriors") in self.counts

    def begin(self, state: Path | None, start: str | None, *, start_is_needed: bool) -> None:
        """Begin from a state file, or from nothing. `start` is --from."""
        read = state_file.positions(state) if state else ()
        if state and not read and start_is_needed and start is None:
            raise InputError(
                "the rows to begin from do not say how much of the topic they cover, and none may count twice; give "
                f"the first record that they lack with --from, or --from {origin.EARLIEST} if they have none of them"
            )
        ids = self.topics.ids(self.config.kafka.topics)
        known = {Source(own.topic, own.partition): own.offset for own in read if ids.get(own.topic) == own.topic_id}
        if read and start is None and (others := {own.topic for own in read if ids.get(own.topic) != own.topic_id}):
            raise InputError(
                f"{state} has read a topic {min(others)} that is not among the inputs, or has been made anew since; "
                f"give the first record that it lacks with --from, or --from {origin.EARLIEST} if it has none of them"
            )
        self.model.positions = origin.starts(self.scanner, self.inputs, known, start)
        self.model.start(self.model.config.changed(initial_state=state), self.counts | self.config.internal_topics)
        if start == origin.EARLIEST and (read or not state):
            self._note_gaps(known)

    def begin_as_before(self, start: str | None) -> None:
        """Begin from the state that the deployment before this one left."""
        before = InProcess(self._before, self.scanner, {})
        if missing := [topic for topic in before.nodes if self._before.changelog_topic(topic) not in self.counts]:
            changelog = self._before.changelog_topic(missing[0])
            raise InputError(f"the earlier model's state in {changelog} is gone; deploy that config instead")
        before.load(self.counts)
        known = {place: before.positions[place] for place in self.inputs if place in before.positions}
        self.model.adopt(before)
        self.model.positions = origin.starts(self.scanner, self.inputs, known, start)
        if any(self.model.positions[place] < offset for place, offset in known.items()):
            raise InputError("--from lies among the rows that the earlier model has counted; give a later start")
        if start == origin.EARLIEST:
            self._note_gaps(known)

    def build(self, on_progress: Callable[[float], None]) -> comparison.Comparison | None:
        """Read as far as the old model has. Returns how both predicted the last of those rows, if that can be told."""
        ends, model = self._ends(), self.model
        total, done = sum(max(end - model.positions[place], 0) for place, end in ends.items()), 0

        def progress(offsets: int) -> None:
            nonlocal done
            done += offsets
            on_progress(done / total)

        old = self._old_updates()
        windows = [] if self.config.count else comparison.recent(comparison.scored_windows(old), model, ends)
        firsts = {own.place: min(it.start for it in windows if it.place == own.place) for own in windows}
        model.advance_to(ends | firsts, progress)
        compared = comparison.compare(windows, model)
        model.advance_to(ends, progress)
        model.pause()
        if self.config.count:
            new = (messages.decode("posteriors", value, "an update") for value in self._last_updates)
            compared = comparison.compare_periods(old, new)
        used, rejected = self.totals
        if rejected and not used:
            causes = "; ".join(
                f"{own['column']}: {own['cause']}" for update in self.updates() for own in update["rejections"][:3]
            )
            raise InputError(f"the new model could use none of its {rejected:,} rows ({causes}); check the config")
        return compared

    def catch_up(self) -> int:
        """Read on to where the old model is now. Returns how many offsets that was."""
        before = sum(self.model.positions[place] for place in self.inputs)
        self.model.advance_to(self._ends())
        return sum(self.model.positions[place] for place in self.inputs) - before

    def updates(self) -> list[dict[str, Any]]:
        """Each key's update, as the new model would publish it now."""
        found, branch = list[Outgoing](), self.model.branch()
        branch.on_output = found.append
        branch.route(self.refreshes())
        topic = self.config.output_topic("posteriors")
        return [messages.decode("posteriors", own.value or b"", topic) for own in found if own.topic == topic]

    def refreshes(self) -> list[Outgoing]:
        """The messages that have every key's update published."""
        writer, owners = self.model.nodes[self.config.summaries_topic].writer, self.config.kafka.summary_partitions
        return [message for number in range(owners) for message in writer.internal(Refresh(number, forced=True))]

    @property
    def totals(self) -> tuple[int, int]:
        """The rows used and rejected, over all keys."""
        states = (state for state in self.model.states.values() if isinstance(state, PosteriorState))
        models = (model.parts for state in states for model in state.models.values())
        # A method with one owner keeps the rows of `initial_state` there, and in no partition.
        pairs = [(max(own.totals[0], own.owned.count if own.owned else 0), own.totals[1]) for own in models]
        return sum(used for used, _ in pairs), sum(rejected for _, rejected in pairs)

    def _ends(self) -> dict[Source, int]:
        """Where the workers would take over each input. The topics that are only scored are moved there at once."""
        places = places_of(self.config.read_topics, self.counts)
        reached, ends = positions_reached(self.old, places, self.scanner, self.topics), {}
        for place in places:
            first, end = self.scanner.bounds(*place)
            if place in self.inputs:
                ends[place] = max([reached.get(place, end), *(own.stop for own in self.model.skipped.get(place, ()))])
            else:
                self.model.positions[place] = reached.get(place, first)
        return ends

    def _old_updates(self) -> list[dict[str, Any]]:
        """The old model's last updates, unless its windows can have no counterparts in the new one."""
        same_rows = self.old.count == self.config.count
        if not (self.replaces and same_rows and self.old.window.group_by in (None, self.config.window.group_by)):
            return []
        end = self.scanner.bounds(self.old.output_topic("posteriors"), 0)[1]
        updates = published(self.old, "posteriors", self.scanner, end - _LOOK_BACK)
        return [update for update in updates if update["deployment"] == self.after]

    def _note_gaps(self, counted: Mapping[Source, int]) -> None:
        """Give the updates a caveat where Kafka has deleted records that the model lacks."""
        writer = self.model.nodes[self.config.summaries_topic].writer
        for place in self.inputs:
            if (start := counted.get(place, 0)) < (first := self.model.positions[place]):
                self.model.route(writer.internal(Notice(ROWS_EXPIRED, str(place), start, first)))

    def _on_output(self, message: Outgoing) -> None:
        if message.topic == self.config.output_topic("alerts"):
            self.alerts.add_unpublished(messages.decode("alerts", message.value or b"", message.topic))
        elif message.topic == self.config.output_topic("posteriors"):
            self._last_updates.append(message.value or b"")
