"""Print the messages of one output topic, as `tail` and `backtest` do."""

from typing import Any

from streambma.kafka.messages import to_json
from streambma.report import terminal

_LINES = {"posteriors": terminal.posterior_line, "alerts": terminal.alert_line, "rejected": terminal.rejection_line}


class OutputPrinter:
    """A line for each message. `last` has each key's last update, which `print_tables` shows in full."""

    def __init__(self, topic: str, as_json: bool) -> None:
        self._topic, self._as_json, self._console = topic, as_json, terminal.console()
        self.last: dict[str, dict[str, Any]] = {}

    def print(self, record: dict[str, Any]) -> None:
        if self._topic == "posteriors":
            self.last[record["key"] or ""] = record
        # A score is for programs, and has no line for people.
        if self._as_json or self._topic not in _LINES:
            print(to_json(record), flush=True)
        else:
            self._console.print(_LINES[self._topic](record), soft_wrap=True)

    def print_tables(self) -> None:
        if not self._as_json:
            for _, update in sorted(self.last.items()):
                self._console.print("", terminal.posterior_report(update))
