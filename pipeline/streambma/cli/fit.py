"""`streambma fit`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streambma.cli import options
from streambma.cli.finish import Draws, check_targets, finish
from streambma.cli.output import Skipped, progress
from streambma.errors import InputError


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
    seed: options.Seed = None,
    assignments: options.Set = None,
    save: Annotated[Path | None, Option(metavar="STATE", help="Write the state here.")] = None,
    resume: Annotated[Path | None, Option(metavar="STATE", help="Go on from this state, with its settings.")] = None,
    draws: Draws = None,
    jobs: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Read N files at once and merge them. By default nig does, if they are large."),
    ] = None,
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
) -> None:
    """Stream files through the model, without Kafka, and print the posterior."""
    from streambma.engine.nig_views import under_settings
    from streambma.engine.session import Session
    from streambma.engine.spec import DEFAULT_WINDOW_ROWS, ModelSpec
    from streambma.files import ReadOptions, open_source
    from streambma.files.learn import complete_spec, feed
    from streambma.files.parallel import feed_in_parallel, process_count

    settings = options.model_settings(
        assignments,
        formula=formula,
        family=family,
        link=link,
        method=method,
        prior=prior,
        model_prior=model_prior,
        keep_rows=keep_rows,
        seed=seed,
    )
    if "formula" not in settings and resume is None:
        raise InputError("fit needs --formula, such as --formula 'y ~ .', or --resume")
    check_targets(save, draws, inputs=[*map(Path, files), *filter(None, [resume])])
    if save and save.resolve() in [Path(file).resolve() for file in files]:
        raise InputError(f"--save would overwrite {save}; name another file")
    reading = ReadOptions(encoding, delimiter, decimal, sheet, file_format)
    sources = [open_source(file, reading) for file in files]
    if resume:
        session = under_settings(Session.load(resume), settings, str(resume))
    else:
        session = Session(complete_spec(ModelSpec.checked(settings), sources)[0])

    skipped, window_rows, merged = Skipped(), batch_size or DEFAULT_WINDOW_ROWS, None
    if processes := process_count(session.engine, files, jobs):
        with progress(f"{len(files)} files") as advance:
            merged = feed_in_parallel(session, files, reading, window_rows, processes, skipped.add, advance)
    if merged:
        session = merged
    else:
        for source in sources:
            with progress(source.label) as advance:
                feed(session, source, window_rows, skipped.add, advance)
    skipped.summarise("rejected")
    if not session.analysis().summary.count:
        raise InputError(f"no row of {', '.join(source.label for source in sources)} could be used")
    finish(session, save, draws, as_json)
