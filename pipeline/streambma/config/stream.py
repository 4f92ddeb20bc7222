"""The config's [window] and [records] tables, which say how rows become windows."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, field_validator, model_validator

from streambma.config.model import DEFAULT_WINDOW_ROWS
from streambma.settings import ColumnKey, Settings, key_columns

MOST_REMEMBERED, MOST_KEYS = 10_000_000, 100_000
# An open window's rows are held in the state, so even an event-time window, or one that grows, has a largest size.
MOST_WINDOW_ROWS = 50_000
_CENTURIES = 1e10

# The rows in a window. Under "auto" the windows grow with the stream.
WindowRows = int | Literal["auto"]


class WindowSpec(Settings):
    rows: WindowRows = DEFAULT_WINDOW_ROWS
    """A window closes at this many usable rows. With `seconds`, the default is 50,000. Under `auto`, which `init`
    writes, windows grow from 500 rows to 50,000, unless the method or a setting counts windows."""
    idle_seconds: Annotated[float, Field(gt=0)] = 2.0
    """After a pause of this many seconds, with no rows waiting, a provisional update is published."""
    close_after: Annotated[float, Field(gt=0)] | None = None
    """A window that holds rows closes after this many seconds, however few they are. `init` writes it."""
    seconds: Annotated[float, Field(ge=0.001, le=_CENTURIES)] | None = None
    """The length of an event-time window."""
    time_column: str | None = None
    """The column with each row's time: ISO 8601 text (UTC if it has no zone), an Avro or Arrow time, or a number.
    Without it, the message's timestamp is used."""
    time_unit: Literal["s", "ms", "us"] | None = None
    """If the times are numbers, their unit since 1970: `s`, `ms` or `us`. Without it, a number is rejected."""
    allowed_lateness: Annotated[float, Field(ge=0, le=_CENTURIES)] = 0.0
    """Seconds that an event-time window, or a period of `[count]`, stays open past its end."""
    allowed_ahead: Annotated[float, Field(ge=0, le=_CENTURIES)] = 86_400.0
    """A row is rejected if it is dated more than this many seconds after its message's timestamp."""
    late_rows: Literal["reject", "include"] = "reject"
    """What to do with a row whose window has closed: `reject` it, or `include` it in the oldest open window."""
    group_by: str | None = None
    """Keep one model for each value of this column. The value is called the model's key."""
    max_keys: Annotated[int, Field(ge=1, le=MOST_KEYS)] = 5000
    """The most keys in the pipeline, up to 100,000. Rows of further keys are rejected."""

    @model_validator(mode="before")
    @classmethod
    def _default_rows(cls, values: Any) -> Any:
        return {"rows": MOST_WINDOW_ROWS} | values if isinstance(values, dict) and values.get("seconds") else values

    @field_validator("rows", mode="before")
    @classmethod
    def _count_or_auto(cls, rows: Any) -> Any:
        if isinstance(rows, str) and rows != "auto" and not rows.isdecimal():
            raise ValueError(f'give a whole number, or "auto"; got {rows!r:.60}')
        return rows if rows == "auto" else TypeAdapter(Annotated[int, Field(ge=1)]).validate_python(rows)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.seconds and self.late_rows != "reject":
            raise ValueError("late_rows needs seconds, the length of a window")
        if self.time_unit and not self.time_column:
            raise ValueError("time_unit needs time_column")
        return self

    @property
    def width(self) -> int:
        """An event-time window's length in milliseconds, or 0 if windows are cut by row count."""
        return round(1000 * (self.seconds or 0))

    @property
    def most_rows(self) -> int:
        """The rows that fill a window or, if windows grow, the largest."""
        return MOST_WINDOW_ROWS if self.rows == "auto" else self.rows

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.group_by, self.time_column)))


class RecordSpec(Settings):
    id: ColumnKey | None = None
    """The column, or the list of columns, that identifies a record. A value may have up to 200 characters."""
    remember: Annotated[int, Field(ge=1, le=MOST_REMEMBERED)] = 100_000
    """How many versions of records a partition remembers, up to 10,000,000."""

    @property
    def columns(self) -> tuple[str, ...]:
        return key_columns(self.id)
