"""The config's [count] table, which turns events into one row for each unit and period."""

from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import field_validator, model_validator

from streambma.settings import ColumnKey, Settings, key_columns

# The column that holds the first moment of each row's period.
PERIOD = "period"
Every = Literal["hour", "day", "week", "month", "year"]


class CountSpec(Settings):
    by: ColumnKey
    """The column, or the list of columns, that names an event's unit."""
    over: str
    """The table of `[prepare.tables]` that lists every unit once. Its columns go into the unit's rows."""
    every: Every
    """The calendar period: `hour`, `day`, `week` (from Monday), `month` or `year`."""
    time_zone: str = "UTC"
    """The zone of the calendar, such as `Europe/Berlin`, and of any time that has no offset."""
    into: str = "count"
    """The name of the column that holds the number of events."""

    @field_validator("time_zone")
    @classmethod
    def _known(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r:.60} is no time zone; give one such as Europe/Berlin or UTC") from None
        return name

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.into in (PERIOD, *self.columns) or PERIOD in self.columns:
            raise ValueError(f"by and into must name different columns, and neither may be {PERIOD}")
        return self

    @property
    def columns(self) -> tuple[str, ...]:
        return key_columns(self.by)
