"""`streambma analyse`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streambma.cli import options
from streambma.cli.finish import Draws, check_targets, finish, print_posteriors
from streambma.cli.output import say
from streambma.errors import InputError


def analyse(
    state: Annotated[Path, Argument(metavar="STATE", help="A state file, from fit --save, merge or export.")],
    key: options.Key = None,
    start: Annotated[str | None, Option("--from", metavar="TIME", help="Use only the rows from this time on.")] = None,
    end: Annotated[str | None, Option("--to", metavar="TIME", help="Use only the rows before this time.")] = None,
    prior: options.Prior = None,
    model_prior: options.ModelPrior = None,
    seed: options.Seed = None,
    assignments: options.Set = None,
    save: Annotated[Path | None, Option(metavar="STATE", help="Write the state here, with the new settings.")] = None,
    draws: Draws = None,
    as_json: options.Json = False,
) -> None:
    """Print a saved state's posterior, or that of a period, under its own prior or another, without the data."""
    from streambma.cli.states import load_model
    from streambma.stream.session import Session
    from streambma.stream.views import period_posterior, under_settings

    settings = options.model_settings(assignments, locals())
    period = options.milliseconds(start, "--from"), options.milliseconds(end, "--to")
    if period != (None, None) and (save or draws):
        raise InputError("--from and --to print a period's posterior, and go with neither --save nor --draws")
    check_targets(save, draws, inputs=[state])
    session = Session.load(state) if key is None and not draws else load_model(state, key)
    session = under_settings(session, settings, str(state))
    if period == (None, None):
        finish(session, save, draws, as_json)
        return
    posteriors, refusals = [], []
    for name in session.keys:
        try:
            posteriors.append(period_posterior(session, name, *period))
        except InputError as error:
            refusals.append(f"{name}: {error}" if name else str(error))
    if not posteriors:
        raise InputError(refusals[0] if refusals else f"{state} has no rows")
    for refusal in refusals:
        say(f"warning: {refusal}")
    print_posteriors(posteriors, as_json)
