"""Count the messages that the query leaves out, and raise an alert when their share jumps."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Flags
from streambma.config.pipeline import Config
from streambma.monitor.alerts.standing import OpenAlert
from streambma.results import Alert, message_id
from streambma.stream.steps import Step

KIND = "filter_rate"
# Messages are judged in blocks, against the usual share of about so many earlier ones.
_BLOCK, _USUAL = 200, 2000
# A jump is one of at least this much, and of this many standard errors: a fast feed has millions of blocks.
_LEAST_JUMP, _ERRORS = 0.1, 6.0
# So many usual blocks in a row end the alert. After so many blocks in all, the new share counts as the usual one.
_CALM_BLOCKS, _LONGEST = 3, 500


@dataclass(frozen=True)
class FilterWatch:
    """One input partition's messages, and how many of them gave no row."""

    read: int = 0
    filtered: int = 0
    # Of the block that is being filled.
    in_block: int = 0
    usual_share: float = 0.0
    usual_messages: int = 0
    # The blocks since the alert was raised, and the usual ones at their end.
    raised_for: int = 0
    calm: int = 0
    source: str = ""

    @property
    def open_alerts(self) -> list[OpenAlert]:
        return [OpenAlert(KIND, "warning", (self.source,))] if self.raised_for else []

    def counting(self, left_out: Flags, config: Config, source: str) -> Step[Alert, "FilterWatch"]:
        """`left_out` has a flag for each further message."""
        totals = np.append(0, left_out.cumsum())
        ends = totals[_BLOCK - self.read % _BLOCK :: _BLOCK]
        watch, first = self, self.read // _BLOCK + 1
        for number, count in enumerate(np.diff(ends, prepend=-self.in_block).tolist(), first):
            before, watch = watch, watch._judged(count / _BLOCK)
            if bool(before.raised_for) != bool(watch.raised_for):
                alert = before._alert(count / _BLOCK, source, number * _BLOCK)
                yield replace(
                    alert, id=message_id(config.state_prefix, alert.kind, source, number), pipeline=config.name
                )
        in_block = int(totals[-1] - (ends[-1] if len(ends) else -self.in_block))
        read, filtered = self.read + len(left_out), self.filtered + int(totals[-1])
        return replace(watch, read=read, filtered=filtered, in_block=in_block, source=source)

    def _judged(self, share: float) -> "FilterWatch":
        usual, count = self.usual_share, self.usual_messages
        pooled = (count * usual + _BLOCK * share) / (count + _BLOCK)
        error = math.sqrt(max(pooled * (1 - pooled), 0) * (1 / _BLOCK + 1 / count)) if count else math.inf
        jumped = abs(share - usual) > max(_LEAST_JUMP, _ERRORS * error)
        if not (jumped or self.raised_for):
            return FilterWatch(usual_share=pooled, usual_messages=min(count + _BLOCK, _USUAL))
        if self.raised_for >= _LONGEST:
            return FilterWatch(usual_share=share, usual_messages=_BLOCK)
        calm = self.calm + 1 if abs(share - usual) <= _LEAST_JUMP else 0
        return replace(self, raised_for=0 if calm >= _CALM_BLOCKS else self.raised_for + 1, calm=calm)

    def _alert(self, share: float, source: str, read: int) -> Alert:
        figures = f"{share:.0%} of the last {_BLOCK} messages of {source}, against {self.usual_share:.0%} before"
        if not self.raised_for:
            cause = "a lookup table may be out of date, or a producer may have changed its codes"
            kind, severity, message = KIND, "warning", f"The query left out {figures}: {cause}."
        else:
            state = "has lasted, and now counts as usual" if self.raised_for >= _LONGEST else "is as usual again"
            kind, severity, message = (
                f"{KIND}_cleared",
                "info",
                f"The share that the query leaves out {state}: {figures}.",
            )
        return Alert.of(read, kind, severity, [source], message, share=share, usual=self.usual_share)
