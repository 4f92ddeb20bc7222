"""How a model reads its columns: which are numbers, which are factors, and with what levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from streambma.errors import InputError
from streambma.families.base import Family
from streambma.features import cells
from streambma.features.arithmetic import Compiler
from streambma.features.calls import bare, quoted
from streambma.features.expression import Labelled, Texts
from streambma.features.formula import Formula
from streambma.features.labelling import gives_labels, is_logical
from streambma.features.levels import is_boolean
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
    A computed factor has an expression for its `column`, and gets its labels from `read`.
    """

    column: str
    declared: tuple[str, ...]
    open: bool
    grouping: tuple[str, ...] = ()
    read: Texts | None = field(default=None, compare=False)

    @classmethod
    def of(cls, variable: Node, labelled: Labelled) -> "Factor":
        read = None if labelled.column else labelled.read
        return cls(labelled.column or render(variable), labelled.order, not labelled.closed, read=read)


def two_level_variables(formula: Formula) -> list[Node]:
    """Those that are true or false, and that R's rule gives two slopes in some term. Any other needs one column."""
    found = [
        variable
        for at, term in enumerate(formula.terms)
        for variable in term.variables
        if is_logical(variable) and term.lacks_margin(variable, formula.terms[:at])
    ]
    return list(dict.fromkeys(found))


class Coding:
    """A formula bound to its family, its declared levels, and the other settings that say how to read a row."""

    def __init__(
        self,
        formula: Formula,
        family: Family,
        levels: Mapping[str, Sequence[str]],
        open_factors: Sequence[str],
        weights: str | None = None,
        *,
        proportions: bool = False,
        missing_codes: Mapping[str, Sequence[float | str]] | None = None,
        date_format: str | None = None,
    ) -> None:
        self.formula, self.family, self.proportions, self.date_format = formula, family, proportions, date_format
        self.factors: dict[Node, Factor] = {}
        self.numeric: list[Node] = []
        compiler, logical = Compiler(levels, open_factors), two_level_variables(formula)
        groupings = {variable: columns for term in formula.terms for variable, columns in term.groupings().items()}
        for variable in formula.variables:
            is_declared = isinstance(variable, Name) and (variable.text in levels or variable.text in open_factors)
            if grouping := groupings.get(variable):
                declared = tuple(levels.get(column := ":".join(grouping), ()))
                self.factors[variable] = Factor(column, declared, not declared or column in open_factors, grouping)
            elif is_declared or gives_labels(variable) or variable in logical:
                self.factors[variable] = Factor.of(variable, compiler.labels(variable))
            else:
                self.numeric.append(variable)
        factor_columns = {variable: factor.column for variable, factor in self.factors.items()}
        for term in formula.terms:
            term.check(factor_columns, formula.terms)
        # What each numeric variable's column holds, and the names of those that are read as they are.
        self.computed = [formula.variables[variable] for variable in self.numeric]
        self.plain_columns = [node.text for node in self.computed if isinstance(node, Name)]
        # The column whose own values are the response, if there is one; and what the response is read from.
        self.response_column, self.response, self.outcomes = self._response(compiler)
        self.counts = self._counts()
        self.weights = Name(weights) if weights else None
        # With weights for its trials, a binomial response may be the share of them that succeeded.
        self.takes_proportions = bool(family.binary and weights and not self.counts and not self.outcomes)
        responses = self.counts or ([] if self.outcomes else [self.response])
        # Every column that a row needs.
        self.columns = tuple(dict.fromkeys([*formula.columns, *filter(None, [weights])]))
        self.missing_codes = {name: codes for name, codes in (missing_codes or {}).items() if name in self.columns}
        computed = [*self.computed, *formula.offsets, *responses, *filter(None, [self.weights])]
        self.compiled = {node: compiler.number(node) for node in computed}
        self.uses = tuple(dict.fromkeys(compiler.uses))
        # Each column that is read, and whether as anything but a number.
        self.inputs = tuple(dict.fromkeys((use.column, use.kind != "number") for use in self.uses))
        for column in (use.column for use in self.uses if use.kind == "number"):
            # True and false can be computed with, and only the data can tell whether an open factor holds them.
            is_factor = column in levels or (column in open_factors and Name(column) in self.compiled)
            if is_factor and (Name(column) in self.compiled or not all(map(is_boolean, levels[column]))):
                raise InputError(f"{column} is declared a factor, but the formula needs it as a number")
        if problem := self.over_limit([len(factor.declared) for factor in self.factors.values()]):
            raise InputError(problem)

    def known_values(self, columns: cells.Columns) -> cells.Columns:
        """The columns, with the cells that hold a missing code made missing."""
        if not self.missing_codes:
            return columns
        codes = self.missing_codes
        return {name: cells.without(own, codes[name]) if name in codes else own for name, own in columns.items()}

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

    def _response(self, compiler: Compiler) -> tuple[str | None, Node, Factor | None]:
        response = self.formula.response
        if not gives_labels(response) and not (isinstance(response, Name) and response.text in compiler.levels):
            return response.text if isinstance(response, Name) else None, response, None
        labelled = compiler.labels(response)
        if self.family.binary and labelled.column and not labelled.order:
            # Until data have shown its levels, they are 0 and 1, or no and yes.
            return labelled.column, Name(labelled.column), None
        if not self.family.binary or not (1 if labelled.column else 2) <= len(labelled.order) <= 2:
            event = labelled.order[-1] if labelled.order else "level"
            subject = Name(labelled.column) if labelled.column else bare(response)
            raise InputError(
                f"a response with levels, as {render(response)} has, needs family binomial and two levels: "
                f'the baseline, then the event; or name the event, as in I({quoted(subject)} == "{event}") ~ ...'
            )
        read = None if labelled.column else labelled.read
        return labelled.column, response, Factor(labelled.column or render(response), labelled.order, False, read=read)
