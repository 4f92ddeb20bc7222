"""The two stages' states, and the sections in which they are stored.

A section's name is its kind, then what it belongs to: "<kind>/<topic>/<partition>/<key>" for a source's part of
a model, "<kind>/<number>" for a page, or "<kind>/<key>". Its value is a `Section` in the stored form of
`state/format.py`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from streambma.analysis.combiner import Part, Parts
from streambma.monitor.alerts.monitor import Monitor
from streambma.monitor.alerts.standing import OpenAlert
from streambma.state import format as state_format
from streambma.stream.count.state import ByUnit, Progress
from streambma.stream.keyless import KeylessRejections
from streambma.stream.ledger import Ledger, LedgerHead, LedgerPage
from streambma.stream.prepare.watch import FilterWatch
from streambma.stream.records import Memory, Page
from streambma.stream.stages.base import CurrentModel, EncodedUpdate
from streambma.stream.stages.compatibility import Setup
from streambma.stream.stages.limits import KeyRoster
from streambma.stream.stages.partials import Inbox, OpenRows, Share
from streambma.stream.stages.placement import IdIndex, IdRun
from streambma.stream.stamps import SentTimes
from streambma.stream.state import KeyState, Partition
from streambma.stream.unchanged import TextPage
from streambma.summaries.summary import Summary


@dataclass(frozen=True)
class Noticed:
    """How much the notices of one kind and source have counted, and where the last of them ended."""

    total: int = 0
    end: int = 0


@dataclass(frozen=True)
class Overall:
    """What alerts have said of the whole feed, whatever its keys, and the last update's id.

    `updates` counts those of this partition's own keys. The first partition has the others' `shares`.
    """

    monitor: Monitor = field(default_factory=Monitor)
    update_id: str = ""
    updates: int = 0
    shares: dict[int, Share] = field(default_factory=dict)
    # By kind, and then by source.
    notices: dict[str, dict[str, Noticed]] = field(default_factory=dict)
    # By kind, the key whose update first had a caveat for which a critical alert is open.
    alerted: dict[str, str] = field(default_factory=dict)
    # A digest of the settings that the last updates were made under.
    settings: str = ""


@dataclass(frozen=True)
class Section:
    """The setup, and the one field that the section's name begins with. These names are part of the format."""

    setup: Setup
    feed: KeyState | None = None
    inbox: Inbox | None = None
    part: Part | None = None
    owned: Summary | None = None
    monitor: Monitor | None = None
    overall: Overall | None = None
    page: Page | None = None
    strays: KeylessRejections | None = None
    signs: dict[str, int] | None = None
    held: EncodedUpdate | None = None
    texts: TextPage | None = None
    sent: SentTimes | None = None
    closed: Summary | None = None
    open: OpenRows | None = None
    roster: KeyRoster | None = None
    ids: IdRun | None = None
    id_sources: tuple[str, ...] | None = None
    filtering: FilterWatch | None = None
    counting: Progress | None = None
    by_unit: ByUnit | None = None
    ledger: LedgerHead | None = None
    rejections: LedgerPage | None = None
    stored_as = "Section"


@dataclass(frozen=True)
class WindowState:
    """One input partition. The last two fields are about this owner alone, and are not stored."""

    partition: Partition
    # Each key's counts at its last provisional aggregate, and its closed windows when this owner took over.
    shown: dict[str, tuple[int, ...]] = field(default_factory=dict)
    inherited: dict[str, int] = field(default_factory=dict)

    @property
    def open_alerts(self) -> list[OpenAlert]:
        return self.partition.filtering.open_alerts

    def sections(self) -> dict[str, object]:
        partition = self.partition
        sections: dict[str, object] = {f"feed/{key}": state for key, state in partition.keys.items()}
        sections |= {f"page/{page.start}": page for page in partition.memory.pages}
        sections |= {f"texts/{page.number}": page for page in partition.texts}
        sections["sent/"] = partition.sent
        if partition.keyless.keys:
            sections["strays/"] = partition.keyless
        if partition.warnings:
            sections["signs/"] = partition.warnings
        if partition.filtering.read:
            sections["filtering/"] = partition.filtering
        if partition.ledger:
            sections["ledger/"] = partition.ledger.head
            sections |= {f"rejections/{page.places[0]}": page for page in partition.ledger.pages}
        return sections

    @classmethod
    def of(cls, sections: Mapping[str, Any]) -> "WindowState":
        memory = Memory(tuple(sorted(_of_kind(sections, "page").values(), key=lambda page: page.start)))
        keyless, warnings = sections.get("strays/") or KeylessRejections(), sections.get("signs/") or {}
        texts = tuple(sorted(_of_kind(sections, "texts").values(), key=lambda page: page.number))
        sent = sections.get("sent/") or SentTimes()
        filtering = sections.get("filtering/") or FilterWatch()
        pages = tuple(sorted(_of_kind(sections, "rejections").values(), key=lambda page: page.places[0]))
        ledger = Ledger(sections["ledger/"], pages) if "ledger/" in sections else None
        return cls(Partition(_of_kind(sections, "feed"), memory, keyless, warnings, texts, sent, filtering, ledger))


@dataclass(frozen=True)
class KeyedModel:
    """One key's model."""

    inbox: Inbox = field(default_factory=Inbox)
    parts: Parts = field(default_factory=Parts)
    monitor: Monitor = field(default_factory=Monitor)
    open: dict[str, OpenRows] = field(default_factory=dict)


@dataclass(frozen=True)
class PosteriorState:
    """One partition of the summaries topic. `held` are the updates that wait for `kafka.update_interval`."""

    models: dict[str, KeyedModel]
    overall: Overall = field(default_factory=Overall)
    held: dict[str, EncodedUpdate] = field(default_factory=dict)
    # The rows that all the models have used, and rejected.
    totals: tuple[int, int] = (0, 0)
    roster: KeyRoster = field(default_factory=KeyRoster)
    ids: IdIndex = field(default_factory=IdIndex)

    @classmethod
    def holding_all(cls, models: dict[str, KeyedModel], overall: Overall) -> "PosteriorState":
        used, rejected = (sum(model.parts.totals[side] for model in models.values()) for side in (0, 1))
        return cls(models, overall, totals=(used, rejected), roster=KeyRoster().admitting(models, len(models)))

    def without_held(self, keys: Iterable[str]) -> "PosteriorState":
        gone = self.held.keys() & keys
        return replace(self, held={key: own for key, own in self.held.items() if key not in gone}) if gone else self

    def current(self, key: str) -> CurrentModel:
        return CurrentModel(key, self.models[key].inbox.update_id, self.models[key].parts)

    def holding(self, key: str, model: KeyedModel) -> "PosteriorState":
        (used, rejected), new = self.totals, model.parts.totals
        old = self.models[key].parts.totals if key in self.models else (0, 0)
        totals = used + new[0] - old[0], rejected + new[1] - old[1]
        return replace(self, models=self.models | {key: model}, totals=totals)

    @property
    def open_alerts(self) -> list[OpenAlert]:
        monitors = self.overall.monitor, *(model.monitor for model in self.models.values())
        return [own for monitor in monitors for own in monitor.standing]

    def sections(self) -> dict[str, object]:
        sections: dict[str, object] = {"overall/": self.overall}
        if self.roster.admitted:
            sections["roster/"] = self.roster
        if self.ids.runs:
            sections["id_sources/"] = self.ids.sources
            sections |= {f"ids/{number}": run for number, run in enumerate(self.ids.runs)}
        sections |= {f"held/{key}": update for key, update in self.held.items()}
        for key, model in self.models.items():
            sections |= {f"inbox/{key}": model.inbox, f"monitor/{key}": model.monitor}
            sections |= {f"open/{source}/{key}": own for source, own in model.open.items()}
            for source, part in model.parts.sources.items():
                # What follows from the closed summary and the open rows is left out, so a new row changes little.
                if not part.provisional or (source in model.open and model.open[source].delta):
                    sections[f"closed/{source}/{key}"] = part.closed
                else:
                    sections[f"part/{source}/{key}"] = part
            if model.parts.owned:
                sections[f"owned/{key}"] = model.parts.owned
        return sections

    @classmethod
    def of(cls, sections: Mapping[str, Any], restored: Callable[[KeyedModel], KeyedModel]) -> "PosteriorState":
        """`restored` puts back what `sections` has left out of a model."""
        parts, open_rows = defaultdict[str, dict[str, Part]](dict), defaultdict[str, dict[str, OpenRows]](dict)
        for name, value in sections.items():
            if name.startswith(("part/", "closed/", "open/")):
                kind, topic, partition, key = name.split("/", 3)
                if kind == "open":
                    open_rows[key][f"{topic}/{partition}"] = value
                else:
                    parts[key][f"{topic}/{partition}"] = Part(value) if kind == "closed" else value
        models = {}
        for key, inbox in _of_kind(sections, "inbox").items():
            own = Parts(parts[key], sections.get(f"owned/{key}"))
            models[key] = restored(KeyedModel(inbox, own, sections[f"monitor/{key}"], open_rows[key]))
        state, runs = cls.holding_all(models, sections["overall/"]), _of_kind(sections, "ids")
        ids = IdIndex(sections.get("id_sources/", ()), tuple(runs[number] for number in sorted(runs, key=int)))
        return replace(state, held=_of_kind(sections, "held"), roster=sections.get("roster/", state.roster), ids=ids)


def _of_kind(sections: Mapping[str, Any], kind: str) -> dict[str, Any]:
    return {name.removeprefix(f"{kind}/"): own for name, own in sections.items() if name.startswith(f"{kind}/")}


def dump_section(setup: Setup, name: str, value: Any) -> list[bytes]:
    return state_format.dump_parts(Section(setup, **{name.partition("/")[0]: value}))


def load_sections(setup: Setup, stored: Mapping[str, bytes], place: str) -> dict[str, Any]:
    """Raises InputError if they were built under a setup that conflicts with this one."""
    sections = {}
    for name, data in stored.items():
        section = state_format.load(data, Section, place)
        setup.require(section.setup, place)
        sections[name] = getattr(section, name.partition("/")[0])
    return sections
