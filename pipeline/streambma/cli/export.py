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
    """Save a pipeline's model as a state file, for predict, report and merge, or as a backup for deploy."""
    from streambma.kafka.admin.export import backup, live_session

    settings = pipelines.load_in_force(config, brokers, name)
    session, positions = backup(settings, say) if key is None else (live_session(settings, key), ())
    session.save(output, positions)
    say(f"wrote the state after {session.totals[0]:,} rows to {output}")
