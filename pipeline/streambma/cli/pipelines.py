"""How a command finds its pipeline: the config, and the flags that take the place of its keys."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streambma.cli.output import say
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.config.pipeline import Config

Brokers = Annotated[
    str | None, Option(metavar="HOST:PORT,...", help="In place of STREAMBMA_BROKERS, and of the config's brokers.")
]
Name = Annotated[str | None, Option(help="A replay's name, in place of the config's.")]
Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask first.")]


def load(path: Path, brokers: str | None, name: str | None = None) -> "Config":
    from streambma.config.pipeline import load_config

    config = load_config(path, brokers)
    return config.changed(name=name or config.name)


def load_in_force(path: Path, brokers: str | None, name: str | None = None) -> "Config":
    """For a command that reads the pipeline's state, which `deploy` may have moved to other topics."""
    from streambma.kafka.deployments import in_force

    return in_force(load(path, brokers, name))


def confirm(question: str) -> None:
    """Raises unless standard input answers yes."""
    say(f"{question} [y/N]")
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise InputError("the answer was not yes, so nothing was changed; --yes goes ahead without asking")
