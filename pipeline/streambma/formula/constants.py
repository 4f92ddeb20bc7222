"""Tell a named constant, such as pi, from a column of that name. As in R, the column comes first."""

from collections.abc import Iterator, Sequence

from streambma.formula.syntax import CONSTANTS, INITIALS, Call, Constant, Name, Node, column_names, walk

_TERM_OPERATORS = ("+", "-", "*", "/", ":", "^", "(", "|", "||", "%in%")


def bind_constants(tree: Node, columns: Sequence[str] | None) -> Node:
    """Decide which of the names pi, Inf, T and so on are columns, and which are constants.

    Such a name is a column if the data's `columns` include it, or if its term would otherwise read no column, as in
    log(pi).
    """
    if not any(map(_is_named, walk(tree))):
        return tree
    taken = {*(columns or ()), *column_names([tree])}
    response, *right = tree.arguments if isinstance(tree, Call) and tree.function == "~" else [tree]
    for variable in [response, *(variable for side in right for variable in _variables(side))]:
        named = [part.function for part in walk(variable) if isinstance(part, Call) and _is_named(part)]
        if not column_names([variable]):
            taken.update([name for name in named if name in INITIALS][:1] or named[:1])

    def bound(node: Node, parent: str) -> Node:
        if not isinstance(node, Call):
            return node
        if not _is_named(node):
            return Call(node.function, tuple(bound(argument, node.function) for argument in node.arguments))
        name = node.function
        if name not in INITIALS:
            return Name(name) if name in taken else node
        # T and F are common names of columns, so only an option's value, or the data, can show that they are not.
        is_option = parent[-1:] == "=" and parent[0].isalpha()
        is_answer = parent in ("==", "!=", "ifelse") and columns is not None and name not in taken
        return Constant(INITIALS[name]) if is_option or is_answer else Name(name)

    return bound(tree, "")


def _is_named(node: Node) -> bool:
    return isinstance(node, Call) and not node.arguments and (node.function in CONSTANTS or node.function in INITIALS)


def _variables(node: Node) -> Iterator[Node]:
    """The operands of a formula's right side: what is left when it is split at +, *, : and the like."""
    if isinstance(node, Call) and node.function in _TERM_OPERATORS:
        for argument in node.arguments:
            yield from _variables(argument)
    else:
        yield node
