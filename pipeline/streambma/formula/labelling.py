"""Expressions that give labels, and so make a factor: `factor`, `relevel`, `cut`, and the functions of text."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streambma.formula.calls import bare, bind, name_of, quoted, refusal, split_arguments
from streambma.formula.expression import ArgumentCompiler, Labelled, Moments, Numbers, Use
from streambma.formula.functions import FUNCTIONS
from streambma.formula.syntax import Call, Constant, Name, Node
from streambma.values.cells import Labels
from streambma.values.dates import MONTHS, check_date_format
from streambma.values.levels import folding, level_of, sort_levels
from streambma.values.reader import ColumnReader
from streambma.values.scalars import BOOLEANS, to_label

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_CASES: dict[str, Callable[[str], str]] = {"tolower": str.lower, "toupper": str.upper, "trimws": str.strip}
_SEPARATORS = {"paste": " ", "paste0": "", "interaction": "."}
_LOGICAL = ("%in%", "is.na", "startsWith", "endsWith", "grepl")


def gives_labels(node: Node) -> bool:
    """Whether the expression gives text or a factor, and not a number. A bare column's name does not count."""
    node = bare(node)
    if not isinstance(node, Call):
        return isinstance(node, Constant) and isinstance(node.value, str)
    if name_of(node) == "ifelse":
        return any(map(gives_labels, list(bind(node, ("test", "yes", "no"), 3).values())[1:]))
    return name_of(node) in NAMES


def is_logical(node: Node) -> bool:
    """Whether the expression is a condition, which gives only true or false."""
    name = name_of(bare(node))
    return name in _LOGICAL or (name in FUNCTIONS and FUNCTIONS[name].logical)


def label_of(value: float | str) -> str:
    """A constant as a label. As in R, numbers that agree to 15 digits get the same label."""
    return to_label(value if isinstance(value, str) else float(f"{value:.15g}")) or ("" if value == "" else f"{value}")


def compiled(compiler: ArgumentCompiler, node: Node, listed: tuple[str, ...]) -> Labelled:
    """Compile any expression as labels. `listed` are the labels that the formula compares it with."""
    if isinstance(node, Name):
        column, order = node.text, tuple(compiler.levels.get(node.text, ()))
        compiler.uses.append(Use(column, "text", listed))
        closed = bool(order) and column not in compiler.open_factors
        return Labelled(lambda reader: reader.labels(column, (*order, *listed)), order, closed, column)
    if isinstance(node, Constant):
        label = label_of(node.value)
        return Labelled(lambda reader: Labels(np.zeros(reader.count, dtype=np.int64), [label]), (label,), closed=True)
    if gives_labels(node):
        return _BUILDERS[name_of(node)](compiler, node, listed)
    number = compiler.number(node)
    if is_logical(node):
        return Labelled(lambda reader: Labels(_codes(number(reader), reader), list(BOOLEANS)), (*BOOLEANS,), True)

    def read(reader: ColumnReader) -> Labels:
        values, codes = np.unique(np.broadcast_to(number(reader), reader.count), return_inverse=True)
        names = [label_of(value) if math.isfinite(value) else "" for value in values.tolist()]
        return Labels(codes, names).renamed(lambda name: name or None)

    return Labelled(read, closed=node == Call("NA", ()))


def moments(compiler: ArgumentCompiler, call: Call, *, time_of_day: bool = False) -> Moments:
    """Compile the argument of a call such as `year(d)`: a column of dates, perhaps within `as.Date`."""
    subject, date_format = bare(bind(call, ("x",))["x"]), None
    if isinstance(subject, Call) and name_of(subject) == "as.Date":
        subject, date_format = date_arguments(compiler, subject)
    if not isinstance(subject, Name):
        raise refusal(call, f"{call.function} takes a column of dates")
    compiler.uses.append(Use(subject.text, "date", date_format=date_format))
    return lambda reader: reader.moments(subject.text, date_format, time_of_day=time_of_day)


def date_arguments(compiler: ArgumentCompiler, call: Call) -> tuple[Node, str | None]:
    """What `as.Date(x, format)` reads, and its format if it has one."""
    given = bind(call, ("x", "format"))
    try:
        date_format = check_date_format(str(compiler.constant(given["format"]))) if "format" in given else None
    except ValueError as error:
        raise refusal(call, str(error)) from None
    return bare(given["x"]), date_format


def _codes(numbers: Any, reader: ColumnReader) -> Any:
    return np.broadcast_to(np.nan_to_num(numbers, nan=-1), reader.count).astype(np.int64)


def _label_list(compiler: ArgumentCompiler, call: Call, node: Node, count: int | None = None) -> tuple[str, ...]:
    """The labels in an argument such as `levels=c("a", "b")`. There must be `count` of them, or else no repeats."""
    labels = tuple(map(label_of, compiler.constants(node)))
    if not all(labels) or len(labels) != (count or len(set(labels))):
        raise refusal(call, f"give {count} labels, one for each level" if count else "list each level once")
    return labels


def _factor(compiler: ArgumentCompiler, call: Call, listed: tuple[str, ...]) -> Labelled:
    if call.function == "C":
        given = bind(call, ("data", "contrast", "levels"))
        given["x"] = given["data"]
    else:
        given = bind(call, ("x", "levels", "labels", "ordered"))
    reference = _reference(compiler, call, given["contrast"]) if "contrast" in given else None
    if "levels" not in given:
        if "labels" in given:
            fix = f"factor({quoted(given['x'])}, levels=c(...), labels={quoted(given['labels'])})"
            raise refusal(call, f"say which level gets which label, as in {fix}")
        inner = compiler.labels(given["x"], (*listed, *filter(None, [reference])))
        return _with_baseline(call, inner, reference) if reference else inner
    levels = _label_list(compiler, call, given["levels"])
    if is_logical(given["x"]):
        levels = tuple({"1": "true", "0": "false"}.get(level, level) for level in levels)
    inner = compiler.labels(given["x"], levels)
    labels = _label_list(compiler, call, given["labels"], len(levels)) if "labels" in given else levels
    fold = folding(levels, closed=True)
    exact, folded = dict(zip(levels, labels, strict=True)), dict(zip(map(fold, levels), labels, strict=True))
    made = Labelled(
        lambda reader: inner.read(reader).renamed(lambda name: exact.get(name, folded.get(fold(name)))),
        tuple(dict.fromkeys(labels)),
        closed=True,
        column=inner.column if labels == levels else None,
    )
    return _with_baseline(call, made, reference) if reference else made


def _reference(compiler: ArgumentCompiler, call: Call, contrast: Node) -> str | None:
    """The baseline that patsy's `Treatment(reference)` names."""
    if isinstance(contrast, Call) and contrast.function == "Treatment":
        return label_of(compiler.constant(bind(contrast, ("reference",))["reference"]))
    raise refusal(call, f"levels are compared with a baseline: write C({quoted(call.arguments[0])})")


def _relevel(compiler: ArgumentCompiler, call: Call, listed: tuple[str, ...]) -> Labelled:
    subject, given = bind(call, ("x", "ref"), 2).values()
    if not isinstance(reference := compiler.constant(given), str):
        fix = f'relevel({quoted(subject)}, ref="{label_of(reference)}")'
        raise refusal(call, f"name the level, not its position: for the level {label_of(reference)} write {fix}")
    return _with_baseline(call, compiler.labels(subject, (*listed, reference)), label_of(reference))


def _with_baseline(call: Call, labelled: Labelled, reference: str) -> Labelled:
    """The same factor with `reference` as its first level, the baseline."""
    known = [level for level in labelled.order if level_of(level) == level_of(reference)]
    if labelled.closed and not known:
        raise refusal(call, f"the baseline must be one of its levels ({', '.join(labelled.order[:8])})")
    first = reference if reference in known else (known or [level_of(reference)])[0]
    return replace(labelled, order=tuple(dict.fromkeys([first, *labelled.order])))


def _cut(compiler: ArgumentCompiler, call: Call, _: tuple[str, ...]) -> Labelled:
    if call.function.endswith(".cut"):
        given = bind(call, ("x", "bins", "right", "labels", "include_lowest"), 2)
    else:
        given = bind(call, ("x", "breaks", "labels", "include.lowest", "right", "dig.lab", "ordered_result"), 2)
    subject, bounds, *_others = given.values()
    listed = compiler.constants(bounds)
    breaks = sorted({value for value in listed if isinstance(value, float) and not math.isnan(value)})
    if not 2 <= len(breaks) == len(listed):
        raise refusal(call, f"give the bins' bounds, each once, and write cut({quoted(subject)}, c(-Inf, 0, 10, Inf))")
    right = "right" not in given or bool(compiler.whole(given["right"]))
    outermost = any(compiler.whole(given[name]) for name in ("include.lowest", "include_lowest") if name in given)
    ends = [label_of(value).replace("inf", "Inf") for value in breaks]
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    # pandas closes the lowest bin only, where R closes whichever end is open.
    outermost &= right or "include.lowest" in given
    edge, last = (breaks[0], 0) if right else (breaks[-1], len(labels) - 1)
    if outermost:
        labels[last] = f"[{labels[last][1:-1]}]"
    if "labels" in given:
        labels = list(_label_list(compiler, call, given["labels"], len(labels)))
    number = compiler.number(subject)

    def read(reader: ColumnReader) -> Labels:
        values = np.broadcast_to(number(reader), reader.count)
        codes = np.searchsorted(breaks, values, "left" if right else "right") - 1
        codes = np.where(outermost & (values == edge), last, np.where(codes < len(labels), codes, -1))
        return Labels(codes, labels).renamed(str)

    return Labelled(read, tuple(dict.fromkeys(labels)), closed=True)


def branches_read(
    reader: ColumnReader, test: Numbers, yes: Callable[[ColumnReader], Any], no: Callable[[ColumnReader], Any]
) -> tuple[Any, Any, Any]:
    """The three arguments of `ifelse`. A bad cell in a branch rejects only the rows that take that branch."""
    chosen, (first, first_refusals), (second, second_refusals) = test(reader), reader.attempt(yes), reader.attempt(no)
    reader.refuse_where(first_refusals, np.abs(chosen) > 0)
    reader.refuse_where(second_refusals, chosen == 0)
    return chosen, first, second


def _ifelse(compiler: ArgumentCompiler, call: Call, _: tuple[str, ...]) -> Labelled:
    condition, *branches = bind(call, ("test", "yes", "no"), 3).values()
    test, (yes, no) = compiler.number(condition), map(compiler.labels, branches)

    def read(reader: ColumnReader) -> Labels:
        chosen, first, second = branches_read(reader, test, yes.read, no.read)
        codes = np.where(chosen != 0, first.codes, np.where(second.codes < 0, -1, second.codes + len(first.names)))
        return Labels(np.where(np.isnan(chosen), -1, codes), first.names + second.names).renamed(level_of)

    if yes.closed and no.closed and not (yes.column or no.column):
        return Labelled(read, tuple(sort_levels(list({*map(level_of, yes.order + no.order)}))), closed=True)
    return Labelled(read)


def _edited_text(compiler: ArgumentCompiler, call: Call, _: tuple[str, ...]) -> Labelled:
    """`tolower`, `toupper`, `trimws` and `substr`."""
    if name_of(call) in _CASES:
        subject, change = bind(call, ("x",))["x"], _CASES[name_of(call)]
    else:
        subject, *places = bind(call, ("x", "start", "stop"), 2 + (call.function == "substr")).values()
        start, stop, *_rest = *(max(compiler.whole(place), 0) for place in places), None
        part = slice(max((start or 0) - 1, 0), stop)
        change = lambda label: label[part].strip()  # noqa: E731
    inner = compiler.labels(subject).read
    return Labelled(lambda reader: inner(reader).renamed(lambda label: change(level_of(label)) or None))


def _pasted(compiler: ArgumentCompiler, call: Call, _: tuple[str, ...]) -> Labelled:
    """`paste`, `paste0` and `interaction`."""
    placed, named = split_arguments(call)
    if not placed or not named.keys() <= {"sep", "drop"}:
        raise refusal(call, f"{call.function} takes what it joins, and may take sep")
    separator = str(compiler.constant(named["sep"])) if "sep" in named else _SEPARATORS[name_of(call)]
    parts = [compiler.labels(part).read for part in placed]

    def read(reader: ColumnReader) -> Labels:
        each = [part(reader).renamed(level_of) for part in parts]
        found, codes = np.unique(np.column_stack([part.codes for part in each]), axis=0, return_inverse=True)
        names = [
            separator.join(part.names[code] for part, code in zip(each, row, strict=True)) if min(row) >= 0 else ""
            for row in found.tolist()
        ]
        return Labels(codes.ravel(), names).renamed(lambda name: name or None)

    return Labelled(read)


def _calendar(compiler: ArgumentCompiler, call: Call, _: tuple[str, ...]) -> Labelled:
    """`weekdays` and `months`."""
    dates, weekly = moments(compiler, call), name_of(call) == "weekdays"

    def read(reader: ColumnReader) -> Labels:
        labels, found = dates(reader)
        return labels.renamed(
            lambda name: _WEEKDAYS[found[name].weekday()] if weekly else MONTHS[found[name].month - 1]
        )

    return Labelled(read)


def _substituted(compiler: ArgumentCompiler, call: Call, _: tuple[str, ...]) -> Labelled:
    """`sub` and `gsub`, by Arrow's RE2, which takes linear time on any pattern."""
    given = bind(call, ("pattern", "replacement", "x", "fixed"), 3)
    # R's strings write a backslash twice.
    pattern, text = (str(compiler.constant(given[name])).replace("\\\\", "\\") for name in ("pattern", "replacement"))
    fixed = "fixed" in given and compiler.whole(given["fixed"])
    substitute, most = (
        pc.replace_substring if fixed else pc.replace_substring_regex,
        1 if name_of(call) == "sub" else None,
    )

    def change(label: str) -> str:
        return str(substitute(pa.scalar(label), pattern, text, max_replacements=most).as_py()).strip()

    try:
        if not pattern:
            raise refusal(call, "the pattern is empty")
        change("")
    except pa.ArrowInvalid:
        raise refusal(call, "the pattern is not a regular expression; for plain text add fixed=TRUE") from None
    inner = compiler.labels(given["x"]).read
    return Labelled(lambda reader: inner(reader).renamed(lambda label: change(level_of(label)) or None))


def _strata(compiler: ArgumentCompiler, call: Call, listed: tuple[str, ...]) -> Labelled:
    placed, named = split_arguments(call)
    if named or not placed:
        raise refusal(call, "strata takes one or more columns, and no options")
    if len(placed) == 1:
        return compiler.labels(placed[0], listed)
    return _pasted(compiler, Call("paste", (*placed, Call("sep=", (Constant(", "),)))), listed)


def _each(compiler: ArgumentCompiler, call: Call, listed: tuple[str, ...]) -> Labelled:
    return compiler.labels(bind(call, ("x", "min_rows"))["x"], listed)


_BUILDERS: dict[str, Callable[[ArgumentCompiler, Call, tuple[str, ...]], Labelled]] = {
    "factor": _factor,
    **dict.fromkeys(("sub", "gsub"), _substituted),
    "relevel": _relevel,
    "each": _each,
    "strata": _strata,
    "cut": _cut,
    "ifelse": _ifelse,
    **dict.fromkeys([*_CASES, "substr"], _edited_text),
    **dict.fromkeys(_SEPARATORS, _pasted),
    **dict.fromkeys(("weekdays", "months"), _calendar),
}
NAMES = tuple(_BUILDERS)
