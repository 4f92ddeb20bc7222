"""The config's [prepare] table, which says how raw messages become the model's rows."""

import re
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from streambma.query.lineage import INPUT
from streambma.query.parsing import Query, parse
from streambma.settings import Settings


class PrepareSpec(Settings):
    sql: str | None = None
    """A DuckDB query over the table `input`, which holds the messages. It may filter, derive, unnest, and join the
    lookup tables. It must treat each message by itself."""
    tables: dict[str, Path] = Field(default_factory=dict)
    """Lookup files by name, in any format that `fit` reads. They are read at each start."""

    @field_validator("sql")
    @classmethod
    def _parses(cls, sql: str | None) -> str | None:
        if sql is not None:
            parse(sql)
        return sql

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in self.tables:
            if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) or name.lower() == INPUT:
                raise ValueError(f"{name!r} cannot name a table; use letters, digits and underscores, and not {INPUT}")
        if len(names := {name.lower() for name in self.tables}) < len(self.tables):
            raise ValueError("two tables have names that differ only in case, which SQL cannot tell apart; rename one")
        if self.query and (unknown := self.query.tables - names - {INPUT}):
            raise ValueError(f"the query reads the table {min(unknown)}; name its file under [prepare.tables]")
        return self

    @property
    def query(self) -> Query | None:
        return None if self.sql is None else parse(self.sql)
