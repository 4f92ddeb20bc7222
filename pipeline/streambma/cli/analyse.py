"""`streambma analyse`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streambma.cli import options
from streambma.cli.finish import Draws, check_targets, finish


def analyse(
    state: Annotated[Path, Argument(metavar="STATE", help="A state file, from fit --save, merge or export.")],
    key: options.Key = None,
    prior: options.Prior = None,
    model_prior: options.ModelPrior = None,
    seed: options.Seed = None,
    assignments: options.Set = None,
    save: Annotated[Path | None, Option(metavar="STATE", help="Write the state here, with the new settings.")] = None,
    draws: Draws = None,
    as_json: options.Json = False,
) -> None:
    """Print a saved state's posterior, under its own prior or another, without the data."""
    from streambma.cli.states import load_model
    from streambma.stream.session import Session
    from streambma.stream.views import under_settings

    settings = options.model_settings(assignments, locals())
    check_targets(save, draws, inputs=[state])
    session = Session.load(state) if key is None and not draws else load_model(state, key)
    finish(under_settings(session, settings, str(state)), save, draws, as_json)
