"""`streambma dashboard`."""

import signal
import time
from contextlib import suppress
from typing import Annotated

from typer import Option

from streambma.cli import options, pipelines
from streambma.cli.output import say


def dashboard(
    config: options.ConfigFile,
    host: Annotated[str, Option(help="The address to listen on. The page has no login.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = 8050,
    brokers: pipelines.Brokers = None,
) -> None:
    """Serve a live, read-only page of a pipeline's results, until Ctrl-C."""
    from streambma.dashboard.board import Board
    from streambma.dashboard.feed import missing_topic, published
    from streambma.dashboard.server import serve

    settings = pipelines.load(config, brokers)
    board = Board(settings.name)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), serve(board, host, port) as address:
        missing = missing_topic(settings)
        say(f"the dashboard is at {address}")
        if missing:
            say(f"waiting for a worker to create {missing}")
            while missing_topic(settings):
                time.sleep(1)
        for output, record in published(settings, say, follow=True):
            board.add(output, record)
