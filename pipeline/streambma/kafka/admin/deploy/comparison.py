"""How the old model and the new one predicted the same recent rows, each before it had learned from them.

The old model's scores are those that it published, window by window. The new one is given the same offsets, and has
its own windows closed at the same places. Under [count] both have the same windows already: the periods.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from streambma.analysis.scores import Scores
from streambma.kafka import messages
from streambma.kafka.admin.in_process import InProcess
from streambma.kafka.clients import Outgoing
from streambma.stream.stages.base import Source

# The comparison takes the last windows until it has this many rows, but no fewer and no more windows than these.
_ROWS, _LEAST_WINDOWS, _MOST_WINDOWS = 10_000, 5, 100


class ScoredWindow(NamedTuple):
    """The rows of one key, or of all if it is None, among some offsets of a partition."""

    key: str | None
    place: Source
    start: int
    end: int
    scores: Scores


@dataclass(frozen=True)
class Comparison:
    """`new_better` counts the windows in which the new model had the higher log score."""

    old: Scores
    new: Scores
    windows: int
    new_better: int


def scored_windows(updates: Iterable[Mapping[str, Any]]) -> list[ScoredWindow]:
    """Those of one deployment's updates whose offsets can be told, in order. An open window counts as it last stood."""
    windows: dict[tuple[str | None, Source, int], ScoredWindow] = {}
    last: dict[str | None, Mapping[str, Any]] = {}
    starts = defaultdict[str | None, dict[Source, int]](dict)
    for update in updates:
        key, closed = update["key"], not update["provisional"]
        before, last[key] = last.get(key), update
        moved = [own for own in update["positions"] if not before or own not in before["positions"]]
        moved = moved or update["positions"]
        # An update is missing, or does not show which partition its window is of.
        if (before and update["windows"] != before["windows"] + closed) or (closed and len(moved) != 1):
            starts[key].clear()
        if len(moved) != 1:
            continue
        place, end = Source(moved[0]["topic"], moved[0]["partition"]), moved[0]["offset"]
        if (start := starts[key].get(place)) is not None and update["scored_rows"]:
            windows.pop((key, place, start), None)
            windows[key, place, start] = ScoredWindow(key, place, start, end, _scores(update))
        if closed:
            starts[key][place] = end
    return list(windows.values())


def recent(windows: Sequence[ScoredWindow], new: InProcess, ends: Mapping[Source, int]) -> list[ScoredWindow]:
    """The last of the windows that the new model has yet to read, and will read whole."""
    chosen, rows = list[ScoredWindow](), 0
    for window in reversed(windows):
        if len(chosen) == _MOST_WINDOWS or (rows >= _ROWS and len(chosen) >= _LEAST_WINDOWS):
            break
        skipped = any(own.start < window.end and window.start < own.stop for own in new.skipped.get(window.place, ()))
        ahead = window.place in ends and new.positions[window.place] <= window.start < window.end <= ends[window.place]
        if ahead and not skipped:
            chosen.append(window)
            rows += window.scores.rows
    return chosen[::-1]


def compare(windows: Sequence[ScoredWindow], new: InProcess) -> Comparison | None:
    """`new` must not have read any of the windows' offsets, and is left as it is."""
    trial, found = new.branch(), dict[int, Scores]()
    # By key and partition, the number of the window that the trial is within.
    within: dict[tuple[str | None, Source], int] = {}

    def collect(message: Outgoing) -> None:
        if message.topic == trial.config.output_topic("posteriors"):
            update = messages.decode("posteriors", message.value or b"", message.topic)
            number = within.get((update["key"], place), within.get((None, place)))
            if number is not None and update["scored_rows"] and not update["provisional"]:
                found[number] = found.get(number, Scores()) + _scores(update)

    trial.on_output = collect
    for offset, begins, number in _edges(windows):
        key, place = windows[number][:2]
        trial.advance_to({place: offset})
        node, state = trial.nodes[place.topic], trial.states[place]
        due = [own for own in node.stage.open_windows(state) if key in (None, own[0])]
        trial.run(place, node.close(state, place, offset, due))
        if begins:
            within[key, place] = number
        else:
            within.pop((key, place), None)
    return _of_pairs([(windows[number].scores, scores) for number, scores in found.items()])


def compare_periods(old: Iterable[Mapping[str, Any]], new: Iterable[Mapping[str, Any]]) -> Comparison | None:
    """From the updates of two pipelines that count events. An update's `time` is its period's."""
    theirs, ours = (
        {(own["key"], own["time"]): _scores(own) for own in side if own["scored_rows"] and not own["provisional"]}
        for side in (old, new)
    )
    return _of_pairs([(scores, ours[period]) for period, scores in theirs.items() if period in ours][-_MOST_WINDOWS:])


def _of_pairs(pairs: Sequence[tuple[Scores, Scores]]) -> Comparison | None:
    """Each pair has the old model's scores for a window, and the new one's."""
    if not pairs:
        return None
    better = sum(ours.means.get("log_score", 0.0) > theirs.means.get("log_score", 0.0) for theirs, ours in pairs)
    old, ours = (sum(side, Scores()) for side in zip(*pairs, strict=True))
    return Comparison(old, ours, len(pairs), better)


def _edges(windows: Sequence[ScoredWindow]) -> list[tuple[int, bool, int]]:
    """Each window's two ends: the offset, whether it begins there, and its number.

    A partition's are in the order of their offsets, and the partitions take turns as they did for the old model.
    """
    edges = defaultdict[Source, list[tuple[int, bool, int]]](list)
    for number, window in enumerate(windows):
        edges[window.place] += [(window.start, True, number), (window.end, False, number)]
    turns = {place: iter(sorted(own)) for place, own in edges.items()}
    return [next(turns[window.place]) for window in windows for _ in range(2)]


def _scores(update: Mapping[str, Any]) -> Scores:
    rows = update["scored_rows"]
    return Scores(rows, update["scores"], dict.fromkeys(update["scores"], float(rows)))
