"""Progress, warnings and errors, all on standard error."""

import logging
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from streambma.errors import BrokerError, InputError
from streambma.report.text import printable

_LISTED_ROWS = 10
_SECONDS_A_LINE = 30.0
_QUOTED_VALUE = re.compile(r"(?<= is ).*?, (?=not )")


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say(f"note: {note}")


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # A worker has a log of its own.
        if not logging.getLogger().handlers:
            say_notes([record.getMessage()])


def announce_compiling() -> None:
    log = logging.getLogger("streambma.numerics.caching")
    log.setLevel(logging.INFO)
    log.addHandler(_Notes())


def announce_pass(number: int, error: float) -> None:
    say(f"pass {number}: reading again, to remove an error of about {error:,.2f} posterior sd")


def report(error: InputError | BrokerError) -> int:
    """Print the error, and return its exit code."""
    say(f"error: {error}")
    return 2 if isinstance(error, InputError) else 1


@contextmanager
def progress(label: str, *, bar: bool = True) -> Iterator[Callable[[float | None], None]]:
    """A `bar` on a terminal, and else a line now and then. Yields a function that takes the share done."""
    if not (bar and sys.stderr.isatty()):
        yield _progress_lines(label)
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as shown:
        task = shown.add_task(escape(printable(label)), total=1.0)
        yield lambda share: shown.update(task, completed=share)


def _progress_lines(label: str) -> Callable[[float | None], None]:
    said_at = time.monotonic()

    def advance(share: float | None) -> None:
        nonlocal said_at
        if share is not None and share < 1 and time.monotonic() - said_at > _SECONDS_A_LINE:
            said_at = time.monotonic()
            say(f"{label}: {share:.0%} done")

    return advance


class Skipped:
    """Names the first few rows that were not used, and counts the rest by cause."""

    def __init__(self) -> None:
        self.count = 0
        self._causes: Counter[str] = Counter()

    def add(self, place: str, reason: str) -> None:
        self.count += 1
        if self.count <= _LISTED_ROWS:
            say(f"warning: {place}: {reason}")
        cause = _QUOTED_VALUE.sub("", reason, count=1)
        self._causes[cause if cause in self._causes or len(self._causes) < _LISTED_ROWS else "other causes"] += 1

    def summarise(self, outcome: str, causes: str = "") -> None:
        """Print how many rows were left out and why. `causes` replaces the counts that this object has made."""
        if self.count > _LISTED_ROWS:
            causes = causes or "; ".join(f"{reason} ({count:,})" for reason, count in self._causes.most_common())
            say(f"warning: {self.count:,} rows were {outcome}: {causes}")
