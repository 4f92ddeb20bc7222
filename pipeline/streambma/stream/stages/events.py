"""The small messages that reach the posterior stage beside the partial aggregates.

Whatever makes the posterior stage publish, a timer or a restart included, first becomes a message in its input. So
each owner of a partition publishes the same updates in the same order, and one that is out of date can only repeat.
"""

from dataclasses import dataclass

from streambma.arrays import Ints
from streambma.results import Alert


@dataclass(frozen=True)
class Notice:
    """Tells every partition of the posterior stage of a lasting caveat, whose kind is `kind`.

    `start` and `end` are what it counts, such as a range of offsets. Ranges of one `source` that overlap count once.
    """

    kind: str
    source: str
    start: int
    end: int
    stored_as = "Notice"


@dataclass(frozen=True)
class SeenIds:
    """Tells the first partition the hashes of some record ids that an input partition has had."""

    source: str
    hashes: Ints
    stored_as = "SeenIds"


@dataclass(frozen=True)
class SeenKeys:
    """Tells every partition of the keys that have begun in an input partition, in the order of their first rows."""

    keys: tuple[str, ...]
    stored_as = "SeenKeys"


@dataclass(frozen=True)
class Release:
    """Tells a partition to publish these keys' updates, which have waited for `kafka.update_interval`."""

    partition: int
    keys: tuple[str, ...]
    stored_as = "Release"


@dataclass(frozen=True)
class Refresh:
    """Tells a partition to publish each key's update again, if the settings have changed since it last did."""

    partition: int
    # Whether it does so in any case, as when a model has been deployed.
    forced: bool = False
    stored_as = "Refresh"


@dataclass(frozen=True)
class Announcement:
    """Tells the first partition to publish these alerts, which `deploy` has made."""

    alerts: tuple[Alert, ...]
    stored_as = "Announcement"


# So many ids, or keys of the greatest length, or alerts, still fit in one Kafka message.
IDS_A_MESSAGE, KEYS_A_MESSAGE, ALERTS_A_MESSAGE = 100_000, 300, 20
