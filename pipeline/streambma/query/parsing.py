"""From the text of a query to what the rest of the pipeline must know of it."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from streambma.query.database import connect
from streambma.query.lineage import INPUT, MESSAGE, Lineage, require_repeatable
from streambma.query.tree import Node, alias_of, arguments, column_of, conjuncts, nodes, of_class, operands, text_of
from streambma.values.scalars import to_number

# The functions to which 2 and 2.0 are the same.
_ARITHMETIC = {"+", "-", "*", "/", "^", "**", "abs", "exp", "ln", "log", "log10", "log2", "pow", "power", "sqrt"}


class Join(NamedTuple):
    """A table, and those of its columns that a join matches."""

    table: str
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Query:
    """`sql` also gives the number of each row's message."""

    sql: str
    tables: frozenset[str]
    # Each name that may be a field of the messages, and each that may be a field of an object in one of their lists.
    fields: tuple[str, ...]
    inner_fields: tuple[str, ...]
    # The names that the query gives to expressions. These, and the names below, are in lower case.
    aliases: frozenset[str]
    # The fields that are compared with words, the names that are compared with each other, and all text in quotes.
    worded: frozenset[str]
    compared: tuple[frozenset[str], ...]
    constants: frozenset[str]
    # The fields that go into a function which may tell 2 from 2.0.
    exact: frozenset[str]
    joins: tuple[Join, ...]
    # Whether it asks for several rows from one message, and whether it turns an object's fields into columns.
    multiplies: bool
    flattens: bool

    @property
    def spellings(self) -> tuple[str, ...]:
        """The fields to ask of a message. SQL ignores case, so each may also be in lower case there."""
        return tuple(dict.fromkeys([*self.fields, *map(str.lower, self.fields)]))


@lru_cache(maxsize=16)
def parse(sql: str) -> Query:
    """Raises ValueError, with a reason that a user can read."""
    with connect() as database:
        whole = json.loads(database.execute("select json_serialize_sql(?)", [sql]).fetchall()[0][0])
        if whole.get("error_type") == "parser":
            raise ValueError(whole["error_message"])
        if len(whole.get("statements", ())) != 1:
            raise ValueError("write one SELECT statement")
        listing = "select function_name, function_type = 'aggregate', stability = 'VOLATILE' from duckdb_functions()"
        functions, tree = database.execute(listing).fetchall(), whole["statements"][0]["node"]
        require_repeatable(tree, {name for name, _, volatile in functions if volatile} - {"error"})
        lineage = Lineage({name for name, aggregate, _ in functions if aggregate})
        if not lineage.traced(tree, {INPUT: True}):
            raise ValueError(f"the query must read from the table {INPUT}, which holds the messages")
        fields, inner_fields = _named_fields(tree)
        traced = database.execute("select json_deserialize_sql(?)", [json.dumps(whole)]).fetchall()[0][0]
    every = list(nodes(tree))
    groups = [own for node in every if (own := operands(node))]
    unnests = [node for node in every if node.get("function_name") == "unnest"]
    converting = [node for node in every if node.get("class") == "CAST" or _tells_integers(node)]
    defined = {entry["key"].lower() for node in every for entry in node.get("cte_map", {}).get("map") or ()}
    using = [frozenset([name.lower()]) for node in every for name in node.get("using_columns") or ()]
    return Query(
        sql=traced,
        tables=frozenset(node["table_name"].lower() for node in every if node.get("type") == "BASE_TABLE") - defined,
        fields=fields,
        inner_fields=inner_fields,
        aliases=frozenset(node["alias"].lower() for node in every if node.get("class") and node.get("alias")),
        worded=frozenset(
            name.lower() for own in groups if any(map(_is_word, own)) for name in map(column_of, own) if name
        ),
        compared=(*(frozenset(name.lower() for name in map(column_of, own) if name) for own in groups), *using),
        constants=frozenset(text for node in every if (text := text_of(node)) is not None),
        exact=frozenset(node["column_names"][-1].lower() for node in of_class(converting, "COLUMN_REF")),
        joins=tuple(join for select in lineage.selects for join in _joins(select["from_table"], select)),
        multiplies=bool(unnests) or any(node.get("type") == "TABLE_FUNCTION" or "setop_type" in node for node in every),
        flattens=any(len(arguments(node)) > 1 for node in unnests) or len(unnests) > 1,
    )


def _is_word(node: Node) -> bool:
    return (text := text_of(node)) is not None and math.isnan(to_number(text))


def _tells_integers(node: Node) -> bool:
    return node.get("class") == "FUNCTION" and node["function_name"] not in _ARITHMETIC


def _named_fields(tree: Node) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The fields and the inner fields. A path such as road.class becomes one name, by which a codec can find it."""
    every, fields, inner = list(nodes(tree)), list[str](), list[str]()
    tables = {alias_of(node) for node in every if node.get("type") in ("BASE_TABLE", "SUBQUERY")}
    # The names that the query gives to the items of lists.
    items = {str(node["alias"]).lower() for node in every if node.get("alias")} - tables
    items |= {name.lower() for node in every for name in node.get("column_name_alias") or ()} | {"unnest"}
    items |= {own["column_names"][0].lower() for node in every for own in of_class(node.get("lhs"), "COLUMN_REF")}
    selected = {id(own) for node in every for own in node.get("select_list") or ()}
    for node in every:
        fields += node.get("using_columns") or ()
        fields += [name for name in node.get("exclude_list") or () if isinstance(name, str)]
        fields += [entry["key"] for entry in node.get("replace_list") or ()]
        fields += [entry["key"]["column"] for entry in node.get("rename_list") or ()]
        if node.get("type") in ("ARRAY_EXTRACT", "STRUCT_EXTRACT"):
            inner += filter(None, map(text_of, node["children"][1:]))
        if node.get("class") == "COLUMN_REF":
            names = node["column_names"]
            start = int(len(names) > 1 and names[0].lower() in tables)
            if len(names) > start + 1 and names[start].lower() in items:
                inner += names[start + 1 :]
                continue
            if len(names) > start + 1 and id(node) in selected and not node.get("alias"):
                node["alias"] = names[-1]
            names[start:] = [".".join(names[start:])]
            fields.append(names[-1])
    # Of two spellings, the one with capitals is kept, since the other is asked for in any case.
    distinct = {name.lower(): name for name in sorted(fields, key=str.islower, reverse=True) if name != MESSAGE}
    return tuple(distinct.values()), tuple(dict.fromkeys(inner))


def _joins(table: Node, select: Node) -> Iterator[Join]:
    """The joins with a table on equal columns alone. With any other condition, a key may rightly have several rows."""
    if table["type"] != "JOIN":
        return
    for side in table["left"], table["right"]:
        yield from _joins(side, select)
        if side["type"] != "BASE_TABLE" or table["join_type"] in ("SEMI", "ANTI") or table["ref_type"] == "ASOF":
            continue
        columns = list(table.get("using_columns") or ())
        conditions = [(own, True) for own in conjuncts(table.get("condition"))]
        for condition, in_join in conditions + [(own, False) for own in conjuncts(select.get("where_clause"))]:
            named = [own["column_names"] for own in of_class(condition, "COLUMN_REF")]
            own_columns = [name[-1] for name in named if len(name) > 1 and name[0].lower() == alias_of(side)]
            if condition["type"] == "COMPARE_EQUAL" and len(own_columns) == 1 and len(named) > 1:
                columns += own_columns
            elif own_columns or in_join:
                break
        else:
            if columns:
                yield Join(side["table_name"].lower(), tuple(dict.fromkeys(columns)))
