"""`streambma export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streambma.cli import options
from streambma.cli.output import say


def export(
    config: options.ConfigFile,
    output: Annotated[Path, Option("--output", "-o", metavar="STATE", help="Write the state here.")],
    key: Annotated[str | None, Option(help="The key whose model to export, under window.group_by.")] = None,
    name: Annotated[str | None, Option(help="A replay's name, in place of the config's.")] = None,
) -> None:
    """Save a pipeline's model as a state file, for predict, report and merge."""
    from streambma.kafka.config import load_config
    from streambma.kafka.export import live_session

    settings = load_config(config)
    session = live_session(settings.changed(name=name or settings.name), key)
    session.save(output)
    say(f"wrote the state after {session.stream.closed.count:,} rows to {output}")
