"""Whether the page may say "live": only if a worker was seen just now, and the key that is shown has had new rows."""

import time
from dataclasses import dataclass
from typing import Literal, NamedTuple

# How long after its last new row a key still counts as fresh, beyond the time for which an update may be held back.
FRESH_SECONDS = 30.0
# How long a look at the workers holds.
_TRUSTED_SECONDS = 10.0


class Status(NamedTuple):
    state: Literal["live", "idle", "lost"]
    text: str
    detail: str = ""


@dataclass
class Liveness:
    """What the threads that talk to Kafka last found. `outage` is the error that keeps the outputs from being read."""

    fresh_seconds: float = FRESH_SECONDS
    outage: str = ""
    _workers: tuple[int, float] | None = None

    def saw_workers(self, count: int) -> None:
        self._workers = count, time.time()

    def status(self, advanced: int | None) -> Status:
        """`advanced` is when the last update with a new row was published, in milliseconds since 1970."""
        if self.outage:
            return Status("lost", "cannot read from Kafka: showing the last update", self.outage)
        if not self._workers or time.time() - self._workers[1] > _TRUSTED_SECONDS:
            return Status("idle", "cannot tell whether a worker is running")
        if not self._workers[0]:
            return Status("lost", "no worker is running")
        if advanced is None:
            return Status("idle", "waiting for updates")
        if (age := time.time() - advanced / 1000) > self.fresh_seconds:
            return Status("idle", f"no new rows for {_duration(age)}")
        return Status("live", "live")


def _duration(seconds: float) -> str:
    for unit, length in ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds // length:,.0f} {unit}"
    return f"{seconds // 10 * 10:.0f} seconds"
