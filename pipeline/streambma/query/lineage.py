"""Carry each message's number through a query, and refuse a query that does not treat each message by itself.

What such a query gives for a message would depend on which others were fetched with it, or on when it ran.
"""

from collections.abc import Collection, Mapping

from streambma.query.tree import Node, alias_of, arguments, nodes, of_class

INPUT = "input"
# The column of `input` that numbers its messages.
MESSAGE = "__message"

_CLOCKS = {"now", "today", "ago", "transaction_timestamp", "get_current_time", "get_current_timestamp"}
_KEYWORDS = {"current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"}
# The macros that hide an aggregate.
_AGGREGATES = {"geomean", "geometric_mean", "weighted_avg", "wavg", "json_group_array", "json_group_object"}
_TABLE_FUNCTIONS = ("unnest", "range", "generate_series", "json_each")
_MODIFIERS = {"DISTINCT_MODIFIER": "DISTINCT", "ORDER_MODIFIER": "ORDER BY"}
_CLAUSES = {"group_expressions": "GROUP BY", "having": "HAVING", "qualify": "QUALIFY"}
# By kind of join, the sides on which `input` may stand.
_SIDES = {"INNER": ("left", "right"), "LEFT": ("left",), "RIGHT": ("right",), "SEMI": ("left",), "ANTI": ("left",)}


def _across_messages(what: str, remedy: str = "take it out") -> ValueError:
    return ValueError(f"{what} would make a message's rows depend on which others are fetched with it; {remedy}")


def require_repeatable(tree: Node, volatile: Collection[str]) -> None:
    """Raises ValueError at a clock, a random number, or anything else that the message and the tables do not fix."""
    for node in nodes(tree):
        name = str(node.get("function_name", "")).lower()
        if node.get("class") == "COLUMN_REF" and node["column_names"][0].lower() in _KEYWORDS:
            name = "current_timestamp"
        from_today = name == "age" and len(arguments(node)) == 1
        if name in _CLOCKS or name in volatile or name.startswith(("current_", "pg_", "txid_")) or from_today:
            raise ValueError(f"{name} gives another value each time that the query runs; use a field of the message")
        if node.get("sample"):
            raise ValueError("a sample differs each time that the query runs; filter on hash(id) % 10 = 0 instead")
        if node.get("type") == "TABLE_FUNCTION" and node["function"]["function_name"].lower() not in _TABLE_FUNCTIONS:
            raise ValueError(
                f"the query cannot read from {node['function']['function_name']}(); list files under [prepare.tables]"
            )
        if node.get("columns") is True or node.get("class") == "POSITIONAL_REFERENCE":
            raise ValueError("a message's fields have no fixed list or order; name each column that the query uses")
        if node.get("ref_type") == "NATURAL":
            raise ValueError("a message's fields have no fixed list; name the columns of the join with USING")


class Lineage:
    """`traced` changes the tree in place. `aggregates` are the names of DuckDB's aggregate functions."""

    def __init__(self, aggregates: Collection[str]) -> None:
        self._aggregates = {*aggregates, *_AGGREGATES}
        # The SELECTs whose rows come from messages.
        self.selects: list[Node] = []

    def traced(self, query: Node, named: Mapping[str, bool]) -> bool:
        """Whether the query's rows come from messages, as `named` says of each table. If so it gives their numbers."""
        for entry in query.get("cte_map", {}).get("map") or ():
            named = {**named, entry["key"].lower(): self.traced(entry["value"]["query_node"], named)}
        if not _reads_input({**query, "cte_map": None}, named):
            return False
        for modifier in query.get("modifiers") or ():
            raise _across_messages(_MODIFIERS.get(modifier["type"], "LIMIT"))
        if query["type"] == "SELECT_NODE":
            self._select(query, named)
        elif not (query.get("setop_type", "").startswith("UNION") and query.get("setop_all")):
            raise _across_messages("UNION, INTERSECT, EXCEPT or RECURSIVE", "use UNION ALL")
        elif not all([self.traced(branch, named) for branch in query["children"]]):  # noqa: C419  (Each is changed.)
            raise _across_messages("a part of a union that does not read from input")
        return True

    def _select(self, query: Node, named: Mapping[str, bool]) -> None:
        clauses = [own for name, own in query.items() if name not in ("from_table", "cte_map")]
        to_count = "to count events, use [count]"
        for clause, words in _CLAUSES.items():
            if query.get(clause):
                raise _across_messages(words, to_count)
        if of_class(clauses, "WINDOW", into_queries=False):
            raise _across_messages("a window function")
        for function in of_class(clauses, "FUNCTION", into_queries=False):
            if (name := function["function_name"].lower()) in self._aggregates:
                raise _across_messages(f"the aggregate {name.removesuffix('_star')}()", to_count)
        if query.get("aggregate_handling") == "FORCE_AGGREGATES":
            raise _across_messages("GROUP BY", to_count)
        if _reads_input(clauses, named):
            raise _across_messages("a subquery on input", "read input once, after FROM")
        table = self._table(query["from_table"], named)
        stars = [own for own in query["select_list"] if own["class"] == "STAR"]
        if not any((star.get("relation_name") or table).lower() == table for star in stars):
            query["select_list"].append({"class": "COLUMN_REF", "type": "COLUMN_REF", "column_names": [MESSAGE]})
        self.selects.append(query)

    def _table(self, table: Node, named: Mapping[str, bool]) -> str:
        """The alias of the one table in a FROM clause whose rows come from messages."""
        if table["type"] == "SUBQUERY":
            self.traced(table["subquery"]["node"], named)
        elif table["type"] == "JOIN":
            reading = [part for part in ("left", "right", "condition") if _reads_input(table.get(part), named)]
            if len(reading) > 1:
                raise _across_messages("a join of input with itself", "join two streams in Flink or Kafka Streams")
            sides = {"POSITIONAL": (), "ASOF": ("left",)}.get(table["ref_type"], _SIDES.get(table["join_type"], ()))
            if reading[0] not in sides or reading[0] not in _SIDES.get(table["join_type"], ()):
                raise _across_messages("this join", "write FROM input JOIN ..., or FROM input LEFT JOIN ...")
            return self._table(table[reading[0]], named)
        elif table["type"] != "BASE_TABLE":
            raise _across_messages("a pivot or a function of the table input")
        return alias_of(table)


def _reads_input(tree: object, named: Mapping[str, bool]) -> bool:
    return any(named.get(node["table_name"].lower()) for node in nodes(tree) if node.get("type") == "BASE_TABLE")
