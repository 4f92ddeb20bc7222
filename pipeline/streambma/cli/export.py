"""`streambma export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streambma.cli import options, pipelines
from streambma.cli.output import say


def export(
    config: options.ConfigFile,
    output: Annotated[Path, Option("--output", "-o", metavar="STATE", help="Write the state here.")],
    key: Annotated[str | None, Option(help="Under window.group_by, export only this key's model.")] = None,
    name: pipelines.Name = None,
    brokers: pipelines.Brokers = None,
) -> None:
    """Save a pipeline's model as a state file, for predict, report and merge."""
    from streambma.kafka.admin.export import live_session

    session = live_session(pipelines.load(config, brokers, name), key)
    session.save(output)
    say(f"wrote the state after {session.totals[0]:,} rows to {output}")
