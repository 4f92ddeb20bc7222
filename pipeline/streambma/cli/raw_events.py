"""The flags by which `init` drafts [prepare] and [count]."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streambma.cli.output import say
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.files import Source
    from streambma.files.pieces import Divisible

Sql = Annotated[str | None, Option(metavar="QUERY", help="A query over the table input, which holds the file's rows.")]
Tables = Annotated[
    list[str] | None, Option("--table", metavar="NAME=FILE", help="A lookup table. Repeat it for several.")
]
CountBy = Annotated[
    list[str] | None, Option(metavar="COLUMN", help="Count the events of each unit that this names. May be repeated.")
]
Over = Annotated[str | None, Option(metavar="NAME", help="The table that lists the units; the first by default.")]
Every = Annotated[str | None, Option(metavar="PERIOD", help="Count by hour, day, week, month or year.")]
TimeZone = Annotated[str | None, Option(metavar="ZONE", help="Of the periods, such as Europe/Berlin; UTC by default.")]


def config_tables(
    formula: str, sql: str | None, tables: Sequence[str], by: Sequence[str], count: Mapping[str, str | None]
) -> dict[str, Any]:
    """The config's [prepare] and [count], where the flags ask for them. `count` has the other settings of that."""
    from streambma.formula.parsing import parse_formula

    named = [own.partition("=")[::2] if "=" in own else (Path(own).name.split(".")[0], own) for own in tables]
    found = {"prepare": {key: value for key, value in {"sql": sql, "tables": dict(named)}.items() if value}}
    given = {key: value for key, value in count.items() if value}
    if by or given:
        if not (by and named and "every" in given):
            raise InputError("to count events, give --count-by, --every, and --table with a file that lists the units")
        counted = {
            "by": by[0] if len(by) == 1 else list(by),
            "over": named[0][0],
            **given,
            "into": parse_formula(formula, ()).columns[0],
        }
        return found | {"count": counted}
    if named and not sql:
        raise InputError("--table needs a query in --sql that joins it, or --count-by")
    return found if sql else {}


def rows_of(source: "Source", tables: Mapping[str, Any], folder: "TemporaryDirectory[str]") -> "Divisible":
    """What the model would get from the file's events, under a config with these tables."""
    from streambma.config.pipeline import Config, without_broker
    from streambma.files.prepared import prepared_sample

    if "count" in tables and not tables["window"].get("time_column"):
        raise InputError("--count-by needs --time-column, the column that says when each event happened")
    rows, reasons = prepared_sample(Config.checked(without_broker(tables)), source, Path(folder.name))
    if reasons:
        say(f"warning: {len(reasons):,} events would be rejected; the first: {reasons[0]}")
    return rows
