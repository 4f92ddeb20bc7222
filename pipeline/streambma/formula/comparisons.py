"""Conditions on text, dates and missing values. Comparisons of plain numbers are in `functions`."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streambma.arrays import Floats
from streambma.errors import InputError
from streambma.formula.calls import bare, bind, name_of, quoted, refusal
from streambma.formula.expression import ArgumentCompiler, Numbers, Use
from streambma.formula.functions import FUNCTIONS
from streambma.formula.labelling import gives_labels, is_logical, label_of
from streambma.formula.syntax import COMPARISONS, Call, Constant, Name, Node, render
from streambma.values.dates import read_moment
from streambma.values.levels import folding, is_boolean, level_of
from streambma.values.reader import ColumnReader
from streambma.values.scalars import to_number

NAMES = ("is.na", "startsWith", "endsWith", "grepl", "nchar")


def compiled(compiler: ArgumentCompiler, call: Call) -> Numbers | None:
    """Compile a call of one of this module's functions. None for any other call, or a comparison of two numbers."""
    name = name_of(call)
    if name in COMPARISONS:
        return _comparison(compiler, call)
    if name == "%in%":
        subject, table = bind(call, ("x", "table"), 2).values()
        found = _among(compiler, call, bare(subject), compiler.constants(table))
        # As in R, a missing value is among nothing.
        return lambda reader: np.nan_to_num(found(reader))
    if name == "is.na":
        return _is_missing(compiler, bare(bind(call, ("x",))["x"]))
    if name == "grepl":
        given = bind(call, ("pattern", "x", "ignore.case", "fixed"), 2)
        return _of_text(compiler, given["x"], _matcher(compiler, call, given))
    if name in ("startsWith", "endsWith"):
        subject, part = bind(call, ("x", "prefix" if name == "startsWith" else "suffix"), 2).values()
        test, text = str.startswith if name == "startsWith" else str.endswith, label_of(compiler.constant(part))
        return _of_text(compiler, subject, lambda label: test(label, text))
    return _of_text(compiler, bind(call, ("x",))["x"], len) if name == "nchar" else None


def is_chain(node: Node) -> bool:
    """Whether the node is a chained comparison, such as `a < b < c`."""
    if not isinstance(node, Call) or node.function not in COMPARISONS:
        return False
    return len(node.arguments) > 2 or name_of(node.arguments[0]) in COMPARISONS


def _chain_links(call: Call) -> list[Call]:
    """The single comparisons that a chain stands for: `a < b` and `b < c` for `a < b < c`."""
    first, *rest = call.arguments
    before = _chain_links(first) if isinstance(first, Call) and first.function in COMPARISONS else []
    operands = [before[-1].arguments[1] if before else first, *rest]
    return [*before, *(Call(call.function, pair) for pair in pairwise(operands))]


def _comparison(compiler: ArgumentCompiler, call: Call) -> Numbers | None:
    if is_chain(call):
        raise refusal(call, f"comparisons cannot be chained: write {' & '.join(map(quoted, _chain_links(call)))}")
    left, right = map(bare, call.arguments)
    equality = call.function in ("==", "!=")
    if any(name_of(side) == "as.Date" or (not equality and _is_date(side)) for side in (left, right)):
        first, second = compiler.days(left), compiler.days(right)
        return lambda reader: FUNCTIONS[call.function].apply(first(reader), second(reader))
    if isinstance(left, Name) and isinstance(right, Name) and equality:
        compiler.uses += [Use(left.text, "any", ()), Use(right.text, "any", ())]
        same: Numbers = lambda reader: reader.same(left.text, right.text)  # noqa: E731
    elif not (gives_labels(left) or gives_labels(right)):
        return None
    elif not equality:
        raise refusal(call, _text_order_advice(call))
    elif isinstance(left, Constant) or isinstance(right, Constant):
        subject, value = (right, left) if isinstance(left, Constant) else (left, right)
        same = _among(compiler, call, subject, [compiler.constant(value)])
    else:
        same = _same_labels(compiler, left, right)
    return same if call.function == "==" else lambda reader: 1 - same(reader)


def _is_date(node: Node) -> bool:
    text = node.value if isinstance(node, Constant) else None
    return isinstance(text, str) and np.isnan(to_number(text)) and read_moment(text) is not None


def _text_order_advice(call: Call) -> str:
    """The advice for `<` or `>` applied to text."""
    sides = [Constant(to_number(side.value)) if isinstance(side, Constant) else side for side in call.arguments]
    if all(
        not np.isnan(to_number(side.value)) if isinstance(side, Constant) else not gives_labels(side) for side in sides
    ):
        return f"text has no order: write {quoted(Call(call.function, tuple(sides)))}"
    subject, text = sorted(call.arguments, key=lambda side: isinstance(side, Constant))
    return f"text has no order: list the labels, as in {quoted(subject)} %in% c({quoted(text)})"


def _among(compiler: ArgumentCompiler, call: Call, subject: Node, values: list[float | str]) -> Numbers:
    """Compile a test that gives 1 where the subject is one of these values, 0 where it is not, and NaN if it is
    missing.
    """
    if not gives_labels(subject) and not any(isinstance(value, str) for value in values):
        number = compiler.number(subject)
        return lambda reader: _numbers_among(number(reader), values)
    texts = list(map(label_of, values))
    if not (isinstance(subject, Name) or gives_labels(subject)):
        fits = is_boolean if is_logical(subject) else lambda text: not np.isnan(to_number(text))
        if not all(map(fits, texts)):
            raise InputError(
                f"{render(call)} compares a number with text, which it can never equal; write a number, TRUE or FALSE"
            )
    labelled = compiler.labels(subject, texts)
    fold = folding(labelled.order, closed=labelled.closed and {*texts} <= {*labelled.order})
    keys = set(map(fold, texts))
    dates = {read_moment(text) for text in texts if _is_date(Constant(text))}

    def found(reader: ColumnReader) -> Floats:
        def matches(label: str) -> bool:
            if label in labelled.order and {*texts} <= {*labelled.order}:
                return label in texts
            return fold(label) in keys or (bool(dates) and read_moment(label, reader.date_format) in dates)

        return labelled.read(reader).numbers(matches)

    return found


def _numbers_among(numbers: Floats, values: list[float | str]) -> Floats:
    return np.where(np.isnan(numbers), 1.0 if np.isnan(values).any() else np.nan, np.isin(numbers, values))


def _same_labels(compiler: ArgumentCompiler, left: Node, right: Node) -> Numbers:
    sides = compiler.labels(left).read, compiler.labels(right).read

    def same(reader: ColumnReader) -> Floats:
        index: dict[str, int] = {}
        codes = [side(reader).numbers(lambda label: index.setdefault(level_of(label), len(index))) for side in sides]
        return np.asarray(FUNCTIONS["=="].apply(*codes))

    return same


def _is_missing(compiler: ArgumentCompiler, subject: Node) -> Numbers:
    if isinstance(subject, Name):
        compiler.uses.append(Use(subject.text, "any"))
        return lambda reader: 1.0 * reader.absent(subject.text)
    if gives_labels(subject):
        labels = compiler.labels(subject).read
        return lambda reader: 1.0 * (labels(reader).codes < 0)
    number = forgiving(subject, compiler.number(subject))
    return lambda reader: 1.0 * np.isnan(number(reader))


def forgiving(node: Node, number: Numbers) -> Numbers:
    """For an argument of `is.na` or `coalesce`: as in R, `as.numeric` makes a word missing, and rejects no row."""
    return (lambda reader: reader.attempt(number)[0]) if name_of(bare(node)) == "as.numeric" else number


def _of_text(compiler: ArgumentCompiler, subject: Node, convert: Callable[[str], float]) -> Numbers:
    """Compile a function that converts each of the subject's labels to a number, as `nchar` does."""
    labels = compiler.labels(subject).read
    return lambda reader: labels(reader).numbers(lambda label: convert(level_of(label)))


def _matcher(compiler: ArgumentCompiler, call: Call, given: dict[str, Node]) -> Callable[[str], float]:
    """The test that `grepl` applies to a label. It uses Arrow's RE2, which takes linear time on any pattern."""
    # R's strings write a backslash twice.
    pattern = label_of(compiler.constant(given["pattern"])).replace("\\\\", "\\")
    any_case, fixed = (name in given and bool(compiler.whole(given[name])) for name in ("ignore.case", "fixed"))
    search = pc.match_substring if fixed else pc.match_substring_regex

    def matches(label: str) -> float:
        return float(search(pa.scalar(label), pattern, ignore_case=any_case).as_py())

    try:
        matches("")
    except pa.ArrowInvalid:
        raise refusal(call, "the pattern is not a regular expression; for plain text add fixed=TRUE") from None
    return matches
