"""How a model reads its columns: which are numbers, which are factors, and with what levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from streambma.errors import InputError
from streambma.families.base import Family
from streambma.features.arithmetic import inputs
from streambma.features.formula import Formula
from streambma.features.syntax import Call, Name, Node, render

MAX_LEVELS = 200
MAX_COLUMNS = 2000
MAX_LABEL_LENGTH = 200

# For each factor, its declared levels and then the others in the order first seen.
Levels = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Factor:
    """An open factor takes new levels from the data; a closed one rejects a row that has one.

    A random term's factor lists its `grouping` columns, and has a level for each combination that occurs.
    """

    column: str
    declared: tuple[str, ...]
    open: bool
    grouping: tuple[str, ...] = ()


def factor_column(variable: Node) -> str | None:
    """The column inside `factor(...)`."""
    match variable:
        case Call("factor" | "as.factor" | "C", (Name(column),)):
            return column
    return None


class Coding:
    """A formula bound to its family and declared levels."""

    def __init__(
        self,
        formula: Formula,
        family: Family,
        levels: Mapping[str, Sequence[str]],
        open_factors: Sequence[str],
        weights: str | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.factors: dict[Node, Factor] = {}
        self.numeric: list[Node] = []
        groupings = {variable: columns for term in formula.terms for variable, columns in term.groupings().items()}
        for variable in formula.variables:
            plain = variable.text if isinstance(variable, Name) else None
            column = plain if plain in levels or plain in open_factors else factor_column(variable)
            grouping = groupings.get(variable, ())
            column = ":".join(grouping) or column
            if column is None:
                self.numeric.append(variable)
            else:
                declared = tuple(levels.get(column, ()))
                self.factors[variable] = Factor(column, declared, not declared or column in open_factors, grouping)
        factor_columns = {variable: factor.column for variable, factor in self.factors.items()}
        for term in formula.terms:
            term.check(factor_columns, formula.terms)
        # What each numeric variable's column holds, and the names of those that are read as they are.
        self.computed = [formula.variables[variable] for variable in self.numeric]
        self.plain_columns = [node.text for node in self.computed if isinstance(node, Name)]
        self.outcomes = self._outcomes(levels)
        self.counts = self._counts()
        self.weights = Name(weights) if weights else None
        responses = self.counts or ([] if self.outcomes else [formula.response])
        # Every column that a row needs.
        self.columns = tuple(dict.fromkeys([*formula.columns, *filter(None, [weights])]))
        computed = [*self.computed, *formula.offsets, *responses, *filter(None, [self.weights])]
        self.inputs = tuple(dict.fromkeys(use for node in computed for use in inputs(node)))
        for column, as_text in self.inputs:
            if not as_text and (column in levels or column in open_factors):
                raise InputError(f"{column} is declared a factor, but the formula needs it as a number")
        if problem := self.over_limit([len(factor.declared) for factor in self.factors.values()]):
            raise InputError(problem)

    @property
    def declared_levels(self) -> Levels:
        return tuple(factor.declared for factor in self.factors.values())

    def over_limit(self, sizes: Sequence[int]) -> str | None:
        """Why factors with these numbers of levels cannot be held, if they cannot."""
        for factor, size in zip(self.factors.values(), sizes, strict=True):
            if size > MAX_LEVELS and not factor.grouping:
                return f"{factor.column} would have more than {MAX_LEVELS} levels; group them or leave it out"
        by_variable = dict(zip(self.factors, sizes, strict=True))
        if sum(term.width(by_variable) for term in self.formula.terms) > MAX_COLUMNS:
            return f"the design would have more than {MAX_COLUMNS:,} columns; group levels or drop interactions"
        return None

    def _counts(self) -> tuple[Node, ...]:
        """The successes and failures of `cbind(successes, failures)`."""
        match self.formula.response:
            case Call("cbind", arguments):
                if not self.family.binary or len(arguments) != 2:
                    raise InputError("a response cbind(successes, failures) needs family binomial, and those two parts")
                return arguments
        return ()

    def _outcomes(self, levels: Mapping[str, Sequence[str]]) -> Factor | None:
        response = self.formula.response
        column = response.text if isinstance(response, Name) else factor_column(response)
        if column is None or column not in levels:
            return None
        if not self.family.binary or not 1 <= len(levels[column]) <= 2:
            raise InputError(
                f"a response with levels, as {render(response)} has, needs family binomial and two levels: "
                "the baseline, then the event"
            )
        return Factor(column, tuple(levels[column]), open=False)
