"""Progress, warnings and errors, all on standard error."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from streambma.errors import BrokerError, InputError
from streambma.report.text import printable

_LISTED_ROWS = 10


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def report(error: InputError | BrokerError) -> int:
    """Print the error, and return its exit code."""
    say(f"error: {error}")
    return 2 if isinstance(error, InputError) else 1


@contextmanager
def progress(label: str) -> Iterator[Callable[[float | None], None]]:
    """A bar, on a terminal only. Yields a function that takes the share done."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task(escape(printable(label)), total=1.0)
        yield lambda share: bar.update(task, completed=share)


class Skipped:
    """Names the first few rows that were not used, and counts the rest by cause."""

    def __init__(self) -> None:
        self.count = 0
        self._causes: Counter[str] = Counter()

    def add(self, place: str, reason: str) -> None:
        self.count += 1
        if self.count <= _LISTED_ROWS:
            say(f"warning: {place}: {reason}")
        self._causes[reason if reason in self._causes or len(self._causes) < _LISTED_ROWS else "other causes"] += 1

    def summarise(self, outcome: str) -> None:
        if self.count > _LISTED_ROWS:
            causes = "; ".join(f"{reason} ({count:,})" for reason, count in self._causes.most_common())
            say(f"warning: {self.count:,} rows were {outcome}: {causes}")
