"""Print the messages of one output topic, as `tail` and `backtest` do."""

from typing import Any

from streambma.kafka.messages import to_json
from streambma.report import terminal
from streambma.report.history import History

_LINES = {"posteriors": terminal.posterior_line, "alerts": terminal.alert_line, "rejected": terminal.rejection_line}


class OutputPrinter:
    """A line for each message. `history` keeps each key's last update, which `print_tables` shows in full."""

    def __init__(self, topic: str, as_json: bool) -> None:
        self._topic, self._as_json, self._console = topic, as_json, terminal.console()
        self.history = History()

    def print(self, record: dict[str, Any], published: int | None = None) -> None:
        # A score is for programs, and has no line for people.
        if self._as_json or self._topic not in _LINES:
            print(to_json(record), flush=True)
            return
        if self._topic == "posteriors":
            self.history.add(self._topic, record, published)
        self._console.print(_LINES[self._topic](record), soft_wrap=True)

    def print_tables(self) -> None:
        if self.history.revision:
            self._console.print("", terminal.history_report(self.history))
