"""Files to the engine: settle a model's open questions from them, and feed it their rows."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial

from streambma.config.from_data.survey import Survey
from streambma.config.model import ModelSpec
from streambma.config.stream import WindowRows
from streambma.data.detect import match_columns
from streambma.data.rows import read_rows
from streambma.errors import InputError
from streambma.files.source import Chunk, Source
from streambma.formula.parsing import parse_formula
from streambma.results import Caveat
from streambma.settings import key_columns
from streambma.stream.session import Session
from streambma.stream.stages.backtest import Backtest
from streambma.values.cells import Columns
from streambma.values.faults import Tally
from streambma.values.scalars import loosely


def read_columns(source: Source, wanted: Sequence[str]) -> Iterator[tuple[Columns, Chunk]]:
    """Each chunk's wanted columns, under the formula's spelling of their names."""
    if not source.names:  # An empty page of JSON.
        return
    names = match_columns(wanted, source.names, source.label)
    for chunk in source.chunks(list(dict.fromkeys(names.values()))):
        yield {name: chunk.columns[own] for name, own in names.items()}, chunk


def complete_spec(
    spec: ModelSpec,
    sources: Sequence[Source],
    *,
    whole: bool = False,
    apart: Collection[str | None] = (),
    on_progress: Callable[[float | None], None] = lambda _: None,
) -> tuple[ModelSpec, Survey]:
    """Read just enough to tell what each undeclared column holds or, if `whole`, to see every level.

    A formula's `.` does not stand for the columns that are `apart`, nor for those that hold objects or lists.
    """
    if not (sources := [source for source in sources if source.names]):
        raise InputError("there are no rows to read; check the export or download that wrote the data")
    others = match_columns([name for name in apart if name], sources[0].names, sources[0].label).values()
    used = (*parse_formula(spec.formula, ()).columns, *key_columns(spec.cluster))
    nested = {name for source in sources for name in source.header.nested}
    if named := sorted(nested.intersection(used)):
        raise InputError(f"{named[0]} holds objects or lists; write the value that you need as a column of its own")
    names = [name for name in sources[0].names if (name not in others and name not in nested) or name in used]
    survey = Survey(_with_labelled_codes(spec, sources[0]), names, sources[0].label, sources[0].header.categories.get)
    for source in sources:
        match_columns(survey.columns, source.names, source.label)
    for columns, chunk in (part for source in sources for part in read_columns(source, survey.columns)):
        if len(chunk.places):
            survey.add(columns)
        on_progress(chunk.progress)
        if not whole and len(chunk.places) and survey.enough:
            break
    return survey.spec(), survey


def _with_labelled_codes(spec: ModelSpec, source: Source) -> ModelSpec:
    """The settings with the label of each missing code listed too, since the model sees a labelled column's labels."""
    labelled = {loosely(name): labels for name, labels in source.header.value_labels.items()}
    missing_codes = {}
    for name, codes in spec.missing_codes.items():
        labels = labelled.get(loosely(name), {})
        missing_codes[name] = list(dict.fromkeys([*codes, *(labels[code] for code in codes if code in labels)]))
    return spec.changed(missing_codes=missing_codes)


def dry_run(spec: ModelSpec, survey: Survey, source: Source) -> tuple[int, int, Tally, list[Caveat]]:
    """Read a file as a worker would, and fit nothing: the rows used and rejected, the causes, and any hints."""
    coding, used, rejected, tally, hints = spec.coding(), 0, 0, Tally(), dict[tuple[str, ...], Caveat]()
    levels = coding.declared_levels
    for columns, chunk in read_columns(source, coding.columns):
        faults = [reason for _, reason in chunk.unreadable]
        if len(chunk.places):
            rows, reasons = read_rows(coding, columns, levels)
            used, levels, faults = used + len(rows), rows.levels, [*faults, *reasons.values()]
            for hint in survey.hints(spec, columns):
                hints.setdefault((hint.kind, *hint.terms), hint)
        rejected, tally = rejected + len(faults), tally.counting(faults)
    return used, rejected, tally, list(hints.values())


def feed(
    session: Session,
    source: Source,
    window_rows: WindowRows,
    on_rejected: Callable[[str, str], None],
    on_progress: Callable[[float | None], None],
) -> None:
    """Add a file's rows. `on_rejected` gets the place and reason of each that cannot be used."""
    done = 0.0

    def within_chunk(rows: int) -> None:
        """A slow model can take minutes over one chunk."""
        on_progress(chunk.progress and done + (chunk.progress - done) * rows / len(chunk.places))

    for columns, chunk in read_columns(source, session.columns):
        session.count_unreadable([reason for _, reason in chunk.unreadable])
        options = source.header.categories.get, within_chunk
        rejections = session.feed(columns, window_rows, *options) if len(chunk.places) else {}
        rejected = [(int(chunk.places[row]), reason) for row, reason in rejections.items()]
        for place, reason in sorted(rejected + chunk.unreadable):
            on_rejected(chunk.where(place), reason)
        on_progress(chunk.progress)
        done = chunk.progress or 0.0


def feed_backtest(backtest: Backtest, source: Source) -> Iterator[tuple[Callable[[int], str], float | None]]:
    """Add a file's rows. Yields for each chunk a function from an offset to its line, and the share done."""
    wanted = backtest.columns_in(source.names, source.label) if source.names else {}
    for columns, chunk in read_columns(source, list(wanted)):
        first, places = backtest.position, [*(place for place, _ in chunk.unreadable), *chunk.places.tolist()]
        if chunk.unreadable:
            backtest.reject([reason for _, reason in chunk.unreadable])
        if len(chunk.places):
            backtest.feed(columns)
        yield partial(_place, chunk, first, places), chunk.progress


def _place(chunk: Chunk, first: int, places: Sequence[int], offset: int) -> str:
    """The count stage may report an event long after its chunk."""
    return chunk.where(places[offset - first]) if 0 <= offset - first < len(places) else f"event {offset + 1:,}"
