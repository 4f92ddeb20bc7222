"""Keep the limits on levels, columns and keys for the whole pipeline.

Each input partition keeps them for its own rows, but different partitions may have taken in different levels and keys.
The posterior stage admits them in the order in which they reach it, and rejects the rows of any beyond a limit.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streambma.analysis.combiner import Parts
from streambma.config.pipeline import Config
from streambma.data.coding import Levels
from streambma.data.rows import Rows
from streambma.stream.keyless import Loss
from streambma.stream.stages.partials import Inbox, PartialAggregate
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary
from streambma.values.faults import Cause, Fault


@dataclass(frozen=True)
class KeyRoster:
    """The keys that may have a model. `refused` has the rows of the others, by key and then by input partition."""

    admitted: dict[str, bool] = field(default_factory=dict)
    refused: dict[str, dict[str, int]] = field(default_factory=dict)

    @property
    def refused_rows(self) -> int:
        return sum(sum(rows.values()) for rows in self.refused.values())

    def admitting(self, keys: Iterable[str], max_keys: int) -> "KeyRoster":
        """A key that was refused stays so even if the limit is raised, since its earlier rows were not kept."""
        new = [key for key in keys if key and key not in self.admitted and key not in self.refused]
        new = new[: max(max_keys - len(self.admitted), 0)]
        return replace(self, admitted=self.admitted | dict.fromkeys(new, True)) if new else self

    def refusing(self, partial: PartialAggregate) -> "KeyRoster":
        known = self.refused.get(partial.key, {})
        rows = max(partial.summary.count + partial.summary.rejected, known.get(partial.source, 0))
        return replace(self, refused=self.refused | {partial.key: known | {partial.source: rows}})


class LevelLimit:
    """A summary cannot give back the rows of one level. So once a partition's summary would pass a limit, the posterior
    stage keeps the last one that did not, and from then on adds the admissible rows of each window to that itself.
    """

    def __init__(self, config: Config, engine: Engine) -> None:
        self._config, self._engine = config, engine

    def allows(self, inbox: Inbox, parts: Parts, source: str, summary: Summary) -> bool:
        """Whether the source's own summary can be merged with the others'."""
        if source in inbox.refused:
            return False
        if source in parts.sources and summary.levels == parts.sources[source].latest.levels:
            return True
        if not self._config.initial_state and parts.sources.keys() <= {source}:
            return True
        known, coding = self._known(inbox, parts), self._engine.coding
        if not coding.over_limit([sum(map(len, names)) for names in zip(*known, summary.levels, strict=True)]):
            return True
        before = self._engine.with_declared(known)
        after = self._engine.with_declared([before, summary.levels])
        return after == before or not coding.over_limit(list(map(len, after)))

    def admit(self, inbox: Inbox, parts: Parts, partial: PartialAggregate) -> tuple[Inbox, Summary, Rows]:
        """The source's summary, and its window, without the rows whose levels have no room."""
        engine, own, rows, source = self._engine, partial.summary, partial.rows, partial.source
        last = parts.sources[source].closed if source in parts.sources else engine.empty()
        earlier = inbox.refused.get(source, Loss())
        if self._config.learns_by_partition and not self._config.has_records:
            # After a crash, a timer may have cut a window that overlaps the last one.
            rows = rows[max(len(rows) + last.count + earlier.rows - own.count, 0) :]
        levels, kept, faults = self._admitted(engine.with_declared(self._known(inbox, parts)), rows)
        loss = Loss(earlier.rows + len(faults), earlier.tally.counting(faults))
        if not self._config.learns_by_partition:
            summary = replace(last, count=last.count + len(kept))
        else:
            summary = engine.add(last, kept) if len(kept) else last
        summary = replace(summary, windows=own.windows, rejected=own.rejected + loss.rows, tally=own.tally + loss.tally)
        refused = inbox.refused | {source: earlier if partial.provisional else loss}
        return replace(inbox, levels=levels, refused=refused), summary, kept

    def _known(self, inbox: Inbox, parts: Parts) -> list[Levels]:
        summaries = [*(part.latest for part in parts.sources.values()), *filter(None, [parts.owned])]
        return [inbox.levels or self._engine.coding.declared_levels, *(summary.levels for summary in summaries)]

    def _admitted(self, levels: Levels, rows: Rows) -> tuple[Levels, Rows, Sequence[Fault]]:
        """The levels after these rows, the rows that have room, and a reason for each other row that is added."""
        coding, known = self._engine.coding, [dict.fromkeys(names) for names in levels]
        columns, usable, faults = [factor.column for factor in coding.factors.values()], np.ones(len(rows), bool), []
        for row in np.flatnonzero((rows.recoded(levels).codes < 0).any(axis=1)).tolist():
            names = [own[code] for own, code in zip(rows.levels, rows.codes[row], strict=True)]
            new = [name not in own for name, own in zip(names, known, strict=True)]
            if any(new) and (
                problem := coding.over_limit([len(own) + add for own, add in zip(known, new, strict=True)])
            ):
                usable[row] = False
                if rows.change is None or rows.change[row] >= 0:
                    causes = (Cause(column, "too_many_levels") for column, add in zip(columns, new, strict=True) if add)
                    faults.append(Fault(problem, *causes))
            else:
                for name, own in zip(names, known, strict=True):
                    own[name] = None
        levels = tuple(map(tuple, known))
        return levels, rows[np.flatnonzero(usable)].recoded(levels), faults
