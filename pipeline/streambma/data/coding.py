"""How a model reads its columns: which are numbers, which are factors, and with what levels."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from streambma.errors import InputError
from streambma.families.base import Family
from streambma.formula.arithmetic import Compiler
from streambma.formula.calls import bare, bind, name_of, quoted, split_arguments
from streambma.formula.expression import Labelled, Texts, Use
from streambma.formula.gaps import gap_of, is_gap, with_gap_terms
from streambma.formula.labelling import gives_labels, is_logical
from streambma.formula.parsing import Formula
from streambma.formula.syntax import Call, Name, Node, column_names, render
from streambma.settings import ColumnKey, key_columns
from streambma.values import cells
from streambma.values.levels import is_boolean
from streambma.values.reader import ColumnReader
from streambma.values.scalars import MAX_LABEL_LENGTH as MAX_LABEL_LENGTH

MAX_LEVELS = 200
MAX_COLUMNS = 2000
# A grouping with more groups than this is stored as one column of group numbers, and not as a column for each.
MAX_DENSE_GROUPS = 300
# The limits on such a grouping: on its groups, and on its effects times the design's other columns.
MAX_GROUPS, _MAX_GROUP_CELLS = 1_000_000, 50_000_000
MAX_OUTCOMES = 30
MAX_CUT_POINTS = 50
# Lower, because a matrix of this order is kept for each bucket of clusters.
MAX_CLUSTERED_COLUMNS = 250
# The level of a factor's gaps.
GAP = "(missing)"

# For each factor, its declared levels and then the others in the order first seen.
Levels = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Factor:
    """How one categorical variable is read. An `open` factor takes new levels; a closed one rejects a row with one.

    A random term's factor lists its `grouping` columns, and has a level for each combination that occurs. A computed
    factor, such as cut(x, ...), has that text as its `column`, and gets its labels from `read`. A row in which one of
    the `gaps` columns is missing gets the level `GAP`. Each level of a `split` factor is selected on its own. A
    `hidden` one is in no term.
    """

    column: str
    declared: tuple[str, ...]
    open: bool
    grouping: tuple[str, ...] = ()
    read: Texts | None = field(default=None, compare=False)
    gaps: tuple[str, ...] = ()
    split: bool = False
    hidden: bool = False

    @classmethod
    def of(cls, variable: Node, labelled: Labelled) -> "Factor":
        read = None if labelled.column else labelled.read
        return cls(labelled.column or render(variable), labelled.order, not labelled.closed, read=read)


def _known(columns: Sequence[str], reader: ColumnReader) -> cells.Labels:
    """One level, which the rows that lack any of these columns do not have."""
    return cells.Labels(-np.any([reader.absent(column) for column in columns], axis=0).astype(np.int64), ["no"])


def two_level_variables(formula: Formula) -> list[Node]:
    """The conditions that must be coded as factors, because R's rule gives both true and false a coefficient.

    That is so of I(x > 0) in z:I(x > 0) when z is not a term. Any other condition is a single 0/1 column.
    """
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
        gaps: Collection[str] = (),
        imputed: Collection[str] = (),
        cut_points: Sequence[float] = (),
        cluster: ColumnKey | None = None,
        sampling_weights: str | None = None,
        robust: bool = False,
        ranges: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self.formula, self.family, self.proportions, self.date_format = formula, family, proportions, date_format
        self.written, self.cut_points, self.cluster = formula, tuple(cut_points), key_columns(cluster)
        self.clustered = bool(cluster or sampling_weights or robust)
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
                lacking = tuple(column for column in column_names([variable]) if column in gaps)
                split = any(term.split and variable in term.variables for term in formula.terms)
                self.factors[variable] = replace(
                    Factor.of(variable, compiler.labels(variable)), gaps=lacking, split=split
                )
            else:
                self.numeric.append(variable)
        factor_columns = {variable: factor.column for variable, factor in self.factors.items()}
        for term in formula.terms:
            term.check(factor_columns, formula.terms)
        # The numeric variables that may have gaps, and in which columns.
        numbers = (part for part in self.numeric if not is_gap(part))
        self.gappy = {part: own for part in numbers if (own := [c for c in column_names([part]) if c in gaps])}
        # The imputed variables, each with the factor that records whether it has had a gap.
        self.imputed = self._add_gap_records(imputed)
        self.formula, flags = with_gap_terms(formula, self.gappy, self.imputed)
        self.numeric = [part for part in dict.fromkeys([*self.numeric, *flags]) if part not in map(gap_of, self.gappy)]
        # What each numeric variable's column holds, and the names of those that are read as they are.
        self.computed = [self.formula.variables[variable] for variable in self.numeric]
        self.plain_columns = [node.text for node in self.computed if isinstance(node, Name)]
        # The column whose own values are the response, if there is one; and what the response is read from.
        self.response_column, self.response, self.outcomes = self._response(compiler)
        self.counts, self.times = self._counts(), self._times()
        self.weights = Name(name) if (name := weights or sampling_weights) else None
        # With weights for its trials, a binomial response may be the share of them that succeeded.
        self.takes_proportions = bool(family.binary and weights and not self.counts and not self.outcomes)
        responses = self.counts or [*self.times, *([] if self.outcomes or family.categorical else [self.response])]
        # Every column that a row needs.
        self.columns = tuple(
            dict.fromkeys([*formula.columns, *filter(None, [weights, sampling_weights]), *self.cluster])
        )
        self.missing_codes = {name: codes for name, codes in (missing_codes or {}).items() if name in self.columns}
        self.ranges = dict(ranges or {})
        for column in self.ranges.keys() - self.columns:
            raise InputError(f"ranges names {column!r}, which the formula does not use; check its spelling")
        computed = [*self.computed, *formula.offsets, *responses, *filter(None, [self.weights])]
        self.compiled = {node: compiler.number(node) for node in computed}
        self.uses = tuple(dict.fromkeys([*compiler.uses, *(Use(column, "text") for column in self.cluster)]))
        # Each column that is read, and whether as anything but a number.
        self.inputs = tuple(dict.fromkeys((use.column, use.kind != "number") for use in self.uses))
        for column in (use.column for use in self.uses if use.kind == "number"):
            # True and false can be computed with, and only the data can tell whether an open factor holds them.
            is_factor = column in levels or (column in open_factors and Name(column) in self.compiled)
            if is_factor and (Name(column) in self.compiled or not all(map(is_boolean, levels[column]))):
                raise InputError(f"{column} is declared a factor, but the formula needs it as a number")
        for column in self.ranges.keys() & {use.column for use in self.uses if use.kind == "date"}:
            raise InputError(f"ranges is for numbers, and the formula reads {column} as a date")
        if problem := self.over_limit([len(factor.declared) for factor in self.factors.values()]):
            raise InputError(problem)

    def _add_gap_records(self, imputed: Collection[str]) -> dict[Node, Node]:
        """Imputing takes many columns. A factor in no term gets a level at the first gap, and they come with that."""
        records: dict[Node, Node] = {}
        for variable in self.imputers if imputed else ():
            if columns := tuple(column for column in column_names([variable]) if column in imputed):
                records[variable] = record = Call("has_gaps", (variable,))
                read = partial(_known, columns)
                self.factors[record] = Factor(render(record), ("no",), False, read=read, gaps=columns, hidden=True)
        return records

    @cached_property
    def imputers(self) -> dict[Node, list[Node]]:
        """The variables from which gaps are predicted, each with itself or, for a spline, with its columns."""
        found: dict[Node, dict[Node, None]] = {}
        for term in (term for term in self.written.terms if not term.split and not term.penalised):
            for base, part in zip(term.reads(), (v for own in term.products() for v in own.variables), strict=True):
                if not is_gap(base):
                    found.setdefault(base, {})[part] = None
        return {base: list(parts) for base, parts in found.items()}

    def known_values(self, columns: cells.Columns) -> cells.Columns:
        """The columns, with the cells that hold a missing code made missing."""
        if not self.missing_codes:
            return columns
        codes = self.missing_codes
        return {name: cells.without(own, codes[name]) if name in codes else own for name, own in columns.items()}

    @property
    def number_count(self) -> int:
        """How many numbers a row has: its numeric variables and, for survival, its start and end times."""
        return len(self.numeric) + 2 * self.family.timed

    @cached_property
    def declared_levels(self) -> Levels:
        return tuple(factor.declared for factor in self.factors.values())

    def over_limit(self, sizes: Sequence[int]) -> str | None:
        """Which limit the design would exceed if the factors had these numbers of levels, as a message; or None."""
        outcomes = sizes[-1] if self.family.categorical else 0
        if outcomes > MAX_OUTCOMES:
            return f"the response would have more than {MAX_OUTCOMES} outcomes; group them"
        for factor, size in zip(self.factors.values(), sizes, strict=True):
            if size > MAX_LEVELS and not factor.grouping and not factor.split:
                return f"{factor.column} would have more than {MAX_LEVELS} levels; group them or leave it out"
        by_variable = dict(zip(self.factors, sizes, strict=True))
        width = self._width(by_variable)
        for grouping in self.numbered(sizes):
            effects, width = width, self._width(by_variable | {grouping: 0})
            if by_variable[grouping] > MAX_GROUPS or (effects - width) * width > _MAX_GROUP_CELLS:
                return f"{self.factors[grouping].column} would have more groups than this model can hold"
        limit = MAX_CLUSTERED_COLUMNS if self.clustered else MAX_COLUMNS
        strata = sum(term.width(by_variable) for term in self.formula.terms if term.stratifies)
        if strata and width + strata * len(self.cut_points) > limit:
            return f"the strata would need more than {limit:,} columns; group them, or give fewer cut_points"
        copies = 1 + outcomes * self.family.slopes_by_outcome
        if width * copies <= limit < (width + self._imputing_width(by_variable)) * copies:
            return (
                f"imputing would take more than {limit:,} columns; name only the confounders, as in missing = "
                '{ age = "impute", note = "indicator" }, since indicator leaves in some of their confounding'
            )
        if width * copies > limit:
            return f"the design would have more than {limit:,} columns; group levels or drop interactions"
        return None

    def numbered(self, sizes: Sequence[int]) -> tuple[Node, ...]:
        """The grouping, if any, that has too many groups for a column each, and is stored as group numbers instead.

        If several are that large, it is the one with the most effects.
        """
        by_variable = dict(zip(self.factors, sizes, strict=True))
        if not (groupings := [variable for variable, factor in self.factors.items() if factor.grouping]):
            return ()
        most = 1 if self._width(by_variable) > MAX_COLUMNS else MAX_DENSE_GROUPS
        large = [variable for variable in groupings if by_variable[variable] > most]
        return tuple(sorted(large, key=lambda variable: self._width(by_variable | {variable: 0}))[:1])

    def _width(self, sizes: Mapping[Node, int]) -> int:
        """The design's number of columns. In an interaction, each number that may be missing doubles the count."""
        return sum(
            term.width(sizes) << len(self.gappy.keys() & term.reads()) * (len(term.variables) > 1)
            if self.gappy
            else term.width(sizes)
            for term in self.formula.terms
        )

    def _imputing_width(self, sizes: Mapping[Node, int]) -> int:
        """About how many more columns are stored: one for each variable that has had gaps and each other's column."""
        if not (with_gaps := sum(sizes[record] > 1 for record in self.imputed.values())):
            return 0
        return with_gaps * (
            sum(sizes.get(part, 1) for parts in self.imputers.values() for part in parts) + with_gaps // 2
        )

    def _counts(self) -> tuple[Node, ...]:
        """The successes and failures of `cbind(successes, failures)`."""
        match self.formula.response:
            case Call("cbind", arguments):
                if not self.family.binary or len(arguments) != 2:
                    raise InputError("a response cbind(successes, failures) needs family binomial, and those two parts")
                return arguments
        return ()

    def _times(self) -> tuple[Node, ...]:
        if not self.family.timed:
            for term in (term for term in self.formula.terms if term.stratifies):
                raise InputError(f"{term.text()} is for family survival; in this family write factor() for strata()")
            return ()
        times = _survival(self.formula.response)[:-1]
        if len(times) == 2 and 0 in self.cut_points:
            raise InputError("no row of Surv(start, stop, event) is at risk at time 0; take 0 out of cut_points")
        return times

    def _categories(self, compiler: Compiler) -> tuple[str | None, Node, None]:
        """As `_response`, for an ordinal or multinomial model, whose response is read as the last factor."""
        response = self.formula.response
        factor = Factor.of(response, labelled := compiler.labels(response))
        if self.family.ordered and factor.open and factor.declared:
            raise InputError(f"a new level of {factor.column} would have no place in its order; list them all")
        self.factors[self.formula.response] = factor
        return labelled.column, self.formula.response, None

    def _response(self, compiler: Compiler) -> tuple[str | None, Node, Factor | None]:
        """The response's column, if it is simply one; the expression to read; and its two levels, if it has levels."""
        response = self.formula.response
        if self.family.timed:
            return _status(_survival(response)[-1], compiler.levels)
        if self.family.categorical:
            return self._categories(compiler)
        if not gives_labels(response) and not (isinstance(response, Name) and response.text in compiler.levels):
            return response.text if isinstance(response, Name) else None, response, None
        labelled = compiler.labels(response)
        if self.family.binary and labelled.column and not labelled.order:
            # Until data have shown its levels, they are 0 and 1, or no and yes.
            return labelled.column, Name(labelled.column), None
        if not self.family.binary or not (1 if labelled.column else 2) <= len(labelled.order) <= 2:
            subject = Name(labelled.column) if labelled.column else bare(response)
            events = [f'I({quoted(subject)} == "{level}")' for level in labelled.order[:6] or ["level"]]
            raise InputError(
                f"a response with levels, as {render(response)} has, needs family binomial and two levels: "
                f"the baseline, then the event; or name the event, by writing {' or '.join(events)}; "
                "for all its levels use family ordinal or multinomial"
            )
        read = None if labelled.column else labelled.read
        return labelled.column, response, Factor(labelled.column or render(response), labelled.order, False, read=read)


def _status(event: Node, levels: Mapping[str, Sequence[str]]) -> tuple[str | None, Node, Factor | None]:
    """As `Coding._response`, for the event of a survival model. Its column may have two declared levels."""
    if not isinstance(event, Name):
        return None, event, None
    if len(declared := tuple(levels.get(event.text, ()))) not in (0, 2):
        raise InputError(f"the levels of {event.text} must be two: that of a censored row, then that of an event")
    return event.text, event, Factor(event.text, declared, open=False) if declared else None


def _survival(response: Node) -> tuple[Node, ...]:
    """The parts of `Surv(time, event)` or `Surv(start, stop, event)`."""
    if not isinstance(response, Call) or name_of(response) != "Surv" or len(response.arguments) < 2:
        raise InputError("family survival needs a response such as Surv(time, event), or Surv(start, stop, event)")
    named = split_arguments(response)[1]
    span = ("start", "stop") if named.keys() & {"start", "stop"} else ("time", "time2")
    return tuple(bind(response, (*span[: len(response.arguments) - 1], "event"), 3).values())
