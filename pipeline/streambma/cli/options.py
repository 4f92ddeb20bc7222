"""Arguments and flags that several commands share."""

import json
import tomllib
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from streambma.errors import InputError
from streambma.families import FAMILIES

ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="The pipeline's TOML config.")]
FILE_HELP = "CSV, JSON, Parquet, xlsx, Avro, SAS, Stata or SPSS, or a folder of such files; - is standard input."
DataFile = Annotated[str, Argument(metavar="FILE", help=FILE_HELP)]
Json = Annotated[bool, Option("--json", help="Print JSON, one object a line.")]

_MODEL_FLAGS = ("formula", "family", "link", "method", "prior", "model_prior", "keep_rows", "seed", "date_format")
_COLUMN_SETTINGS = ("cluster", "weights", "sampling_weights")
Formula = Annotated[str | None, Option(help="An R-style formula, such as 'y ~ a + log(b)'.")]
Family = Annotated[str | None, Option(help=f"One of {', '.join(FAMILIES)}; the first by default.")]
Link = Annotated[
    str | None, Option(help="For binomial and ordinal: logit (default) or probit; for binomial also cloglog.")
]
Method = Annotated[
    str | None, Option(help="auto (default), adaptive, nig, online1, online2, changing, offline or smc.")
]
Prior = Annotated[
    str | None, Option(help="bic (default), flat, normal, g, hyper-g; if Gaussian also conjugate, ridge, lasso, ssvs.")
]
ModelPrior = Annotated[str | None, Option(help="uniform (default) or beta-binomial.")]
KeepRows = Annotated[int | None, Option(help="The most rows that adaptive holds (default 10000); 0 holds none.")]
Seed = Annotated[int | None, Option(help="Seed of all random choices (default 0).")]
Passes = Annotated[
    str,
    Option(metavar="N|auto", help="Read the input up to N times, while adaptive's error matters; 1 as a worker does."),
]
BatchSize = Annotated[int | None, Option(min=1, help="Usable rows in a window; by default 500 at first, then more.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="""Any other [model] setting, as TOML: --set 'levels.sex=["m","f"]'."""),
]
Id = Annotated[
    list[str] | None,
    Option(
        "--id",
        metavar="COLUMN",
        help="What identifies a record: a repeat counts once, and a correction replaces. Give it for each column.",
    ),
]
Key = Annotated[str | None, Option(help="The key whose model to use, if there is one for each.")]
OutputTopic = Annotated[Literal["posteriors", "alerts", "rejected"], Option(help="The output to show.")]
TimeColumn = Annotated[str | None, Option(metavar="COLUMN", help="Each row's time.")]
TimeUnit = Annotated[Literal["s", "ms", "us"] | None, Option(help="Of that column, if it holds numbers since 1970.")]

Encoding = Annotated[str | None, Option(help="The file's text encoding, such as cp1252.")]
Delimiter = Annotated[str | None, Option(help="The character between a CSV's cells.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: '.' or ','.")]
DateFormat = Annotated[
    str | None,
    Option(help="How dates are written: dmy, mdy, ymd, a pattern such as %d-%b-%y, epoch-s, epoch-ms or excel."),
]
Sheet = Annotated[str | None, Option(help="The workbook's sheet.")]
Jobs = Annotated[int | None, Option(min=1, metavar="N", help="Summarise pieces of the input in N processes.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Summarise pieces of the input on the Dask cluster at this address.")
]
FileFormat = Annotated[str | None, Option(help="The file's format, where it cannot be detected.")]
ValueLabels = Annotated[
    bool | None, Option(help="Whether a SAS, Stata or SPSS file's value labels replace its codes (default: yes).")
]


def model_settings(assignments: list[str] | None, arguments: Mapping[str, object]) -> dict[str, Any]:
    """The [model] settings that the user gave, by --set or by a flag among a command's arguments."""
    try:
        settings = tomllib.loads("\n".join(map(_as_toml, assignments or [])))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"--set takes KEY=VALUE in TOML, each key once: {error}") from error
    return settings | {name: arguments[name] for name in _MODEL_FLAGS if arguments.get(name) is not None}


def _as_toml(assignment: str) -> str:
    """Put back the quotes that a command line does without, as in `cluster=Num_Acc` or `levels.sex=[m,f]`."""
    key, equals, value = (part.strip() for part in assignment.partition("="))
    if not equals or ('"' in key and _is_toml(assignment)):
        return assignment
    # A column's name may have spaces, dots or accents, and may look like a number.
    table, dot, column = key.partition(".")
    if dot and not column.startswith(("'", '"')):
        key = f"{table}.{_in_quotes(column)}"
    if value.startswith(("'", '"', "{")) or (key not in _COLUMN_SETTINGS and _is_toml(f"value = {value}")):
        return f"{key} = {value}"
    if not value.startswith("["):
        return f"{key} = {_in_quotes(value)}"
    if not value.endswith("]") or '"' in value or _is_toml(f"value = {value}"):
        return f"{key} = {value}"
    items = [item.strip() for item in value[1:-1].split(",")]
    return f"{key} = [{', '.join(item if _is_toml(f'value = {item}') else _in_quotes(item) for item in items)}]"


def _in_quotes(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True


def milliseconds(text: str | None, flag: str) -> int | None:
    """The time that a flag gives, in milliseconds since 1970. One without a zone is in UTC."""
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{flag} takes a time such as 2024-01-31 or 2024-01-31T12:00:00Z; got {text!r}") from None
    return round(1000 * moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
