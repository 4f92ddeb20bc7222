"""How the commands that work on a state end: they save it, export its draws and print its posterior."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streambma.cli.output import say
from streambma.errors import InputError
from streambma.results import Update

if TYPE_CHECKING:
    from streambma.stream.session import Session

Draws = Annotated[Path | None, Option(metavar="FILE", help="Write posterior draws here, as JSON that ArviZ reads.")]


def check_targets(save: Path | None, draws: Path | None, inputs: Sequence[Path] = ()) -> None:
    """Check that the output files can be written, so that a command fails before its work and not after."""
    for target in filter(None, [save, draws]):
        if target.is_dir() or not target.parent.is_dir():
            raise InputError(f"cannot write {target}: name a file in a folder that exists")
    if draws and draws.resolve() in [other.resolve() for other in filter(None, [save, *inputs])]:
        raise InputError(f"--draws would overwrite {draws}; name another file")


def finish(session: "Session", save: Path | None, draws: Path | None, as_json: bool) -> None:
    from streambma.stream import views

    # The state first: it holds the pass over the data, and a sampler may be interrupted.
    if save:
        session.save(save)
    if draws:
        arrays = {name: values.tolist() for name, values in views.draws(session.analysis()).items()}
        try:
            draws.write_text(json.dumps({"posterior": arrays}, allow_nan=False), encoding="ascii")
        except OSError as error:
            raise InputError(f"cannot write {draws}: {error.strerror}") from error
    print_posteriors(map(session.posterior, session.keys), as_json)


def print_posteriors(posteriors: Iterable[Update], as_json: bool) -> None:
    from streambma.report import terminal
    from streambma.report.history import History

    history = History()
    for posterior in posteriors:
        if as_json:
            for caveat in posterior.caveats:
                say(f"note: {f'{posterior.key}: ' if posterior.key else ''}{caveat.message}")
            print(json.dumps(posterior.to_dict(), allow_nan=False))
        else:
            history.add("posteriors", posterior.to_dict())
    if not as_json:
        terminal.console().print(terminal.history_report(history))
