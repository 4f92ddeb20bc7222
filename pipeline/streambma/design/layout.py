"""The design's columns for the levels seen so far.

The stored design has a column for every level, the baseline too. A late level is then a column
that was zero in all earlier rows, and streams that met levels in different orders convert exactly
into one another. Baselines are only set aside for fitting.

Every coefficient but the intercept has a column, so that all are stored and merged in one way. In order, they are:

1. the family's own columns: zeros for a parameter such as θ, a flag for each outcome, or each interval's time at risk;
2. the terms' columns, and then those needed to fill gaps;
3. columns of zeros, as places for the coefficients of each multinomial outcome, or of each stratum in each interval.

The exception is a panel's large grouping. Each of its terms has one column, with the number of the row's group from 1.
"""

import math
from functools import cached_property
from itertools import dropwhile, pairwise, product
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.data.coding import GAP, Coding, Factor, Levels
from streambma.data.rows import Rows
from streambma.errors import InputError
from streambma.formula.gaps import GapTerm, gap_of, swaps
from streambma.formula.syntax import Name, Node, render
from streambma.formula.terms.base import Cell
from streambma.values.levels import sort_levels
from streambma.values.reader import LARGEST_VALUE

NO_TERM = -1
# The first part of a column that is stored for imputing, which sets it apart from a term's column with the same values.
_IMPUTING = (Name("(imputing)"), None)

# What a column multiplies together: numbers, and factors each with a level.
Parts = tuple[tuple[Node, str | None], ...]


class Column(NamedTuple):
    """A term's column for one level of each of its factors, and perhaps for one outcome."""

    term: int
    cell: Cell
    outcome: str | None = None


class Filler(NamedTuple):
    """How to fill the gaps in one column: add to column `target` the column `flags`, times the missing numbers' means.

    For x:z with x missing, `flags` is missing(x):z. `means` has a pair of columns for each missing number, those of x
    and of missing(x), from whose averages its mean over the observed rows follows.
    """

    target: int
    flags: int
    means: list[tuple[int, int]]


class Feature(NamedTuple):
    """A stored column from which gaps are predicted: one of a variable's own, or the flag of its gaps."""

    column: int
    variable: Node
    is_flag: bool


class DesignLayout:
    """Says what each column of the stored design holds, and which columns get a coefficient.

    `columns` are all the stored columns. `candidates` are the positions of those with a coefficient, and `term_of`
    gives each candidate's term. `unused` are each factor's levels that have no rows, and so cannot be its baseline.

    `in_use` are the family's own columns that have rows, in the order of their outcomes or intervals. `fixed` gives the
    values of those own coefficients that are not fitted.

    Each level of `each(g)` is selected separately, so it gets a term number after those of the formula. `parents` maps
    every term number to its term in the formula.

    `crossed` has each imputed variable that has had a gap. For each of the `features` it gives the column that holds
    the feature times the variable's flag, or −1 if that is always 0.

    `numbered` holds a panel's large grouping, if there is one, and `groups` are that grouping's levels.
    """

    def __init__(
        self, coding: Coding, levels: Levels, unused: Levels = (), numbered: tuple[Node, ...] | None = None
    ) -> None:
        self.coding, self.levels, self._seen = coding, levels, dict(zip(coding.factors, levels, strict=True))
        self.unused_levels = unused
        self.numbered = coding.numbered(list(map(len, levels))) if numbered is None else numbered
        self.groups = self._seen.pop(self.numbered[0]) if self.numbered else ()
        terms, family = coding.formula.terms, coding.family
        factors = zip(coding.factors.items(), unused or [()] * len(levels), strict=True)
        self.ordered: dict[Node, list[str]] = {
            part: _display_order(factor, self._seen[part], empty)
            for (part, factor), empty in factors
            if not factor.grouping
        }
        if family.ordered:
            _require_listed(coding.factors[coding.formula.response], levels[-1])
        own = levels[-1] if family.categorical else _intervals(coding) if family.timed else family.parameters
        self.own_labels = [
            label
            for label in self.ordered.pop(coding.formula.response, own)
            if not (family.categorical and unused and label in unused[-1])
        ]
        self.in_use = list(map(own.index, self.own_labels))
        fitted, self.fixed = family.arranged(self.in_use, len(own))

        self._derived = list({each.variables: each for term in terms for each in term.derived()}.values())
        self._bases = {variable: each.base for each in self._derived for variable in each.variables}
        self._products = [(at, *each) for at, term in enumerate(terms) for each in term.products()]
        self._products += self._gap_products()
        self.columns, self.parts = [Column(NO_TERM, (label,)) for label in own], list[Parts]([()] * len(own))
        for number, variables, label in self._products:
            for cell in product(*(self._seen[part] for part in variables if part in self._seen)):
                chosen = iter(cell)
                self.columns.append(Column(number, (*label, *cell)))
                self.parts.append(tuple((part, next(chosen) if part in self._seen else None) for part in variables))
        self.features = self._features()
        self._factors_of: list[tuple[int, int]] = []
        self.crossed = self._add_crossed()
        self._valued = valued = range(len(own), len(self.columns))
        self._outcomes = own if family.slopes_by_outcome else ()
        # A coefficient for one outcome, or for one interval of time, is held by a copy of its term's column.
        self._strata = [at for at in valued if self.columns[at].term >= 0 and terms[self.columns[at].term].stratifies]
        self._copies = [(at, place) for place in range(len(self._outcomes)) for at in valued]
        self._copies += [(at, place) for place in range(1, len(own)) for at in self._strata]
        self.columns += [self.columns[at]._replace(outcome=own[place]) for at, place in self._copies]
        self.parts += [self.parts[at] for at, _ in self._copies]
        self._position = {column: position for position, column in enumerate(self.columns)}
        self.cells = [column[:2] for column in self.columns]

        self.term_names, self.parents = [term.text() for term in terms], list(range(len(terms)))
        self.fixed_terms = [index for index, term in enumerate(terms) if not term.penalised]
        slopes, outcomes = [], [own[at] for at in fitted] if family.slopes_by_outcome else [None]
        for at, term in enumerate(terms):
            for cell in term.coded(self.ordered, terms[:at]):
                if term.split:
                    self.term_names.append(f"{coding.factors[term.variables[0]].column}[{cell[0]}]")
                    self.parents.append(at)
                number = len(self.parents) - 1 if term.split else at
                copies = [None, *own[1:]] if term.stratifies else outcomes
                slopes += [(number, self._position[Column(at, cell, outcome)]) for outcome in copies]
        # The stored coefficient that serves as the intercept.
        self.first = fitted[0] + 1 if self._outcomes and fitted else 0
        pairs = [(NO_TERM, at) for at in fitted[bool(self.first) :]] + sorted(slopes, key=lambda pair: pair[0])
        self.term_of, self.candidates = np.array(pairs, dtype=np.int64).reshape(-1, 2).T.copy()

    def _gap_products(self) -> list[tuple[int, tuple[Node, ...], Cell]]:
        """The extra products that must be stored in order to fill missing numbers; see `formula.gaps`."""
        known, needed = {frozenset(variables) for _, variables, _ in self._products}, []
        for _, variables, _ in self._products if self.coding.gappy else ():
            for chosen, swapped in swaps(variables, self._bases, self.coding.gappy):
                needed += [swapped, *((part,) for pair in chosen.items() for part in pair)]
        needed += [(part,) for parts in self.coding.imputers.values() for part in parts] if self._with_gaps else []
        new = {frozenset(variables): variables for variables in needed if frozenset(variables) not in known}
        return [(NO_TERM, variables, ("", *map(render, variables))) for variables in new.values()]

    @cached_property
    def _with_gaps(self) -> list[Node]:
        return [variable for variable, record in self.coding.imputed.items() if GAP in self._seen[record]]

    def _features(self) -> list[Feature]:
        coding, owners = self.coding, dict[Node, Node]()
        for variable, parts in coding.imputers.items() if coding.imputed else ():
            owners |= dict.fromkeys(parts, variable)
            if variable in coding.gappy and (variable in self._with_gaps or variable not in coding.imputed):
                owners[gap_of(variable)] = variable
        alone = {parts[0]: at for at, parts in enumerate(self.parts) if len(parts) == 1 and parts[0][0] in owners}
        return [
            Feature(at, owners[part], level == GAP or part == gap_of(owners[part]))
            for (part, level), at in alone.items()
        ]

    def _add_crossed(self) -> dict[Node, list[int]]:
        """Add the columns that imputing needs; see `design.imputation`."""
        crossed, places = {}, dict[frozenset[int], int]()
        for flag in (own for own in self.features if own.is_flag and own.variable in self._with_gaps):
            crossed[flag.variable] = products = list[int]()
            for column, variable, _ in self.features:
                if variable == flag.variable:
                    products.append(column if column == flag.column else -1)
                    continue
                if (pair := frozenset([flag.column, column])) not in places:
                    places[pair], parts = len(self.columns), self.parts[flag.column] + self.parts[column]
                    self.columns.append(
                        Column(NO_TERM, ("", *sorted(f"{render(part)}[{level}]" for part, level in parts)))
                    )
                    self.parts.append((_IMPUTING, *parts))
                    self._factors_of.append((flag.column, column))
                products.append(places[pair])
        return crossed

    @cached_property
    def fillers(self) -> list[Filler]:
        if not self.coding.gappy:
            return []
        place = {
            (frozenset(parts), column.outcome): at
            for at, (parts, column) in enumerate(zip(self.parts, self.columns, strict=True))
        }
        found, terms = [], self.coding.formula.terms
        for at, (parts, column) in enumerate(zip(self.parts, self.columns, strict=True)):
            levels, filled = dict(parts), column.term >= 0 and not isinstance(terms[column.term], GapTerm)
            for chosen, swapped in swaps(list(levels), self._bases, self.coding.gappy) if filled else ():
                alone = [[place[frozenset([(part, None)]), None] for part in pair] for pair in chosen.items()]
                flags = place[frozenset((part, levels.get(part)) for part in swapped), column.outcome]
                found.append(Filler(at, flags, [(value, gap) for value, gap in alone]))
        return found

    @cached_property
    def feeds(self) -> tuple[Ints, Ints]:
        """Two arrays: the linear predictor that each stored coefficient adds to, and each column's source of values.

        A column is its own source, unless it is a copy that holds a coefficient for one outcome or interval.
        """
        feeds, sources, valued = np.zeros(len(self.columns) + 1, np.int64), np.arange(len(self.columns)), self._valued
        feeds[: valued.start + 1] = np.arange(valued.start + 1)
        for position, (source, place) in enumerate(self._copies, valued.stop):
            feeds[position + 1], sources[position] = place + 1, source
        return feeds, sources

    @cached_property
    def strata_columns(self) -> Ints:
        """The columns whose coefficients give the strata their own baseline hazards."""
        return np.flatnonzero(np.isin(self.feeds[1], self._strata))

    @cached_property
    def group_numbers(self) -> Ints:
        """The columns that hold the number of each row's group."""
        return np.flatnonzero([parts == ((grouping, None),) for parts in self.parts for grouping in self.numbered])

    def positions(self, columns: list[Column]) -> Ints:
        return np.array([self._position[column] for column in columns], dtype=np.int64)

    def unused(self, empty: Flags) -> Levels:
        """Each factor's levels that have no rows, given which stored columns are `empty`.

        A factor with no rows at all has none listed, so that it keeps a baseline.
        """
        used: dict[Node, set[str | None]] = {part: set() for part in self.coding.factors}
        for position in self._valued:
            for part, level in () if empty[position] else self.parts[position]:
                used.get(part, set()).add(level)
        if self.coding.family.categorical:
            used[self.coding.formula.response] = {level for at, level in enumerate(self.levels[-1]) if not empty[at]}
        return tuple(
            tuple(level for level in names if (seen or factor.split) and level not in seen and not factor.grouping)
            for seen, names, factor in zip(used.values(), self.levels, self.coding.factors.values(), strict=True)
        )

    @cached_property
    def least_rows(self) -> Floats:
        """For each column, the total weight that its level needs in order to count as used."""
        terms = self.coding.formula.terms
        return np.array([terms[column.term].least_rows() if column.term >= 0 else 0.0 for column in self.columns])

    @cached_property
    def baselines(self) -> dict[str, str]:
        """The baseline level of each factor that has one: its first level, if some term gives that no coefficient."""
        terms = self.coding.formula.terms
        return {
            render(part): self.ordered[part][0]
            for at, term in enumerate(terms)
            for part in term.variables
            if self.ordered.get(part) and not term.lacks_margin(part, terms[:at])
        }

    @cached_property
    def numeric_slopes(self) -> tuple[list[str], Ints]:
        """The names of the coefficients that multiply a number, and for each the stored column that holds it.

        That of `x:g[b]` is the column of `x`, and it is left out if there is none.
        """
        numbers = [frozenset(part for part, level in parts if level is None) for parts in self.parts]
        holder = {
            numbers[at]: at
            for at in self._valued
            if not self.columns[at].cell and self.columns[at].term in self.fixed_terms
        }
        flags = set(map(gap_of, self.coding.gappy))
        found = {
            self.name(at): holder[numbers[at]]
            for at in self.candidates.tolist()
            if numbers[at] in holder and not numbers[at] <= flags
        }
        return list(found), np.array(list(found.values()), dtype=np.int64)

    def name(self, position: int) -> str:
        """A coefficient's name, such as `age:sex[m]`. The intercept's position is −1."""
        if position < self._valued.start:
            return (
                self.coding.family.own_names(self.own_labels)[self.in_use.index(position)]
                if position >= 0
                else "Intercept"
            )
        factors, outcome = self.coding.factors, self.columns[position].outcome
        return ":".join(
            render(part)
            if level is None
            else f"{factors[part].column if factors[part].split else render(part)}[{level}]"
            for part, level in self.parts[position]
        ) + ("" if outcome is None else f" ({outcome})")

    @cached_property
    def listing(self) -> list[tuple[str, str, int]]:
        """The coefficients in the order that an update lists them, each as its name, its term and its position.

        The position counts the intercept as 0, and then the stored columns. A term with no column yet has position −1.
        """
        by_term: dict[int, list[tuple[str, str, int]]] = {}
        listed = [(self.name(self.first - 1), "Intercept", self.first)]
        for column, term in zip(self.candidates.tolist(), self.term_of.tolist(), strict=True):
            if term != NO_TERM:
                by_term.setdefault(self.parents[term], []).append(
                    (self.name(column), self.term_names[term], column + 1)
                )
            elif self._outcomes:
                listed.append((self.name(column), "Intercept", column + 1))
        for term in (term for term in self.fixed_terms if not self.coding.formula.terms[term].stratifies):
            listed += by_term.get(term) or [(self.term_names[term], self.term_names[term], -1)]
        return listed

    @cached_property
    def _plain_numbers(self) -> bool:
        """Whether the design is exactly the numbers that were read, so that nothing need be computed or copied."""
        computed = self._derived or self.coding.gappy or self.crossed
        return not computed and self._plan == [([index], []) for index in range(len(self.columns))]

    def design(self, rows: Rows) -> Floats:
        """The stored design of rows whose codes index this layout's levels."""
        if self._plain_numbers:
            return rows.numbers[:, : len(self.columns)]
        design, start, coding = np.zeros((len(rows), len(self.columns)), order="F"), self._valued.start, self.coding
        numbers = self._numbers(rows.numbers[:, : len(coding.numeric)])
        for multiplied, factors in self._plan:
            values = numbers[:, multiplied[0]] if len(multiplied) == 1 else np.prod(numbers[:, multiplied], axis=1)
            if len(factors) == 1 and list(coding.factors)[factors[0]] in self.numbered:
                design[:, start], shape = rows.codes[:, factors[0]] + 1, []
            elif shape := [len(self.levels[factor]) for factor in factors]:
                # A row to predict may come from a group not seen yet, and then has no indicator.
                known = np.flatnonzero((rows.codes[:, factors] >= 0).all(axis=1))
                cell = np.ravel_multi_index(tuple(rows.codes[known][:, factors].T), shape) if len(known) else 0
                design[known, start + cell] = values[known]
            else:
                design[:, start] = values
            start += math.prod(shape)
        for at, (flag, feature) in enumerate(self._factors_of, start):
            np.multiply(design[:, flag], design[:, feature], out=design[:, at])
        if coding.family.categorical:
            design[:, : self._valued.start] = rows.codes[:, -1:] == np.arange(self._valued.start)
        elif coding.family.timed:
            bounds = np.array([0.0, *coding.cut_points, np.inf])
            begun, ended = (rows.numbers[:, len(coding.numeric) + side, None] for side in (0, 1))
            if bounds[1] == 0:
                # Time 0 is an interval of its own, one unit long, in which every row is at risk.
                bounds[0], begun = -coding.family.time_resolution, begun - coding.family.time_resolution
            design[:, : self._valued.start] = np.maximum(
                np.minimum(ended, bounds[1:]) - np.maximum(begun, bounds[:-1]), 0.0
            )
        return design

    def _numbers(self, read: Floats) -> Floats:
        """The numbers that were read, then those derived from them, then the missing flags. A gap becomes 0."""
        if not (self._derived or self.coding.gappy):
            return read
        gaps, place = np.isnan(read), self.coding.numeric.index
        read = np.where(gaps, 0.0, read)
        derived = [each.compute(read[:, place(each.base)]) * ~gaps[:, place(each.base)] for each in self._derived]
        bounded = [part.clip(-LARGEST_VALUE, LARGEST_VALUE) for part in derived]
        return np.vstack([read.T, *bounded, gaps.T[list(map(place, self.coding.gappy))]]).T

    @cached_property
    def _plan(self) -> list[tuple[list[int], list[int]]]:
        """For each product, the positions of its numbers in `_numbers`, and of its factors in the rows' codes."""
        numbers = [*self.coding.numeric, *self._bases, *map(gap_of, self.coding.gappy)]
        number, factor = ({part: at for at, part in enumerate(kind)} for kind in (numbers, self.coding.factors))
        return [
            (
                [number[part] for part in variables if part in number],
                [factor[part] for part in variables if part in factor],
            )
            for _, variables, _ in self._products
        ]


def _require_listed(response: Factor, stored: tuple[str, ...]) -> None:
    """Refuse declared levels that leave out an ordinal outcome of a stored state, which would then be misplaced."""
    for level in (level for level in stored if not response.open and level not in response.declared):
        raise InputError(
            f"earlier rows may have the outcome {level!r}, so the levels of {response.column} must list it"
        )


def _intervals(coding: Coding) -> tuple[str, ...]:
    ends = [repr(float(point)).removesuffix(".0") for point in (0, *coding.cut_points)]
    return (*("[0,0]" if low == high else f"({low},{high}]" for low, high in pairwise(ends)), f"({ends[-1]},Inf)")


def _display_order(factor: Factor, seen: tuple[str, ...], unused: tuple[str, ...]) -> list[str]:
    """The declared levels, then the others sorted, then the level for gaps. The first is the baseline.

    As in R, a level with no rows is dropped. If it is in a closed list, after the baseline, it stays and is reported as
    constant. A stored state may lack levels that have been declared since, or have them in another order.
    """
    stored, declared = set(seen), set(factor.declared)
    order = [level for level in factor.declared if level in stored]
    order += sort_levels([level for level in seen if level not in declared and level != GAP])
    if GAP in stored - declared:
        order.append(GAP)
    if factor.open or factor.read or factor.split:
        return [level for level in order if level not in unused]
    return list(dropwhile(unused.__contains__, order))
