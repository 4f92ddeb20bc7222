"""Files to the engine: settle a model's open questions from them, and feed it their rows."""

from collections.abc import Callable, Iterator, Sequence

from streambma.engine import resolve
from streambma.engine.session import Session
from streambma.engine.spec import ModelSpec
from streambma.errors import InputError
from streambma.features.cells import Columns
from streambma.features.detect import Profile, match_columns
from streambma.files.source import Chunk, Source


def read_columns(source: Source, wanted: Sequence[str]) -> Iterator[tuple[Columns, Chunk]]:
    """Each chunk's wanted columns, under the formula's spelling of their names."""
    names = match_columns(wanted, source.names, source.label)
    for chunk in source.chunks(list(dict.fromkeys(names.values()))):
        yield {name: chunk.columns[own] for name, own in names.items()}, chunk


def complete_spec(
    spec: ModelSpec,
    sources: Sequence[Source],
    *,
    whole: bool = False,
    on_progress: Callable[[float | None], None] = lambda _: None,
) -> tuple[ModelSpec, dict[str, Profile]]:
    """Read just enough to tell what each undeclared column holds or, if `whole`, to see every level."""
    spec = resolve.expand_dot(spec, sources[0].names, sources[0].label)
    for source in sources:
        match_columns(spec.coding().columns, source.names, source.label)
    profiles = {column: Profile() for column in resolve.undecided_columns(spec)}
    response = profiles.get(resolve.response_column(spec) or "", Profile())
    for columns, chunk in (part for source in sources if profiles for part in read_columns(source, list(profiles))):
        for column, profile in profiles.items():
            profile.add(columns[column])
        on_progress(chunk.progress)
        one_outcome = response.is_text and len(resolve.outcomes_seen(response)) < 2
        if not (whole or one_outcome or any(profile.empty for profile in profiles.values())):
            break
    for column, profile in profiles.items():
        if profile.empty:
            raise InputError(f"{sources[0].label} has no values in column {column!r}")
    return resolve.declare(spec, profiles), profiles


def feed(
    session: Session,
    source: Source,
    window_rows: int,
    on_rejected: Callable[[str, str], None],
    on_progress: Callable[[float | None], None],
) -> None:
    """Add a file's rows. `on_rejected` gets the place and reason of each that cannot be used."""
    for columns, chunk in read_columns(source, session.engine.coding.columns):
        session.count_unreadable(len(chunk.unreadable))
        rejections = session.feed(columns, window_rows) if len(chunk.places) else {}
        rejected = [(int(chunk.places[row]), reason) for row, reason in rejections.items()]
        for place, reason in sorted(rejected + chunk.unreadable):
            on_rejected(f"{source.label}, {source.unit} {place}", reason)
        on_progress(chunk.progress)
