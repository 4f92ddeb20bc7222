"""Walk the syntax tree that DuckDB's `json_serialize_sql` gives."""

from collections.abc import Iterator
from typing import Any

Node = dict[str, Any]


def nodes(tree: object, *, into_queries: bool = True) -> Iterator[Node]:
    """Every node, each before those below it."""
    if isinstance(tree, dict):
        yield tree
        if not into_queries and tree.get("class") == "SUBQUERY":
            tree = [tree.get("child")]
    for child in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from nodes(child, into_queries=into_queries)


def of_class(tree: object, name: str, *, into_queries: bool = True) -> list[Node]:
    return [node for node in nodes(tree, into_queries=into_queries) if node.get("class") == name]


def column_of(node: Node) -> str | None:
    """The column's name without its table, if the expression is only a column."""
    return node["column_names"][-1] if node.get("class") == "COLUMN_REF" else None


def text_of(node: Node) -> str | None:
    """The text, if the expression is a constant in quotes."""
    literal = node.get("literal") or {}
    return literal.get("text", "") if literal.get("kind") == "STRING" else None


def operands(node: Node) -> list[Node]:
    """The expressions that a node compares with one another, or chooses between."""
    if node.get("class") == "COMPARISON":
        return [node["left"], node["right"]]
    if node.get("class") == "SUBQUERY" and node.get("child"):
        return [node["child"], *node["subquery"]["node"].get("select_list", ())]
    if node.get("type") in ("COMPARE_IN", "COMPARE_NOT_IN", "OPERATOR_COALESCE"):
        return list(node["children"])
    return arguments(node) if node.get("function_name") == "nullif" else []


def arguments(function: Node) -> list[Node]:
    return [argument["expression"] for argument in function.get("arguments") or ()]


def conjuncts(condition: Node | None) -> list[Node]:
    if condition and condition["type"] == "CONJUNCTION_AND":
        return [part for child in condition["children"] for part in conjuncts(child)]
    return [condition] if condition else []


def alias_of(table: Node) -> str:
    return str(table.get("alias") or table.get("table_name", "")).lower()
