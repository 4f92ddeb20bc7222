"""How a command finds its pipeline: the config, and the flags that take the place of its keys."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from streambma.config.pipeline import Config

Brokers = Annotated[
    str | None, Option(metavar="HOST:PORT,...", help="In place of STREAMBMA_BROKERS, and of the config's brokers.")
]
Name = Annotated[str | None, Option(help="A replay's name, in place of the config's.")]


def load(path: Path, brokers: str | None, name: str | None = None) -> "Config":
    from streambma.config.pipeline import load_config

    config = load_config(path, brokers)
    return config.changed(name=name or config.name)
