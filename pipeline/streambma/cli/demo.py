"""`streambma demo`."""

import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streambma.cli.output import say
from streambma.cli.send import file_messages
from streambma.errors import BrokerError

if TYPE_CHECKING:
    from streambma.config.pipeline import Config
    from streambma.dashboard.board import Board

_DATA = Path(__file__).parent.parent / "data"
# The embedded broker silently drops what lies beyond about 5 MB, so the feed stays just ahead of the worker.
_ROWS_AHEAD = 3000
_PATIENCE_SECONDS = 300.0
_WINDOWS_A_LINE = 4


def demo(
    stay: Annotated[bool, Option("--stay", help="Keep the dashboard up afterwards, until Ctrl-C.")] = False,
    port: Annotated[int, Option(min=0, max=65535, help="The dashboard's port; any free one by default.")] = 0,
) -> None:
    """Run the pipeline on real crash data, on an embedded broker, with the dashboard. Ends by itself."""
    from streambma.config.pipeline import load_config
    from streambma.dashboard.board import Board
    from streambma.dashboard.server import serve
    from streambma.kafka.embedded import embedded_broker
    from streambma.kafka.topics import Topics

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with ExitStack() as stack:
        address = stack.enter_context(embedded_broker())
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="streambma-")), "crashes.toml")
        path.write_bytes((_DATA / "crashes.toml").read_bytes())
        config = load_config(path, address)
        board = Board(config.name)
        page = stack.enter_context(serve(board, "127.0.0.1", port))
        Topics(config).ensure_all()
        say("Which factors predict death in a car crash? US NHTSA records, 1997-2002, compiled by M. Meyer.")
        say(f"Starting a worker on an embedded broker at {address}.")
        say(f"The dashboard is at {page}" + ("" if stay else " while the demo runs; --stay keeps it up."))
        with _worker(path, address) as worker:
            _stream(config, worker, board)
        if stay:
            with suppress(KeyboardInterrupt):
                say(f"The dashboard is still at {page} Press Ctrl-C to end.")
                while True:
                    time.sleep(1)


@contextmanager
def _worker(config: Path, brokers: str) -> Iterator["subprocess.Popen[bytes]"]:
    log = config.with_suffix(".log")
    with log.open("wb") as errors:
        command = [sys.executable, "-m", "streambma", "run", str(config), "--brokers", brokers]
        worker = subprocess.Popen(command, stderr=errors)
    try:
        yield worker
    except BrokerError:
        sys.stderr.write(log.read_text(errors="replace"))
        raise
    finally:
        worker.terminate()
        try:
            worker.wait(20)
        except subprocess.TimeoutExpired:
            worker.kill()


def _stream(config: "Config", worker: "subprocess.Popen[bytes]", board: "Board") -> None:
    from streambma.files import open_source
    from streambma.kafka.admin.reader import OutputReader
    from streambma.kafka.admin.sender import Sender
    from streambma.report import terminal

    feed = list(file_messages(config, open_source(_DATA / "nassCDS.csv.gz"), lambda place, why: say(f"{place}: {why}")))
    console, sender = terminal.console(), Sender(config, partition=0)
    console.print("Each bar is a term's inclusion probability; the median probability model follows.")
    console.print("Bars: " + ", ".join(config.model.formula.partition("~ ")[2].split(" + ")), "")
    sent = counted = 0
    heard_at = time.monotonic()
    with OutputReader(config, "posteriors") as updates, OutputReader(config, "alerts") as alerts:
        waiting: list[dict[str, Any]] = []
        while counted < len(feed):
            for message in feed[sent : counted + _ROWS_AHEAD]:
                sender.send(message)
                sent += 1
            sender.flush()
            for update in updates.poll():
                counted, heard_at = update["n"] + update["rejected"], time.monotonic()
                waiting += alerts.poll(0.02)
                due = [alert for alert in waiting if alert["n"] <= update["n"]]
                waiting = waiting[len(due) :]
                board.add("posteriors", update)
                board.liveness.saw_workers(1)
                if due or counted == len(feed) or update["windows"] % _WINDOWS_A_LINE == 0:
                    console.print(terminal.posterior_line(update), soft_wrap=True)
                for alert in due:
                    board.add("alerts", alert)
                    console.print("   ", terminal.alert_line(alert), soft_wrap=True)
            if worker.poll() is not None or time.monotonic() - heard_at > _PATIENCE_SECONDS:
                raise BrokerError(f"the demo's worker stopped after {counted:,} rows")
    console.print("", terminal.posterior_report(update))
