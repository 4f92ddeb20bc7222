"""`streambma serve`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streambma.cli import logs, pipelines
from streambma.cli.output import say
from streambma.errors import InputError


def serve(
    source: Annotated[Path, Argument(metavar="CONFIG|STATE", help="A pipeline's config, or a state file.")],
    host: Annotated[str, Option(help="The address to listen on. There is no login.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = 8060,
    max_rows: Annotated[int, Option(min=1, help="The most rows in a request.")] = 10_000,
    max_bytes: Annotated[int, Option(min=1, help="The most bytes in a request's body.")] = 4_000_000,
    key: Annotated[str | None, Option(help="For a state with keys: score every row by this key's model.")] = None,
    brokers: pipelines.Brokers = None,
) -> None:
    """Answer POST /predict with the current model, and follow new ones, until Ctrl-C.

    The body is a JSON list of rows, and the answer is a list of what `predict --json` prints.
    """
    import asyncio

    from streambma.serving.server import Limits, ModelSource, Server
    from streambma.serving.state_source import StateSource

    logs.set_up(source.stem)
    models: ModelSource
    if not _is_config(source):
        models = StateSource(source, key)
    elif key is not None:
        raise InputError("--key is for a state file; with a config, each row gives its own key")
    else:
        from streambma.kafka.admin.serving import PipelineSource

        models = PipelineSource(pipelines.load(source, brokers))
    server = Server(models, Limits(max_rows, max_bytes))
    asyncio.run(server.run(host, port, lambda address: say(f"serving POST {address}/predict")))


def _is_config(path: Path) -> bool:
    """Whatever its name, a file is a state only if it begins as one. One that cannot be read goes by its name."""
    from streambma.state.format import is_state

    try:
        with path.open("rb") as file:
            return not is_state(file.read(32))
    except OSError:
        return path.suffix == ".toml"
