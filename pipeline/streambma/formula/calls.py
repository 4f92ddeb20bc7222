"""A call's arguments, and what to write in place of a call that cannot be computed row by row."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from streambma.errors import InputError
from streambma.formula.functions import usual_name
from streambma.formula.syntax import Call, Name, Node, render

_OF_ALL_ROWS = ("mean", "median", "sd", "std", "var", "sum", "min", "max", "quantile", "rank", "cumsum")
_BINNING = ("qcut", "ntile", "cut_number", "cut2", "findInterval", "digitize")


def quoted(node: Node) -> str:
    """The node as text that can be pasted into a formula, with backticks around awkward names."""
    return render(node, quote=True)


def name_of(node: Node) -> str:
    """R's name for the function that the node calls, such as log for np.log. Empty if the node is not a call."""
    return usual_name(node.function) if isinstance(node, Call) else ""


def bare(node: Node) -> Node:
    """The node without any brackets or I() around it."""
    while isinstance(node, Call) and name_of(node) == "(" and len(node.arguments) == 1:
        node = node.arguments[0]
    return node


def split_arguments(call: Call) -> tuple[list[Node], dict[str, Node]]:
    """A call's positional arguments, and its named ones."""
    placed, named = [], {}
    for argument in call.arguments:
        if isinstance(argument, Call) and argument.function[-1] == "=" and len(argument.arguments) == 1:
            named[argument.function[:-1]] = argument.arguments[0]
        else:
            placed.append(argument)
    return placed, named


def bind(call: Call, parameters: Sequence[str], required: int = 1) -> dict[str, Node]:
    """Match a call's arguments to these parameters as R does: by name first, then by position.

    The first `required` parameters must be given. The result is in the parameters' order.
    """
    placed, named = split_arguments(call)
    free = [name for name in parameters if name not in named]
    given = named | dict(zip(free, placed, strict=False))
    if len(given) < len(call.arguments) or not {*parameters[:required]} <= given.keys() <= {*parameters}:
        optional = f", and may take {', '.join(parameters[required:])}" if parameters[required:] else ""
        raise refusal(call, f"{call.function} takes {', '.join(parameters[:required])}{optional}")
    return {name: given[name] for name in parameters if name in given}


def refusal(node: Node, fix: str) -> InputError:
    return InputError(f"the formula cannot compute {render(node)}; {fix}")


def unknown(call: Call, known: Iterable[str]) -> InputError:
    """The error for a call of an unsupported function, with what to write instead."""
    return refusal(call, _advice(call) or _nearest(call, known))


def _advice(call: Call) -> str | None:
    """What to write in place of a function that R or pandas has, but that cannot be computed row by row."""
    name, placed = name_of(call), split_arguments(call)[0]
    given = [quoted(argument) for argument in placed] or ["x"]
    first, (column, _, method) = given[0], call.function.rpartition(".")
    if name in ("scale", "center", "standardize"):
        return f"it depends on all the rows, and numbers need no centring: write {first}"
    if name in ("curve", "ns", "bs", "poly", "season"):
        return f"{name}() makes several columns, so it must stand alone or in an interaction, not within an expression"
    if name in ("cr", "cc", "rcs", "te", "lo", "pspline"):
        return f"for a curve write curve({first})"
    if name == "Surv":
        return 'Surv() is the response of family = "survival"'
    if name in ("min", "max") and len(given) > 1:
        return f"for each row's own write p{name}({', '.join(given)})"
    if name in _OF_ALL_ROWS:
        return "it depends on all the rows, which a stream never has: put the number in its place"
    if name in _BINNING:
        return f"give the bins' bounds, and write cut({first}, c(-Inf, 0, 10, Inf))"
    if name == "cluster":
        return f'take it out of the formula, and set cluster = "{render(placed[0]) if placed else "id"}"'
    if name in ("lag", "lead", "diff", "shift"):
        return "each row is read by itself, so add that column to the data"
    if name == "difftime" and len(given) > 1:
        return f"write I(days({first}) - days({given[1]}))"
    if name in ("notna", "notnull", "complete.cases"):
        return f"write I(!is.na({first}))"
    if column and method == "isin":
        return f"write I({quoted(Name(column))} %in% {first})"
    if name.endswith("="):
        return f"to compare, write {quoted(Name(name[:-1]))} == {first}"
    return None


def _nearest(call: Call, known: Iterable[str]) -> str:
    names = sorted({name for name in known if name[0].isalpha()})
    for close in get_close_matches(call.function.lower(), names, 1, 0.75):
        return f"did you mean {quoted(Call(close, call.arguments))}?"
    return f"add it to the data as a column, or use {', '.join(names)}"
