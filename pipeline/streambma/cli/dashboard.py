"""`streambma dashboard`."""

import signal
import threading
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
    from streambma.dashboard.feed import follow, missing_topic, watch_workers
    from streambma.dashboard.ranking import watch_ranking
    from streambma.dashboard.server import serve

    settings = pipelines.load(config, brokers)
    board = Board(settings.name, keyed=bool(settings.window.group_by))
    board.liveness.fresh_seconds += settings.kafka.update_interval
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), serve(board, host, port) as address:
        # A broker that does not answer at the start is more likely a wrong address than an outage.
        missing_topic(settings)
        say(f"the dashboard is at {address}")
        threading.Thread(target=watch_workers, args=(settings, board), daemon=True).start()
        if settings.count:
            threading.Thread(target=watch_ranking, args=(settings, board), daemon=True).start()
        follow(settings, board, say)
