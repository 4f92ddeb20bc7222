"""The config's [score] table, which names the messages that workers score."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from streambma.codecs.spec import TopicName
from streambma.settings import Settings

MOST_EXPLAINED = 100


class ScoreSpec(Settings):
    topics: tuple[TopicName, ...] = ()
    """The topics whose messages are scored to `<name>.scores`. They need no response. An input topic may be listed."""
    schema_file: Path | None = None
    """The schema of these messages, if it is not that of `kafka.schema_file`."""
    sql: str | None = None
    """The query for rows that are scored, here and by `serve`, if `prepare.sql` filters on the response."""
    intervals: bool = True
    """Whether a score has its intervals, which take most of the time."""
    explain: Annotated[int, Field(ge=0, le=MOST_EXPLAINED)] = 3
    """How many terms a score lists as having contributed most."""
    time: Annotated[float, Field(ge=0)] | None = None
    """For family survival: the time to survive to."""
