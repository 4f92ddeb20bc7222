"""Remedies that several messages offer. Each can be pasted as it stands, and none guesses what a value means."""

from collections.abc import Sequence
from math import isnan

from streambma.data.coding import Coding
from streambma.formula.calls import quoted
from streambma.formula.syntax import Constant, Name, column_names, written
from streambma.settings import assignment
from streambma.values.scalars import to_number

_MOST_CHOICES = 6


def literal(label: str) -> float | str:
    """A label as a formula or a setting would give it: a number if it spells one, and otherwise text."""
    return label if isnan(number := to_number(label)) else number


def event_choices(coding: Coding, column: str, labels: Sequence[str]) -> str:
    """Ask which of a column's values is the event, with the response to write for each."""
    conditions = [f"{written(column)} == {quoted(Constant(literal(label)))}" for label in labels[:_MOST_CHOICES]]
    times = "".join(f"{quoted(time)}, " for time in coding.times)
    choices = [f"Surv({times}{condition})" if coding.family.timed else f"I({condition})" for condition in conditions]
    more = ", and so on" if len(labels) > _MOST_CHOICES else ""
    return f"say which value is the event, by writing the response as {' or '.join(choices)}{more}"


def order_request(column: str, labels: Sequence[str]) -> str:
    """Ask for the order of an ordinal response. The labels are not put in the setting, lest their order be copied."""
    setting = assignment("levels", column, ["lowest", "highest"]).replace('"lowest", ', '"lowest", ..., ')
    listed = ", ".join(labels)
    return f"the outcomes of {column} are text, with no order ({listed}); list them from the lowest up in {setting}"


def missing_codes_setting(coding: Coding, column: str, values: Sequence[float | str]) -> str:
    """The setting that makes these values missing, as well as those that already are."""
    return assignment("missing_codes", column, dict.fromkeys([*coding.missing_codes.get(column, ()), *values]))


def removal(coding: Coding, columns: Sequence[str], *, dot: bool = False) -> str:
    """How to take these columns out of the formula. `dot` says that the user is known to have written `.` in it."""
    using = [term for term in coding.written.terms if set(column_names(term.reads())) & set(columns)]
    if all(len(term.variables) == 1 and isinstance(term.variables[0], Name) for term in using):
        pronoun, terms = "them" if len(columns) > 1 else "it", " - ".join(map(written, columns))
        if dot:
            return f"leave {pronoun} out (after '.', write - {terms})"
        return f"take {', '.join(columns)} out of the formula"
    return f"remove every term that uses {', '.join(columns)}"
