"""`streambma fit`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streambma.cli import options
from streambma.cli.output import Skipped, progress, say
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
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
) -> None:
    """Stream files through the model, without Kafka, and print the posterior."""
    import json

    from streambma.engine import resolve
    from streambma.engine.session import Session
    from streambma.engine.spec import DEFAULT_WINDOW_ROWS, ModelSpec
    from streambma.files import ReadOptions, open_source
    from streambma.files.learn import complete_spec, feed
    from streambma.report import terminal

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
    if save and (save.is_dir() or not save.parent.is_dir()):
        raise InputError(f"cannot write {save}: name a file in a folder that exists")
    sources = [open_source(file, ReadOptions(encoding, delimiter, decimal, sheet, file_format)) for file in files]
    if resume:
        session = Session.load(resume)
        stored = session.engine.spec
        asked = stored.changed(**{"levels": {}, "open_factors": ()} | settings)
        session.reconfigure(resolve.inherit(asked, stored), str(resume))
    else:
        session = Session(complete_spec(ModelSpec.checked(settings), sources)[0])

    skipped = Skipped()
    for source in sources:
        with progress(source.label) as advance:
            feed(session, source, batch_size or DEFAULT_WINDOW_ROWS, skipped.add, advance)
    skipped.summarise("rejected")
    posterior = session.posterior()
    if not posterior.n:
        raise InputError(f"no row of {', '.join(source.label for source in sources)} could be used")
    if save:
        session.save(save)
    if as_json:
        for caveat in posterior.caveats:
            say(f"note: {caveat.message}")
        print(json.dumps(posterior.to_dict(), allow_nan=False))
    else:
        terminal.console().print(terminal.posterior_report(posterior.to_dict()))
