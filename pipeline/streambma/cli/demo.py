"""`streambma demo`."""

import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streambma.cli.output import say
from streambma.errors import BrokerError

if TYPE_CHECKING:
    from streambma.config.pipeline import Config
    from streambma.dashboard.board import Board
    from streambma.kafka.admin.reader import OutputReader

_DATA = Path(__file__).parent.parent / "data"
# The embedded broker silently drops what lies beyond about 5 MB, so the feed stays just ahead of the worker.
_ROWS_AHEAD = 3000
_PATIENCE_SECONDS = 300.0
_WINDOWS_A_LINE = 4
# Slow enough for a person to watch.
_SECONDS_AN_UPDATE = 0.3
_REAL = (
    "Real records: the US NHTSA's crashes of 1997 to 2002, compiled by M. Meyer. They give only the year, so the demo "
    "spreads each year's records over it."
)
_SIMULATED = (
    "SIMULATED from {start}: invented rows follow the real records. In them, faulty airbags multiply the odds of death "
    "by {ratio} from {fault}. The pipeline is not told."
)


def demo(
    stay: Annotated[bool, Option("--stay", help="Keep the dashboard up afterwards, until Ctrl-C.")] = False,
    port: Annotated[int, Option(min=0, max=65535, help="The dashboard's port; any free one by default.")] = 0,
) -> None:
    """Stream real crash records, and then a simulated change, through a worker, with the dashboard. Ends by itself."""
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
        say("Which factors predict death in a car crash?")
        say(f"Starting a worker on an embedded broker at {address}.")
        say(f"The dashboard is at {page}" + ("" if stay else " while the demo runs; --stay keeps it up."))
        worker = stack.enter_context(_worker(path, address))
        threading.Thread(target=_watch, args=(worker, board), daemon=True).start()
        _show(config, worker, board)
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


def _show(config: "Config", worker: "subprocess.Popen[bytes]", board: "Board") -> None:
    from streambma.cli import demo_rows
    from streambma.kafka.admin.reader import OutputReader
    from streambma.report import terminal
    from streambma.report.subject import Subject

    console, real = terminal.console(), demo_rows.real_rows(_DATA / "nassCDS.csv.gz")
    with OutputReader(config, "posteriors") as updates, OutputReader(config, "alerts") as alerts:
        feed = _Feed(config, worker, board, updates, alerts)
        board.notice = _REAL
        console.print(
            _REAL,
            "",
            "Each bar is a term's inclusion probability, in the formula's order. The likely terms follow.",
            sep="\n",
        )
        console.print("", terminal.answer_text(Subject(feed.stream(real))), "")
        simulated = demo_rows.simulated_rows(config, real)
        board.notice = _SIMULATED.format(
            start=demo_rows.SIMULATED_FROM, fault=demo_rows.FAULT_FROM, ratio=demo_rows.FAULT_RATIO
        )
        console.print(board.notice, "", style="bold magenta")
        console.print("", terminal.answer_text(Subject(feed.stream(simulated))), "")
        console.print(board.notice, style="bold magenta")


@dataclass
class _Feed:
    """Sends rows to the worker, and passes what it publishes to the terminal and the dashboard."""

    config: "Config"
    worker: "subprocess.Popen[bytes]"
    board: "Board"
    updates: "OutputReader"
    alerts: "OutputReader"
    counted: int = 0
    _waiting: list[dict[str, Any]] = field(default_factory=list)

    def stream(self, rows: list[dict[str, Any]]) -> dict[str, Any]:
        """Returns the update that counts the last of the rows."""
        from streambma.cli.demo_rows import columns_of
        from streambma.codecs import codec_for
        from streambma.kafka.admin.sender import Sender, observations

        sender, codec, columns = Sender(self.config, partition=0), codec_for(self.config.kafka), columns_of(rows)
        unsent = observations(self.config, {name: columns[name] for name in self.config.columns})
        sent, end, heard_at = self.counted, self.counted + len(rows), time.monotonic()
        while True:
            for row in islice(unsent, self.counted + _ROWS_AHEAD - sent):
                sender.send(codec.encode([row]))
                sent += 1
            sender.flush()
            for update in self.updates.poll():
                self.counted, heard_at = update["n"] + update["rejected"], time.monotonic()
                self._pass_on(update)
                if self.counted == end:
                    return update
            if self.worker.poll() is not None or time.monotonic() - heard_at > _PATIENCE_SECONDS:
                raise BrokerError(f"the demo's worker stopped after {self.counted:,} rows")

    def _pass_on(self, update: dict[str, Any]) -> None:
        from streambma.report import terminal

        self._waiting += self.alerts.poll(0.02)
        due = [alert for alert in self._waiting if alert["n"] <= update["n"]]
        del self._waiting[: len(due)]
        console = terminal.console()
        self.board.add("posteriors", update)
        if due or update["windows"] % _WINDOWS_A_LINE == 0:
            console.print(terminal.posterior_line(update), soft_wrap=True)
        for alert in due:
            self.board.add("alerts", alert)
            console.print("   ", terminal.alert_line(alert), soft_wrap=True)
        if console.is_terminal:
            time.sleep(_SECONDS_AN_UPDATE)


def _watch(worker: "subprocess.Popen[bytes]", board: "Board") -> None:
    """The embedded broker cannot describe a consumer group, so the worker's process is watched instead."""
    while True:
        board.liveness.saw_workers(int(worker.poll() is None))
        time.sleep(0.5)
