"""`streambma fit`."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streambma.cli import options
from streambma.cli.finish import Draws, check_targets, finish
from streambma.cli.output import Skipped, announce_pass, progress, say, say_notes
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.config.stream import WindowRows
    from streambma.files.pieces import Divisible
    from streambma.pools import Pool
    from streambma.stream.session import Session

_LISTED_CAUSES = 20


def fit(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Read in order, as one stream; - is standard input.")],
    formula: options.Formula = None,
    family: options.Family = None,
    link: options.Link = None,
    method: options.Method = None,
    prior: options.Prior = None,
    model_prior: options.ModelPrior = None,
    batch_size: options.BatchSize = None,
    keep_rows: options.KeepRows = None,
    passes: options.Passes = "auto",
    seed: options.Seed = None,
    assignments: options.Set = None,
    save: Annotated[Path | None, Option(metavar="STATE", help="Write the state here.")] = None,
    resume: Annotated[Path | None, Option(metavar="STATE", help="Go on from this state, with its settings.")] = None,
    id_columns: options.Id = None,
    time_column: options.TimeColumn = None,
    time_unit: options.TimeUnit = None,
    group_by: Annotated[str | None, Option(metavar="COLUMN", help="Fit a model for each of its values.")] = None,
    draws: Draws = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
    value_labels: options.ValueLabels = None,
) -> None:
    """Stream files through the model, without Kafka, and print the posterior."""
    from streambma.config.model import ModelSpec
    from streambma.files import ReadOptions, open_source
    from streambma.files.learn import complete_spec
    from streambma.files.parallel import process_count, require_divisible
    from streambma.pools import open_pool
    from streambma.stream.passes import pass_limit
    from streambma.stream.session import Session
    from streambma.stream.views import under_settings

    settings = options.model_settings(assignments, locals())
    if "formula" not in settings and resume is None:
        raise InputError("fit needs --formula, such as --formula 'y ~ .', or --resume")
    check_targets(save, draws, inputs=[*map(Path, files), *filter(None, [resume])])
    if save and save.resolve() in [Path(file).resolve() for file in files]:
        raise InputError(f"--save would overwrite {save}; name another file")
    reading = ReadOptions(encoding, delimiter, decimal, sheet, file_format, value_labels)
    sources = [open_source(file, reading) for file in files]
    say_notes(note for source in sources for note in source.header.notes)
    if resume:
        session = under_settings(Session.load(resume), settings, str(resume))
    else:
        spec, survey = complete_spec(
            ModelSpec.checked(settings), sources, apart=[*(id_columns or ()), time_column, group_by]
        )
        session = Session(spec, hints=survey.hints(spec))
    session.track(id_columns, time_column, time_unit, group_by)
    if draws and session.window.group_by:
        raise InputError("--draws takes one model; --save the state, and then give `streambma analyse` a --key")

    window_rows: WindowRows = batch_size or "auto"
    limit = pass_limit(session.engine, passes)
    if scheduler is not None:
        require_divisible(session, files, "--scheduler")
    else:
        jobs = process_count(session, files, jobs)
    with open_pool(jobs, scheduler, say_notes) as pool:
        last = _read_in_passes(session, sources, window_rows, limit, pool)
    finish(last, save, draws, as_json)


def _read_in_passes(
    session: "Session", sources: "Sequence[Divisible]", window_rows: "WindowRows", limit: int, pool: "Pool | None"
) -> "Session":
    """The session with the files' rows added, which are read up to `limit` times."""
    from streambma.analysis.analysis import Analysis
    from streambma.design.estimate import Estimate
    from streambma.files.learn import feed
    from streambma.files.parallel import feed_in_parallel
    from streambma.monitor.rejections import causes_text
    from streambma.stream.joining import NeedsOneStream
    from streambma.stream.passes import refine, rereading

    spec = session.engine.spec

    def read(learner: "Session", on_rejected: Callable[[str, str], None]) -> "Session":
        nonlocal pool
        if pool:
            try:
                with progress(f"{len(sources)} files" if sources[1:] else sources[0].label) as advance:
                    return feed_in_parallel(learner, sources, window_rows, pool, on_rejected, advance)
            except NeedsOneStream as obstacle:
                say_notes([obstacle.note()])
                pool = None
        for source in sources:
            with progress(source.label) as advance:
                feed(learner, source, window_rows, on_rejected, advance)
        return learner

    skipped = Skipped()
    first = read(copy(session), skipped.add)
    used, rejected, tally = first.totals
    # A resumed state's tally also counts earlier files' rows.
    skipped.summarise("rejected", "" if session.totals[1] else causes_text(tally, _LISTED_CAUSES))
    first.require_every_response()
    if not used:
        say_notes(hint.message for hint in session.hints)
        raise InputError(f"no row of {', '.join(source.label for source in sources)} could be used")

    def read_again(points: Mapping[str, Estimate], number: int, error: float) -> "Session | None":
        announce_pass(number, error)
        again = read(session.expanding_at(points, rereading(spec).keep_rows), lambda _place, _reason: None)
        if (again.totals[:2], again.keys) == ((used, rejected), first.keys):
            return again
        say("warning: the input has changed since it was first read, so this pass is left out")
        return None

    def analyses(done: "Session") -> dict[str, Analysis]:
        return {key: done.analysis(key) for key in done.keys}

    last = refine(first, analyses, read_again, limit)
    if last is not first:
        points = {key: own.estimate for key, own in analyses(last).items() if own.summary.informative}
        last = last.expanding_at(points, spec.keep_rows).scored_as(first)
    return last
